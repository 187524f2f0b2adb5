"""Errors of derived quantities, by the delta method or from draws."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic, list_names
from jaxcov._covariance.result.estimates import Derived, Estimates
from jaxcov._covariance.result.sparse import SparseCovariance
from jaxcov._covariance.result.spread import Spread
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.jacobian import axis_seeds, largest_change, measure_jacobian, wide_jacobian
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._plain.thresholds import REPORTABLE
from jaxcov._posterior.result import Posterior
from jaxcov._problem.layout import flatten
from jaxcov._problem.options import Options, one_of, whole_number
from jaxcov._problem.problem import make_problem
from jaxcov._problem.selection import read_names

MIN_DRAWS = 4  # two antithetic pairs, the fewest that have a variance for an even function
_MIN_LINEAR = 0.05  # of the change over a standard error: with less, the slope is not the story
_CANCELLED = 1e-8  # of its parts: a deviation this small is a constant, whose error cannot matter
_MAX_LOST = 0.01  # of the draws' weight, outside the domain, for the rest to stand for the whole


def propagate(
    source: Estimates,
    g: Callable[..., Any],
    args: tuple[Any, ...],
    method: str | None,
    draws: int,
    seed: int | None,
    names: Iterable[Any] | None,
) -> Derived:
    if not callable(g):
        raise TypeError(f"g must be callable, not {type(g).__name__}")
    sampled = isinstance(source, Posterior) or getattr(source, "draws", None) is not None
    method = one_of(
        method or ("simulation" if sampled else "delta"), ("delta", "simulation"), "method"
    )
    draws = whole_number(draws, "draws", MIN_DRAWS)
    options = Options(names=source.names)
    if (source.stderr != 0).any():
        options["fixed"] = source.stderr == 0
    if isinstance(source, Covariance):
        options["bounds"] = source._bounds.T
    problem = make_problem(g, source.unflatten(source._centre), args, options, label="g")
    problem = problem.with_vector_function(problem.fun, "g")
    with open_evaluator(problem, finite=not sampled or method == "delta") as evaluator:
        base = BasePoint.of(evaluator)
        assert problem.reader.first is not None
        _, layout, defaults = flatten(problem.reader.first.example, "the value of g", stem="g")
        labels = read_names(names, defaults)
        if method == "delta":
            spread, found = _by_delta_method(source, base, labels)
            return Derived(
                value=base.value[0],
                method=method,
                names=labels,
                diagnostics=found,
                _layout=layout,
                _spread=spread,
            )
        values, weights, found = _simulate(source, base, draws, seed, labels)
        mean = weights @ values
        centred = values - mean
        spread = Spread.of_factor(find_square_root(centred.T * weights @ centred))
        if (source._spread.limit != 0).any():  # draws cannot show a variance that does not exist
            linear, inherited = _by_delta_method(source, base, labels)
            spread, found = linear._replace(factor=spread.factor), found + inherited
            values = np.where(spread.limit == 0, values, np.nan)
        else:
            found += source.diagnostics
    return Derived(
        value=mean,
        method=method,
        draws=values,
        weights=weights,
        names=labels,
        diagnostics=found,
        _layout=layout,
        _spread=spread,
    )


def _by_delta_method(
    source: Estimates, base: BasePoint, names: tuple[str, ...]
) -> tuple[Spread, tuple[Diagnostic, ...]]:
    """Return the spread J C J', for the Jacobian J of g and the source's covariance C."""
    free = base.evaluator.problem.free
    scales = np.sqrt(source._spread.variances[free])
    if isinstance(source, SparseCovariance):
        source._spread.require(len(names), len(source.names))
        slopes, errors, change = wide_jacobian(base, scales)
    else:
        slopes, errors = measure_jacobian(base, axis_seeds(base, scales))
        change = largest_change(base, np.diag(scales))
    jacobian, error = np.zeros((2, len(names), len(source.names)))
    jacobian[:, free], error[:, free] = slopes, errors
    spread = source._spread.transform(jacobian, error)
    deviation, exists = np.linalg.norm(spread.factor, axis=1), spread.limit == 0

    # Where the slope vanishes, as for x^2 at 0, the delta method would claim certainty.
    linear = np.abs(jacobian[:, free]) @ scales
    doubt = error[:, free] @ scales
    measured = doubt <= REPORTABLE * np.maximum(deviation, _CANCELLED * linear)
    poor = exists & (change > 0) & ((linear < _MIN_LINEAR * change) | ~measured)

    def names_of(mask: Array) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(names, mask) if flag)

    reasons = (
        (
            "singular",
            np.isinf(spread.limit),
            "The data do not determine {}: it changes along a flat direction of the model. "
            "Report a combination that is determined.",
        ),
        (
            "not_minimum",
            np.isnan(spread.limit),
            "There is no error for {}: it depends on parameters that have none. "
            "See their diagnostics.",
        ),
        (
            "inaccurate",
            poor,
            "The delta method fails for {}, which is far from linear within a standard error. "
            "Use method='simulation'.",
        ),
    )
    found = [
        Diagnostic(code, text.format(list_names(names_of(mask))), names_of(mask))
        for code, mask, text in reasons
        if mask.any()
    ]
    used = {source.names[i] for i in np.flatnonzero((np.abs(jacobian) > error).any(axis=0))}
    found += [
        d
        for d in source.diagnostics
        if d.code not in ("singular", "not_minimum") and used.intersection(d.parameters)
    ]
    return spread, tuple(found)


def _simulate(
    source: Estimates, base: BasePoint, draws: int, seed: int | None, names: tuple[str, ...]
) -> tuple[Array, Array, tuple[Diagnostic, ...]]:
    """Evaluate g at the source's own draws, or at antithetic Gaussian ones.

    Returns the values (draws, quantities) and their weights, without the draws at which g fails.
    """
    blocks: Iterable[Array]
    if (weighted := source._weighted_draws()) is None:
        blocks, weights = _draw_antithetic(source, draws, seed), np.full(draws, 1 / draws)
    else:
        points, weights = (array[weighted[1] > 0] for array in weighted)
        blocks = [points]
    free = base.evaluator.problem.free
    values = np.vstack([base.evaluator.at(block[:, free]) for block in blocks])
    usable = ~np.isnan(values).any(axis=1)
    if not usable.any():
        raise ValueError("g is not finite at any draw")
    lost = weights[~usable].sum()
    message = (
        f"{100 * lost:.2g}% of the draws lie outside the bounds or the domain of g, and were left "
        "out. Estimate the parameters on a scale with no edge, such as a logarithm."
    )
    found = (Diagnostic("at_bound", message, names, bool(lost > _MAX_LOST)),) if lost else ()
    return values[usable], weights[usable] / weights[usable].sum(), found


def _draw_antithetic(source: Estimates, draws: int, seed: int | None) -> Iterator[Array]:
    """Yield Gaussian draws and their mirror images, in blocks that fit in memory."""
    generator = np.random.default_rng(seed)
    most = 2 * source._spread.block_rows if isinstance(source, SparseCovariance) else draws
    for start in range(0, draws, most):
        count = min(most, draws - start)
        half = source._gaussian(-(-count // 2), generator)
        yield np.vstack([half, 2 * source._centre - half])[:count]
