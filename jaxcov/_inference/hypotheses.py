"""Wald and likelihood-ratio tests, and information criteria."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic, list_names, pass_on
from jaxcov._covariance.result.estimates import Derived, Estimates, select_parameters
from jaxcov._covariance.result.spread import Spread
from jaxcov._inference.propagation import MIN_DRAWS, propagate
from jaxcov._inference.results import Test
from jaxcov._linalg.arrays import Array
from jaxcov._problem.containers import is_pandas, to_numpy
from jaxcov._problem.layout import Layout

# A combination with less than this part of the largest one's deviation repeats the others:
_EXACT_RANK_TOLERANCE = 1e-12  # where only rounding blurs an exact constraint
_ROUGH_RANK_TOLERANCE = 1e-7  # where slopes are from differences, or the factor is a matrix's root
_MAX_MISS = 1e-5  # deviations by which a hypothesis may miss what is held, as typed digits do
_MAX_DEVIANCE_GAIN = 0.02  # each fit may be a tenth of a standard error from its minimum
_LOCAL_CODES = ("singular", "singular_scores")  # these leave the other parameters' errors right


class _Hypothesis(NamedTuple):
    """The quantities that a Wald test sets equal to given values.

    Attributes:
        tested: Their estimates and covariance.
        units: For each, the size that its rounding is relative to: its standard error, or for a
            combination of parameters the sum of the errors of its parts.
        multiples: For each that is a multiple of one parameter: (its position, the parameter's
            name, the factor).
    """

    tested: Derived
    units: Array
    multiples: list[tuple[int, str, float]]


def wald_test(source: Estimates, which_or_g: Any, value: Any) -> Test:
    """(g - value)' V^+ (g - value) on rank(V) degrees of freedom, for V the covariance of g."""
    notes: list[Diagnostic] = []
    if callable(which_or_g):
        tested = propagate(source, which_or_g, (), "delta", MIN_DRAWS, None, None)
        hypothesis = _Hypothesis(tested, tested.stderr, [])
    elif _is_matrix(which_or_g):
        hypothesis = _combinations(source, _restriction_matrix(which_or_g, source.names))
    else:
        hypothesis, notes = _selection(source, which_or_g)
    null = _null_values(value, hypothesis.tested)
    is_dense = isinstance(source, Covariance) and type(source._spread) is Spread
    is_exact = is_dense and not callable(which_or_g)
    tolerance = _EXACT_RANK_TOLERANCE if is_exact else _ROUGH_RANK_TOLERANCE
    statistic, df = _quadratic_form(hypothesis, null, tolerance)
    found = [
        *hypothesis.tested.diagnostics,
        *(d for d in source.diagnostics if d.serious and d.code not in _LOCAL_CODES),
        *notes,
    ]
    if isinstance(source, Covariance):
        values = {name: null[row] / factor for row, name, factor in hypothesis.multiples}
        found += _note_bounds(source, values)
    return _chi_square(statistic, df, "Wald", found)


def _selection(source: Estimates, which: Any) -> tuple[_Hypothesis, list[Diagnostic]]:
    """The chosen parameters, with a note if their indices look like the weights of a contrast."""
    keys = which.tolist() if hasattr(which, "tolist") else which
    keys = list(keys) if isinstance(keys, list | tuple) else []
    advice = "To test a contrast, give it as a row of a restriction matrix: [[...]]."
    if any(isinstance(key, float) for key in keys):
        raise TypeError(f"wald_test takes indices or names in a list, not {keys}. {advice}")
    tested = select_parameters(source, which)
    multiples = [(row, name, 1.0) for row, name in enumerate(tested.names)]
    notes = []
    if keys and all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in keys):
        is_repeated = len(tested.names) < len(keys)
        if is_repeated or (len(keys) == len(source.names) > 1 and min(keys) < 0):
            message = (
                f"{'An index is repeated. ' if is_repeated else ''}The list was read as indices, "
                f"so this tests {list_names(tested.names)}. {advice}"
            )
            notes.append(Diagnostic("ambiguous_index", message, tested.names, serious=False))
    return _Hypothesis(tested, tested.stderr, multiples), notes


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
    spread = source._spread.transform(matrix, np.zeros_like(matrix))
    used = {source.names[i] for i in np.flatnonzero(matrix.any(axis=0))}
    is_sampled = hasattr(source, "mean") or getattr(source, "draws", None) is not None
    is_determined = bool((spread.limit == 0).all())
    tested = Derived(
        value=matrix @ source._centre,
        method="delta",
        names=names,
        diagnostics=tuple(
            d
            for d in pass_on(source.diagnostics)
            if is_sampled or not d.parameters or used.intersection(d.parameters)
            if not (d.code == "singular" and is_determined)
        ),
        _layout=Layout.vector(len(names)),
        _spread=spread,
    )
    multiples = [
        (row, source.names[np.flatnonzero(weights)[0]], float(weights.sum()))
        for row, weights in enumerate(matrix)
        if np.count_nonzero(weights) == 1
    ]
    deviations = np.sqrt(np.nan_to_num(source._spread.variances))
    return _Hypothesis(tested, np.abs(matrix) @ deviations, multiples)


def _null_values(value: Any, tested: Derived) -> Array:
    try:
        null = np.broadcast_to(np.ravel(np.asarray(value, dtype=float)), tested.value.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"value must be a number, or one for each of the {len(tested.names)} that are tested"
        ) from None
    if not np.isfinite(null).all():
        raise ValueError("value must be finite")
    return null


