"""Wald and likelihood-ratio tests, and information criteria, for one fit or a batch."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import (
    Diagnostic,
    Diagnostics,
    Verdicts,
    describe,
    list_names,
    pass_on,
)
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.estimates import Derived, Estimates, select_parameters
from jaxcov._covariance.result.factor import CovarianceFactor, times
from jaxcov._inference.propagation import explain_linear, propagate
from jaxcov._inference.results import Test
from jaxcov._linalg.arrays import Array
from jaxcov._problem.trees import Layout, is_pandas, to_numpy

# A combination with less than this part of the largest one's deviation repeats the others:
_EXACT_RANK_TOLERANCE = 1e-12  # where only rounding blurs an exact constraint
_ROUGH_RANK_TOLERANCE = 1e-7  # where slopes are from differences, or the factor is a matrix's root
_MAX_MISS = 1e-5  # deviations by which a hypothesis may miss what is held, as typed digits do
_MAX_DEVIANCE_GAIN = 0.02  # each fit may be a tenth of a standard error from its minimum

_CONTRAST = "To test a contrast, give it as a row of a restriction matrix: [[...]]."
_ON_BOUND = (
    "The hypothesis puts {} on a bound, where the chi-square does not hold and p is too large. "
    "For one such parameter and no other restriction, halve p."
)
_NOT_NESTED = (
    "The restricted fit is the better one, so the full fit is not at its minimum, or the models "
    "are not nested. Fit the full model again from the restricted estimates."
)


class _Hypothesis(NamedTuple):
    """The quantities that a Wald test sets equal to given values.

    Attributes:
        tested: Their estimates and covariance.
        units: For each, the size that its rounding is relative to: its standard error, or for a
            combination of parameters the sum of the errors of its parts.
        multiples: For each that is a multiple of one parameter: (its position, the parameter's
            position, the factor).
        notes: On the way in which the hypothesis was read.
    """

    tested: Derived
    units: Array
    multiples: list[tuple[int, int, float]]
    notes: Diagnostics = ()


def wald_test(source: Estimates, which_or_g: Any, value: Any) -> Test:
    """W = (g - value)' V^+ (g - value) on rank(V) degrees of freedom, for V the covariance of g.

    If V rests on an estimated variance, the statistic is F = W / rank(V).
    """
    if callable(which_or_g):
        tested = propagate(source, which_or_g)
        hypothesis = _Hypothesis(tested, tested.stderr, [])
    elif _is_matrix(which_or_g):
        hypothesis = _combinations(source, _restriction_matrix(which_or_g, source.names))
    else:
        hypothesis = _selection(source, which_or_g)
    tested, null = hypothesis.tested, _null_values(value, hypothesis.tested)
    is_dense = isinstance(source, Covariance) and type(source._factored) is CovarianceFactor
    is_exact = is_dense and not callable(which_or_g)
    tolerance = _EXACT_RANK_TOLERANCE if is_exact else _ROUGH_RANK_TOLERANCE
    statistic, df, is_possible = _quadratic_form(hypothesis, null, tolerance)

    # A hypothesis that no sound fit can test is a wrong call. Otherwise it is a finding.
    is_sound = tested._verdicts.ok
    is_void = np.isnan(statistic) & is_sound
    who = list_names(tested.names)
    reasons = (
        f"the hypothesis cannot hold: {who} cannot take those values, given the fixed parameters, "
        "the constraints and any relation between them",
        f"there is nothing to test: {who} cannot vary",
    )
    if is_void.any() and np.array_equal(is_void, is_sound):
        raise ValueError(reasons[int(is_possible[is_void][0])])
    on_bound = np.zeros((len(null), len(source.names)), dtype=bool)
    if isinstance(source, Covariance):
        for row, column, factor in hypothesis.multiples:
            on_bound[:, column] |= _is_bound(source, column, null[:, row] / factor)

    def explain(diagnostics: Diagnostics, fit: int) -> Iterator[Diagnostic]:
        yield from (*diagnostics, *hypothesis.notes)
        yield from describe("at_bound", _ON_BOUND, source.names, on_bound[fit], serious=False)
        if is_void[fit]:
            reason = reasons[int(is_possible[fit])]
            yield Diagnostic("singular", f"In this fit {reason}.", tested.names)

    verdicts = tested._verdicts.rewrite(explain, on_bound, is_void, is_possible)
    df_resid = source._by_fit(source.df_resid)
    statistic = np.where(np.isinf(df_resid), statistic, statistic / np.maximum(df, 1))
    return _make_test(source, verdicts, statistic, df, df_resid, "Wald")


def _selection(source: Estimates, which: Any) -> _Hypothesis:
    """The chosen parameters. A list that is more likely the weights of a contrast is refused."""
    keys = which.tolist() if hasattr(which, "tolist") else which
    keys = list(keys) if isinstance(keys, list | tuple) else []
    if any(isinstance(key, float) for key in keys):
        raise TypeError(f"wald_test takes indices or names in a list, not {keys}. {_CONTRAST}")
    size, notes = len(source.names), Diagnostics()
    if keys and all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in keys):
        is_whole_row = len(keys) == size > 1
        if len(set(keys)) < len(keys) or (is_whole_row and sorted(keys) != list(range(size))):
            raise ValueError(
                f"{keys!s:.60} looks like a contrast, but a flat list gives the indices of the "
                f"parameters to test, each once. {_CONTRAST}"
            )
        if is_whole_row and size == 2:  # [0, 1] is as good a contrast as it is a list of indices
            message = f"The list was read as indices, so this tests both parameters. {_CONTRAST}"
            notes = (Diagnostic("ambiguous_index", message, source.names, serious=False),)
    tested = select_parameters(source, which)
    multiples = [(row, source._places[name], 1.0) for row, name in enumerate(tested.names)]
    return _Hypothesis(tested, tested.stderr, multiples, notes)


def _is_matrix(which: Any) -> bool:
    if isinstance(which, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) > 0 for row in which)
    return len(getattr(which, "shape", ())) == 2


def _restriction_matrix(given: Any, names: tuple[str, ...]) -> Array:
    """R (restrictions, n_params). A DataFrame's columns may name the parameters that it uses."""
    if is_pandas(given, "DataFrame") and all(isinstance(label, str) for label in given.columns):
        if unknown := [label for label in given.columns if label not in names]:
            raise ValueError(
                f"the restriction matrix names {list_names(unknown)}: no such parameter"
            )
        given = given.reindex(columns=list(names), fill_value=0)
    matrix = to_numpy(given.toarray() if hasattr(given, "toarray") else given)
    if matrix.dtype.kind not in "fiub" or matrix.ndim != 2 or not len(matrix):
        raise TypeError("a restriction matrix must be one or more rows of numbers, of one length")
    if matrix.shape[1] != len(names):
        raise ValueError(
            f"the restriction matrix has {matrix.shape[1]} columns for {len(names)} parameters"
        )
    matrix = np.ma.filled(matrix.astype(float), np.nan)
    if not np.isfinite(matrix).all():
        raise ValueError("the restriction matrix must be finite")
    return matrix


