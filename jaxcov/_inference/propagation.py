"""Errors of derived quantities, by the delta method or from draws.

The same code serves one fit and a batch. The arrays of a result have a leading axis of fits only
in a batch, and those that come from an evaluator always have one.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._covariance.result.base import Diagnostic, Diagnostics, Verdicts, describe
from jaxcov._covariance.result.covariance import Covariance, SparseCovariance
from jaxcov._covariance.result.estimates import Derived, Estimates, readdress, student_stretch
from jaxcov._covariance.result.factor import CovarianceFactor, times
from jaxcov._derivatives.jacobian import TOLERANCE, axis_steps, extrapolated_slopes, wide_jacobian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.memory import format_bytes, host_budget
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import BLOCK_NUMBERS, Array, find_qr_triangle, transposed
from jaxcov._plain.objective import Objective
from jaxcov._plain.places import Device, Footprint, Task, Where, gather
from jaxcov._posterior.moments import lacks_variance
from jaxcov._problem.options import Options, one_of, read_names, whole_number
from jaxcov._problem.problem import Problem, make_problem
from jaxcov._problem.trees import flatten
from jaxcov._thresholds import COVERAGE, REPORTABLE

_MIN_DRAWS = 4  # two antithetic pairs, the fewest that have a variance for an even function
_MIN_LINEAR = 0.05  # of the change over a standard error: with less, the slope is not the story
_CANCELLED = 1e-8  # of its parts: a deviation this small is a constant, whose error cannot matter
_MAX_LOST = 1  # percent of the draws' weight outside the domain, for the rest to stand for all
_DRAW_COPIES = 8  # of the values at the draws, alive while their moments are taken
_MIN_AUTODIFF_FITS = 1000  # for fewer, differences cost less than compiling
_BLOCK_FITS = 4096  # a Jacobian is a hundredth of the work of a covariance
_CHECK_STEP = 2.0**-14  # of a scale: a three-point difference is then good to about 1e-8
_CHECK_TOLERANCE = 1e-6  # of the change over a standard error, between that and autodiff
_HOST_SLOPES = 2**17  # that are extrapolated together, which bounds the memory of their ladders

_FLAT = (
    "The data do not determine {}: it changes along a flat direction of the model. Report a "
    "combination that is determined."
)
_NOT_FINITE = "There is no error for {}, which is not finite at or beside the estimate."
_NOT_LINEAR = (
    "The delta method fails for {}, which is far from linear within a standard error. Use "
    "method='simulation'."
)
_HEAVY_TAIL = (
    "The draws of {} have so heavy a tail that the variance is infinite, or cannot be estimated "
    "from them, as for a ratio whose denominator can be near zero. The median is given in place "
    "of the mean. Report quantiles from interval(), which hold; or if the draws are few, take "
    "more."
)


def propagate(
    source: Estimates,
    g: Callable[..., Any],
    args: tuple[Any, ...] = (),
    method: str | None = "delta",
    draws: int = _MIN_DRAWS,
    seed: int | None = None,
    names: Iterable[Any] | None = None,
    in_axes: Any = None,
) -> Derived:
    if not callable(g):
        raise TypeError(f"g must be callable, not {type(g).__name__}")
    if in_axes is not None and not source._is_batch:
        raise TypeError("in_axes is for a batch, and this is the result of one fit")
    if not len(source._verdicts.kind):
        raise ValueError("this batch has no fits, so there is no point at which to call g")
    default = "simulation" if source._is_sampled else "delta"
    method = one_of(method or default, ("delta", "simulation"), "method")
    draws = whole_number(draws, "draws", _MIN_DRAWS)
    problem = _make_problem(source, g, args, in_axes)
    must_be_finite = not source._is_batch and (method == "delta" or not source._is_sampled)
    with open_evaluator(problem, finite=must_be_finite) as evaluator:
        base = BasePoint.of(evaluator)
        assert problem.call.reader.first is not None
        _, layout, defaults = flatten(problem.call.reader.first.example, "the value of g", stem="g")
        labels = read_names(names, defaults)
        if method == "delta":
            factored, verdicts = _by_delta_method(source, base, labels)
            value = _as_in(source, base.value)
            values = {"value": value, "df_resid": source.df_resid, "_factored": factored}
        else:
            values, verdicts = _by_simulation(source, base, draws, seed, labels)
    return source._derive(Derived, verdicts, **values, method=method, names=labels, _layout=layout)


def _make_problem(source: Estimates, g: Callable[..., Any], args: Any, in_axes: Any) -> Problem:
    """g as a function of the parameters that have an error, within their bounds."""
    from scipy.optimize import Bounds

    options = Options(names=source.names)
    if not (is_constant := source._by_fit(source.stderr == 0).all(axis=0)).all():
        options["fixed"] = is_constant
    if isinstance(source, Covariance):
        bounds = source._by_fit(source._bounds)
        is_shared = (bounds == bounds[0]).all()
        options["bounds"] = bounds[0].T if is_shared else Bounds(bounds[:, 0], bounds[:, 1])
    point = source.unflatten(source._centre)
    return make_problem(
        g, point, args, options, returns="tree", batched=source._is_batch, in_axes=in_axes
    )


def _as_in(source: Estimates, by_fit: Array) -> Array:
    """Drop the leading axis of fits, unless `source` is a batch."""
    return by_fit if source._is_batch else by_fit[0]


def explain_linear(
    source: Estimates,
    uses: Array,
    factored: CovarianceFactor,
    names: tuple[str, ...],
    is_poor: Any = False,
) -> Verdicts:
    """The diagnostics of quantities that are taken as linear in the source's estimates.

    Each gets those of the estimates that it `uses`, a mask (..., quantities, estimates). `singular`
    is the exception, since a combination may be determined although its parts are not.
    """
    fill_value = source._by_fit(factored.fill_value)
    uses = np.broadcast_to(uses, (*fill_value.shape, len(source.names)))
    is_poor = np.broadcast_to(is_poor, fill_value.shape)

    def explain(diagnostics: Diagnostics, fit: int) -> Iterator[Diagnostic]:
        has_cause, uses_flat = np.zeros((2, len(names)), dtype=bool)
        for diagnostic in diagnostics:
            reached = uses[fit] @ source._concerns(diagnostic, fit)
            if diagnostic.code == "singular":
                uses_flat |= reached
            else:
                has_cause |= reached & diagnostic.serious
                yield from readdress(diagnostic, names, reached)
        yield from describe(
            "singular", _FLAT, names, np.isinf(fill_value[fit]) & (uses_flat | ~has_cause)
        )
        yield from describe(
            "inaccurate", _NOT_FINITE, names, np.isnan(fill_value[fit]) & ~has_cause
        )
        yield from describe("inaccurate", _NOT_LINEAR, names, is_poor[fit])

    return source._rewrite(explain, uses, np.isinf(fill_value), np.isnan(fill_value), is_poor)


def _by_delta_method(
    source: Estimates, base: BasePoint, names: tuple[str, ...], must_be_linear: bool = True
) -> tuple[CovarianceFactor, Verdicts]:
    """Return a factor of J C J', for the Jacobian J of g and the source's covariance C."""
    free = base.evaluator.problem.free
    scales = np.sqrt(source._by_fit(source._factored.variances)[:, free])
    has_no_error = source._by_fit(~source._factored.has_variance)[:, free]
    if has_no_error.any():
        scales = np.where(
            has_no_error & ~(scales > 0), abs(axis_steps(base.origin, scales)), scales
        )
    if isinstance(source, SparseCovariance):
        source._factored.require(len(names), len(source.names))
        slopes, errors, change = (part[None] for part in wide_jacobian(base, scales[0]))
    else:
        slopes, errors, changes = _measure_slopes(base, scales)
        if (is_held := ((scales == 0) & ~has_no_error)[:, None]).any():  # in some fits alone
            slopes, errors = np.where(is_held, 0, slopes), np.where(is_held, 0, errors)
        # g is as undetermined as a parameter that it changes with, even where its slope vanishes.
        is_hidden = has_no_error[:, None] & (changes > 0) & (np.abs(slopes) <= errors)
        slopes = np.where(is_hidden, changes / scales[:, None], slopes)
        errors, change = np.where(is_hidden, 0, errors), np.fmax.reduce(changes, axis=2)
    jacobian, error = np.zeros((2, len(scales), len(names), len(source.names)))
    jacobian[..., free], error[..., free] = slopes, errors
    factored = source._factored.transform(_as_in(source, jacobian), _as_in(source, error))

    # Where the slope vanishes, as for x^2 at 0, the delta method would claim certainty.
    linear, doubt = times(np.abs(slopes), scales), times(errors, scales)
    is_measured = doubt <= REPORTABLE * np.maximum(np.sqrt(factored.variances), _CANCELLED * linear)
    is_bent = (linear < _MIN_LINEAR * change) | ~is_measured
    is_poor = must_be_linear & factored.has_variance & (change > 0) & is_bent
    uses = (np.abs(jacobian) > error) | np.isnan(jacobian)
    return factored, explain_linear(source, uses, factored, names, is_poor)


def _measure_slopes(base: BasePoint, scales: Array) -> Array:
    """By autodiff in a large batch, where values confirm it, and otherwise by extrapolation.

    The result stacks three arrays (fits, quantities, coordinates): the Jacobians of g, bounds on
    their errors, and the size of g's change over one standard error of each coordinate.
    """
    (count, width), size = base.value.shape, scales.shape[1]
    found = np.full((3, count, width, size), np.nan)
    left = np.flatnonzero(~np.isnan(base.value).any(axis=1))
    if len(left) >= _MIN_AUTODIFF_FITS and (exact := _by_autodiff(base, scales, left)):
        jacobian, change = exact
        found[:, left] = jacobian, TOLERANCE * np.abs(jacobian), change
        left = left[np.isnan(jacobian).any(axis=(1, 2))]
    height = max(_HOST_SLOPES // (size * max(size, width)), 1)
    for fits in (left[start : start + height] for start in range(0, len(left), height)):
        own, steps = base.only(fits), axis_steps(base.origin[fits], scales[fits])[..., None]
        slopes, truncation, noise = extrapolated_slopes(own, steps * np.eye(size), TOLERANCE)
        errors = (truncation + COVERAGE * noise) / np.abs(steps)
        fit, axis = np.indices((len(fits), size)).reshape(2, -1)
        changes = np.abs(own.rise_along(np.eye(size), fit, axis, scales[fits].ravel()))
        found[:, fits] = transposed(
            np.stack([slopes / steps, errors, changes.reshape(errors.shape)])
        )
    return found


def _by_autodiff(base: BasePoint, scales: Array, fits: Array) -> Any:
    """`_differentiate` for these fits, in compiled blocks. None if JAX cannot differentiate g."""
    program = base.evaluator.engine.program
    if program is None or not program.x64 or program.has_callback or program.has_checks:
        return None
    device, at = Device(base.evaluator, fits), Where(fits, base.origins[fits])
    task = Task("slopes", _differentiate, Footprint(1, 8, scales.shape[1]), "", _BLOCK_FITS)
    rows = scales[fits], base.values[fits]
    if not device.width(task) or not device.can_trace(task, at, rows):
        return None
    return gather(device.run(task, at, rows))


def _differentiate(objective: Objective, rows: Any) -> tuple[tuple[Any, Any], Any]:
    """The Jacobians, which are NaN unless differences of g's values agree, and g's changes.

    The differences are one-sided, so that they keep within the bounds and see a kink. Their steps
    are a part of the standard error or of the estimate, whichever suits g, since a poor fit's error
    may dwarf its estimate.
    """
    (scales, value), x, g = rows, objective.origin, objective.of_one_point
    assert g is not None
    axes = jnp.broadcast_to(jnp.eye(x.shape[1])[:, None], (x.shape[1], *x.shape))
    jacobian = jax.vmap(lambda axis: jax.jvp(g, (x,), (axis,))[1], out_axes=2)(axes)
    backward, forward = objective.room(None)
    short = jnp.where(forward < backward, -_CHECK_STEP, _CHECK_STEP) * jnp.stack([scales, abs(x)])
    steps = jnp.concatenate([short, short / 2, scales[None]])
    values, calls = objective.evaluate((steps[:, None] * axes).reshape(-1, *x.shape))
    rises = jnp.moveaxis((values - value).reshape(len(steps), -1, *value.shape), 1, 3)
    differences = (4 * rises[2:4] - rises[:2]) / short[:, :, None]
    allowed = _CHECK_TOLERANCE * (abs(jacobian) @ scales[..., None]) / scales[:, None]
    agrees = (abs(differences - jacobian) <= allowed).any(axis=0) | (scales[:, None] == 0)
    return (jnp.where(agrees, jacobian, jnp.nan), abs(rises[4])), calls


class _Sample:
    """The values (fits, draws, quantities) of g, and their weights (fits, draws).

    A draw at which g fails has no weight and another draw's values. `lost` (fits,) is the weight
    that such draws had. Where all are lost the values are NaN.
    """

    def __init__(self, base: BasePoint, blocks: Iterable[Array], weights: Array) -> None:
        """Evaluate g at blocks (fits, draws, parameters) of draws."""
        free, count = base.evaluator.problem.free, len(base.fits)

        def evaluate(block: Array) -> Array:
            fit = base.fits.repeat(block.shape[1])
            values = base.evaluator.at(block[..., free].reshape(len(fit), -1), fit)
            return values.reshape(count, block.shape[1], -1)

        values = np.hstack([evaluate(block) for block in blocks])
        is_usable = ~np.isnan(values).any(axis=2)
        stand_in = values[base.fits, is_usable.argmax(axis=1)]
        kept = np.where(is_usable | ~is_usable.any(axis=1, keepdims=True), weights, 0)
        self.values = np.where(is_usable[..., None], values, stand_in[:, None])
        self.weights = kept / kept.sum(axis=1, keepdims=True)
        self.lost = np.sum(weights * ~is_usable, axis=1)


def _by_simulation(
    source: Estimates, base: BasePoint, draws: int, seed: int | None, names: tuple[str, ...]
) -> tuple[dict[str, Any], Verdicts]:
    """Return the fields of a `Derived` from the values of g at draws, and its diagnostics."""
    moments, quantiles, is_undrawn = _draw(source, base, draws, seed)
    if not source._is_batch and np.isnan([moments.values[0, 0], quantiles.values[0, 0]]).any():
        raise ValueError("g is not finite at any draw")
    mean = times(transposed(moments.values), moments.weights)
    centred = moments.values - mean[:, None]
    # The weighted draws are a factor of their covariance, and a QR factorisation shortens it.
    triangle = find_qr_triangle(np.nan_to_num(centred) * np.sqrt(moments.weights)[..., None])
    squares = transposed(centred**2 / np.sum(triangle**2, axis=1, keepdims=True))
    is_heavy = lacks_variance(moments.weights[:, None], squares)
    for fit, column in zip(*np.nonzero(is_heavy)):
        mean[fit, column] = np.quantile(
            moments.values[fit, :, column], 0.5, weights=moments.weights[fit], method="inverted_cdf"
        )
    factored = CovarianceFactor.of_factor(_as_in(source, transposed(triangle)))
    linear, missing = source._verdicts, np.zeros(mean.shape)
    if is_undrawn.any():  # draws cannot show a variance that does not exist
        by_slopes, linear = _by_delta_method(source, base, names, must_be_linear=False)
        missing = np.where(is_undrawn[:, None], by_slopes.fill_value, 0)
        factored = by_slopes._replace(factor=factored.factor)
    fill_value = np.where((missing == 0) & (is_heavy | np.isnan(mean)), np.nan, missing)
    # A fit with nothing to draw from has lost no draws, and has a cause of its own.
    has_draws = np.isfinite(source._centre + source._factored.variances).all(axis=-1)
    percent = np.ceil(100 * has_draws * np.maximum(moments.lost, quantiles.lost)).astype(int)

    def explain(diagnostics: Diagnostics, fit: int) -> Iterator[Diagnostic]:
        everything = np.ones(len(names), dtype=bool)
        if is_undrawn[fit]:
            yield from linear.distinct[linear.kind[fit]]
        else:
            for diagnostic in diagnostics:
                if diagnostic.code != "heavy_tail":  # the new draws speak for themselves
                    yield from readdress(diagnostic, names, everything)
        yield from describe("heavy_tail", _HEAVY_TAIL, names, is_heavy[fit] & (missing[fit] == 0))
        message = (
            f"Up to {min(percent[fit], 100)}% of the draws lie outside the bounds or the domain of "
            "g, and were left out. Estimate the parameters on a scale with no edge, such as a "
            "logarithm."
        )
        if percent[fit]:
            yield Diagnostic("at_bound", message, names, bool(percent[fit] > _MAX_LOST))

    verdicts = source._verdicts.rewrite(explain, linear.kind, is_undrawn, is_heavy, percent)
    values, weights = np.where(missing[:, None] == 0, quantiles.values, np.nan), quantiles.weights
    if not source._is_batch:
        values, weights = values[0, weights[0] > 0], weights[0, weights[0] > 0]
    return {
        "value": _as_in(source, mean),
        "draws": values,
        "weights": weights,
        # The moments of draws that are Student's already allow for the estimated variance.
        "df_resid": np.inf if source._is_sampled else source.df_resid,
        "_factored": factored._replace(fill_value=_as_in(source, fill_value)),
    }, verdicts


def _draw(
    source: Estimates, base: BasePoint, draws: int, seed: int | None
) -> tuple[_Sample, _Sample, Any]:
    """Evaluate g at the source's own draws, or else at antithetic ones.

    Returns a sample for the moments and one for the quantiles, and a mask of the fits in which some
    estimate could not be drawn. The samples differ where `df_resid` is finite. The quantiles are
    then from Student's t, and the moments from the Gaussian, so that `stderr` is the scale of that
    t, as it is by the delta method.
    """
    centre = source._by_fit(source._centre)[:, None]
    if (weighted := source._weighted_draws()) is not None:
        points, weights = map(source._by_fit, weighted)
        is_needed = (weights > 0).any(axis=0)
        points, weights = points[:, is_needed], weights[:, is_needed]
        sample = _Sample(base, [np.where(np.isnan(points), centre, points)], weights)
        return sample, sample, np.any(np.isnan(points), axis=(1, 2))

    needed, room = 8 * _DRAW_COPIES * draws * base.value.size, host_budget(base.evaluator.problem)
    if source._is_batch and needed > room:
        raise ValueError(
            f"{draws:,} draws for each of {len(centre):,} fits need about {format_bytes(needed)} "
            "of memory. Take fewer draws, a part of the batch, or the delta method."
        )
    entropy, pairs = np.random.SeedSequence(seed).entropy, -(-draws // 2)
    most = max(BLOCK_NUMBERS // centre.size, 1)
    if isinstance(source, SparseCovariance):
        most = source._factored.block_rows

    def blocks(df: Any) -> Iterator[Array]:
        generator = np.random.default_rng(entropy)
        stretch = student_stretch(df, pairs, generator)
        for start in range(0, pairs, most):
            moves = source._factored.draws(min(most, pairs - start), generator)
            moves = source._by_fit(moves * stretch[..., start : start + most, :])
            mirrored = np.stack([moves, -moves], axis=2).reshape(len(moves), -1, moves.shape[2])
            yield centre + mirrored[:, : draws - 2 * start]

    weights = np.full(draws, 1 / draws)
    gaussian = _Sample(base, blocks(np.inf), weights)
    is_gaussian = np.isinf(source.df_resid).all()
    student = gaussian if is_gaussian else _Sample(base, blocks(source.df_resid), weights)
    return gaussian, student, source._by_fit(~source._factored.has_variance).any(axis=1)