def _quadratic_form(hypothesis: _Hypothesis, null: Array, tolerance: float) -> tuple[float, int]:
    """The squared distance in standard errors, and the number of independent restrictions."""
    tested = hypothesis.tested
    if not np.isfinite(tested.stderr).all():
        return np.nan, int(np.count_nonzero(tested.stderr))
    unit = np.where(hypothesis.units > 0, hypothesis.units, np.maximum(np.abs(null), 1))
    z = (tested.value - null) / unit
    axes, lengths, _ = np.linalg.svd(tested._spread.factor / unit[:, None], full_matrices=False)
    kept = lengths > tolerance * lengths.max(initial=1)
    axes, lengths = axes[:, kept], lengths[kept]
    along = axes.T @ z
    possible = np.linalg.norm(z - axes @ along) <= _MAX_MISS * (1 + np.linalg.norm(z))
    if possible and lengths.size:
        return float(np.sum((along / lengths) ** 2)), lengths.size
    if not tested.ok:
        return np.nan, lengths.size
    raise ValueError(
        f"there is nothing to test: {list_names(tested.names)} cannot vary"
        if possible
        else f"the hypothesis cannot hold: {list_names(tested.names)} cannot take those values, "
        "given the fixed parameters, the constraints and any relation between them"
    )


def _note_bounds(result: Covariance, hypothesis: dict[str, float]) -> list[Diagnostic]:
    who = tuple(
        name for name, ends in zip(result.names, result._bounds.T) if hypothesis.get(name) in ends
    )
    message = (
        f"The hypothesis puts {list_names(who)} on a bound, where the chi-square does not hold "
        "and p is too large. For one such parameter and no other restriction, halve p."
    )
    return [Diagnostic("at_bound", message, who, False)] if who else []


def likelihood_ratio(full: Any, restricted: Any) -> Test:
    """The fall in deviance, on as many degrees of freedom as `full` has more free parameters."""
    wide, narrow = _criterion_of_fit(full, "full"), _criterion_of_fit(restricted, "restricted")
    _require_same_data(wide, narrow)
    if (df := wide.free - narrow.free) <= 0:
        raise ValueError(
            f"full must have more free parameters than restricted, but they have {wide.free} and "
            f"{narrow.free}. For models that are not nested, compare aic."
        )
    statistic = float(_deviance(restricted) - _deviance(full))
    found = [
        replace(d, message=f"In the {label} fit: {d.message}")
        for label, result in (("full", full), ("restricted", restricted))
        for d in pass_on(result.diagnostics)
    ]
    if statistic < -_MAX_DEVIANCE_GAIN:
        message = (
            "The restricted fit is the better one, so the full fit is not at its minimum, or the "
            "models are not nested. Fit the full model again from the restricted estimates."
        )
        found.insert(0, Diagnostic("not_converged", message, full.names))
    held = zip(restricted.names, restricted.params, restricted.stderr)
    found += _note_bounds(full, {name: value for name, value, error in held if error == 0})
    return _chi_square(statistic, df, "likelihood ratio", found)


def _require_same_data(wide: Criterion, narrow: Criterion) -> None:
    """Refuse two fits whose deviances cannot be of the same observations on the same scale."""
    if (wide.residuals is None) != (narrow.residuals is None):
        raise ValueError(
            "a least-squares fit with an estimated scale can be compared only with another"
        )
    counts = [fit.residuals or fit.observations for fit in (wide, narrow)]
    # One fit may give a term for each row of the other's terms.
    is_by_rows = (wide.term_rows is None) != (narrow.term_rows is None) and (
        wide.term_rows == narrow.observations or narrow.term_rows == wide.observations
    )
    if None not in counts and counts[0] != counts[1] and not is_by_rows:
        raise ValueError(
            f"the fits must be to the same data, but they have {counts[0]:,} and {counts[1]:,} "
            "observations. Drop from both the rows that one is missing. If some terms are no "
            "observations, such as a penalty's, let the functions return their sums."
        )
    if wide.given_scale is not None and wide.given_scale != narrow.given_scale:
        other = "estimates its own" if narrow.given_scale is None else f"{narrow.given_scale:g}"
        raise ValueError(
            f"the models are not nested: full was given the scale {wide.given_scale:g}, and "
            f"restricted {other}. Give both the same scale, or neither."
        )


def _criterion_of_fit(result: Any, argument: str) -> Criterion:
    if not isinstance(result, Covariance) or isinstance(result, CovarianceBatch):
        raise TypeError(
            f"{argument} must be the Covariance of one fit, not {type(result).__name__}"
        )
    if result.method == "sandwich":
        raise ValueError(
            f"{argument} has robust errors, but a likelihood ratio needs the model to be right. "
            "Use its wald_test, or pass the result of jaxcov.covariance."
        )
    return _criterion(result)


def _chi_square(statistic: Any, df: Any, method: str, found: list[Diagnostic]) -> Test:
    from scipy.special import chdtrc

    return Test(
        statistic=statistic,
        df=df,
        p=float(chdtrc(df, np.maximum(statistic, 0))),
        method=method,
        diagnostics=tuple(sorted(dict.fromkeys(found), key=lambda d: not d.serious)),
    )


def information(result: Covariance, penalty: float) -> Any:
    """The deviance plus `penalty` for each free parameter."""
    return _deviance(result) + penalty * _criterion(result).free


def _deviance(result: Covariance) -> Any:
    """Minus twice the log-likelihood. For least squares, that of Gaussian residuals."""
    criterion = _criterion(result)
    if (count := criterion.residuals) is None:
        return result.value / criterion.errordef + criterion.deviance_shift
    with np.errstate(divide="ignore"):
        return float(count * (np.log(2 * np.pi * result.value / count) + 1))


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