def _combinations(source: Estimates, matrix: Array) -> _Hypothesis:
    """The rows of R times the parameters. One can have an error although its parts have none."""
    names = tuple(f"R[{row}]" for row in range(len(matrix)))
    factored = source._factored.transform(matrix, np.zeros_like(matrix))
    tested = source._derive(
        Derived,
        explain_linear(source, matrix != 0, factored, names),
        value=source._centre @ matrix.T,
        method="delta",
        names=names,
        _layout=Layout.vector(len(names)),
        _factored=factored,
    )
    multiples = [
        (row, int(np.flatnonzero(weights)[0]), float(weights.sum()))
        for row, weights in enumerate(matrix)
        if np.count_nonzero(weights) == 1
    ]
    deviations = np.sqrt(np.nan_to_num(source._factored.variances))
    return _Hypothesis(tested, deviations @ np.abs(matrix).T, multiples)


def _null_values(value: Any, tested: Derived) -> Array:
    """The values (fits, restrictions) under the hypothesis."""
    shape = tested._by_fit(tested.value).shape
    try:
        null = np.asarray(value, dtype=float)
        is_by_fit = null.shape == shape or (null.shape, 1) == (shape[:1], shape[1])
        null = np.broadcast_to(null.reshape(shape if is_by_fit else -1), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"value must be a number, or one for each of the {len(tested.names)} that are tested"
            + (f", or of shape {shape} to differ by fit" if tested._is_batch else "")
        ) from None
    if not np.isfinite(null).all():
        raise ValueError("value must be finite")
    return null


def _quadratic_form(
    hypothesis: _Hypothesis, null: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """For each fit: the squared distance in standard errors, the number of independent
    restrictions, and whether the hypothesis can hold.

    The rows of the covariance's factor are made orthogonal by Gram-Schmidt, the longest first. Each
    step gives one independent standard normal, and takes its part out of the other offsets. An
    offset that is left when the rows are used up contradicts the rest. LAPACK would do the same
    with a call for each fit, which takes ten times as long for small matrices.
    """
    tested = hypothesis.tested
    units, stderr = tested._by_fit(hypothesis.units), tested._by_fit(tested.stderr)
    has_errors: Any = np.isfinite(stderr).all(axis=1)
    units = np.where((units > 0) & has_errors[:, None], units, np.maximum(np.abs(null), 1))
    rows = np.where(has_errors[:, None, None], tested._factored.factor / units[..., None], 0)
    offsets = (tested.value - null) / units
    allowed_miss = _MAX_MISS * (1 + np.linalg.norm(offsets, axis=1))
    fits, statistic, df = np.arange(len(null)), np.zeros(len(null)), np.zeros(len(null), dtype=int)
    for _ in range(min(rows.shape[1:])):
        squares = np.einsum("...j,...j", rows, rows)
        longest = squares.argmax(axis=1)
        length = np.sqrt(squares[fits, longest])
        is_new = length > tolerance * np.sqrt(rows.shape[1])
        length = np.where(is_new, length, np.inf)
        axis, normal = rows[fits, longest] / length[:, None], offsets[fits, longest] / length
        overlap = times(rows, axis)
        rows -= overlap[..., None] * axis[:, None]
        offsets -= overlap * normal[:, None]
        statistic, df = statistic + normal**2, df + is_new
    is_possible = np.linalg.norm(offsets, axis=1) <= allowed_miss
    statistic = np.where(is_possible & (df > 0), statistic, np.nan)
    return statistic, np.where(has_errors, df, np.count_nonzero(stderr, axis=1)), is_possible


def _is_bound(result: Covariance, parameter: Any, values: Array) -> Array:
    """Whether each fit's value for a parameter, or for several, is one of its bounds."""
    bounds = result._by_fit(result._bounds)
    return np.asarray((values == bounds[:, 0, parameter]) | (values == bounds[:, 1, parameter]))


def likelihood_ratio(full: Any, restricted: Any) -> Test:
    """The fall in deviance, on as many degrees of freedom as `full` has more free parameters.

    With a variance estimated from n residuals the fall is n log(1 + F df / df_resid), and the
    statistic is that F.
    """
    wide, narrow = _criterion_of_fit(full, "full"), _criterion_of_fit(restricted, "restricted")
    _require_same_fits(full, restricted)
    with np.errstate(invalid="ignore"):
        fall = full._by_fit(_deviance(restricted) - _deviance(full))
    _require_same_data(wide, narrow, np.isfinite(fall))
    df = np.broadcast_to(wide.free - narrow.free, fall.shape)
    if (df <= 0).any():
        raise ValueError(
            "full must have more free parameters than restricted, but they have "
            f"{np.min(wide.free)} and {np.max(narrow.free)}. For models that are not nested, "
            "compare aic."
        )
    is_worse = fall < -_MAX_DEVIANCE_GAIN
    shared = [name for name in full.names if name in restricted._places]
    here, there = ([result._places[name] for name in shared] for result in (full, restricted))
    on_bound = _is_bound(full, here, restricted._by_fit(restricted.params)[:, there])
    on_bound &= restricted._by_fit(restricted.stderr)[:, there] == 0
    others = restricted._verdicts

    def explain(diagnostics: Diagnostics, fit: int) -> Iterator[Diagnostic]:
        if is_worse[fit]:
            yield Diagnostic("not_converged", _NOT_NESTED, full.names)
        elif np.isnan(fall[fit]):
            yield Diagnostic("inaccurate", "A fit has no finite deviance.", full.names)
        other = others.distinct[others.kind[fit]]
        yield from _bear_on_ratio(full, fit, "full", diagnostics, other)
        yield from _bear_on_ratio(restricted, fit, "restricted", other, diagnostics)
        yield from describe("at_bound", _ON_BOUND, shared, on_bound[fit], serious=False)

    is_flat = np.isinf(restricted._by_fit(restricted.stderr))
    verdicts = full._rewrite(explain, others.kind, is_flat, is_worse, np.isnan(fall), on_bound)
    statistic = np.where(is_worse, fall, np.maximum(fall, 0))
    df_resid = _degrees_of_scale(full._by_fit(full.df_resid), wide, narrow)
    if wide.observations is not None:
        with np.errstate(all="ignore"):
            f = np.expm1(statistic / wide.observations) * df_resid / df
        statistic = np.where(np.isinf(df_resid), statistic, f)
    return _make_test(full, verdicts, statistic, df, df_resid, "likelihood ratio")


def _degrees_of_scale(df_resid: Array, wide: Criterion, narrow: Criterion) -> Array:
    """The wider fit's `df_resid` if both fits estimate a scale, and otherwise infinity.

    A statsmodels fit may use t although it has no scale. Its free parameters and `df_resid` then
    add up to its observations, where a scale makes one more.
    """
    if wide.observations is None or narrow.given_scale is not None:
        return np.full(len(df_resid), np.inf)
    return np.where(wide.free + df_resid == wide.observations, np.inf, df_resid)


def _bear_on_ratio(
    result: Covariance, fit: int, label: str, own: Diagnostics, other: Diagnostics
) -> Iterator[Diagnostic]:
    """One fit's diagnostics, as serious as they are for a test that needs only its least value.

    That value is right on a bound, and where a parameter has run to infinity. A flat direction
    miscounts the degrees of freedom, unless the `other` fit has it too.
    """
    flat_in_other = [d.parameters for d in other if d.code == "singular"]
    for d in pass_on(own):
        is_harmless = (
            d.code == "at_bound"
            or (d.code == "not_converged" and result._has_run_off(d, fit))
            or (d.code == "singular" and d.parameters in flat_in_other)
        )
        message = f"In the {label} fit: {d.message}"
        yield replace(d, message=message, serious=d.serious and not is_harmless)


def _require_same_fits(full: Any, restricted: Any) -> None:
    if full._is_batch != restricted._is_batch:
        raise TypeError("full and restricted must both be batches, or both be single fits")
    if not full._is_batch:
        return
    if len(full) != len(restricted):
        raise ValueError(
            f"full has {len(full):,} fits and restricted {len(restricted):,}, but each fit of one "
            "must be to the same data as that of the other"
        )
    if full._labels and restricted._labels:
        own, other = ([each.astype(str) for each in r._labels.levels] for r in (full, restricted))
        if not np.array_equal(own, other):
            raise ValueError("full and restricted must have the same row labels, in the same order")


def _require_same_data(wide: Criterion, narrow: Criterion, has_data: Array) -> None:
    """Refuse two fits whose deviances cannot be of the same observations on the same scale."""
    if (wide.residuals is None) != (narrow.residuals is None):
        raise ValueError(
            "a least-squares fit with an estimated scale can be compared only with another"
        )
    # One fit may give a term for each row of the other's terms.
    is_by_rows = (wide.term_rows is None) != (narrow.term_rows is None) and np.all(
        (wide.term_rows == narrow.observations) | (narrow.term_rows == wide.observations)
    )
    if wide.observations is not None and narrow.observations is not None and not is_by_rows:
        first, second, _ = np.broadcast_arrays(wide.observations, narrow.observations, has_data)
        if (differ := np.flatnonzero((first != second) & has_data)).size:
            raise ValueError(
                f"the fits must be to the same data, but they have {first[differ[0]]:,} and "
                f"{second[differ[0]]:,} observations. Drop from both the rows that one is missing. "
                "If some terms are no observations, such as a penalty's, let the functions return "
                "their sums."
            )
    if wide.given_scale is not None and wide.given_scale != narrow.given_scale:
        other = "estimates its own" if narrow.given_scale is None else f"{narrow.given_scale:g}"
        raise ValueError(
            f"the models are not nested: full was given the scale {wide.given_scale:g}, and "
            f"restricted {other}. Give both the same scale, or neither."
        )


def _criterion_of_fit(result: Any, argument: str) -> Criterion:
    if not isinstance(result, Covariance):
        raise TypeError(
            f"{argument} must be the Covariance of one fit or a batch, not {type(result).__name__}"
        )
    if result.method == "sandwich":
        raise ValueError(
            f"{argument} has robust errors, but a likelihood ratio needs the model to be right. "
            "Use its wald_test, or pass the result of jaxcov.covariance."
        )
    return _criterion(result)


def _make_test(
    source: Estimates, verdicts: Verdicts, statistic: Array, df: Array, df_resid: Array, method: str
) -> Test:
    """From arrays (fits,). The statistic is F where `df_resid` is finite, and else chi-square."""
    from scipy.special import chdtrc, erfc, fdtrc

    size, is_f = np.maximum(statistic, 0), ~np.isinf(df_resid)
    p = erfc(np.sqrt(size / 2))  # for one degree of freedom, ten times as fast as `chdtrc`
    p[df != 1] = chdtrc(df[df != 1], size[df != 1])
    p[is_f] = fdtrc(df[is_f], df_resid[is_f], size[is_f])
    figures = {"statistic": statistic, "df": df, "df_resid": df_resid, "p": p}
    if not source._is_batch:
        figures = {name: values[0] for name, values in figures.items()}
    return source._derive(Test, verdicts, **figures, method=method)


def information(result: Covariance, penalty: float) -> Any:
    """The deviance plus `penalty` for each free parameter."""
    return _deviance(result) + penalty * _criterion(result).free


def _deviance(result: Covariance) -> Any:
    """Minus twice the log-likelihood. For least squares, that of Gaussian residuals."""
    criterion = _criterion(result)
    if (count := criterion.residuals) is None:
        return result.value / criterion.errordef + criterion.deviance_shift
    with np.errstate(all="ignore"):
        deviance = count * (np.log(2 * np.pi * np.divide(result.value, count)) + 1)
    return deviance if result._is_batch else float(deviance)


def _criterion(result: Covariance) -> Criterion:
    if result._criterion is None:
        raise ValueError(
            "this result was saved by an earlier jaxcov, whose files do not record errordef or "
            "the number of free parameters. Compute it again."
        )
    if not result._criterion.comparable:
        raise ValueError(
            "this fit's value is a restricted (REML) or quasi-likelihood, which cannot be compared "
            "between models. Use wald_test, or fit by maximum likelihood."
        )
    return result._criterion
