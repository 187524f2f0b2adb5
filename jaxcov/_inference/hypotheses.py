"""Wald and likelihood-ratio tests, and information criteria."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic, listed, passed_on
from jaxcov._covariance.result.estimates import Derived, Estimates, select_parameters
from jaxcov._covariance.result.spread import Spread
from jaxcov._inference.propagation import LEAST_DRAWS, propagate
from jaxcov._inference.results import Test
from jaxcov._linalg.arrays import Array

# A combination with less than this part of the largest one's deviation repeats the others:
_REPEATED = 1e-12  # among parameters, where only rounding blurs an exact constraint
_BLURRED = 1e-7  # where slopes are from differences, or the factor is the root of a matrix
_CONTRADICTION = 1e-5  # deviations by which a hypothesis may miss what is held, as typed digits do
_SLACK = 0.02  # of deviance: each fit may be a tenth of a standard error from its minimum
_CONFINED = ("singular", "singular_scores")  # these leave the other parameters' errors right


def wald_test(source: Estimates, which_or_g: Any, value: Any) -> Test:
    if callable(which_or_g):
        tested = propagate(source, which_or_g, (), "delta", LEAST_DRAWS, None, None)
    else:
        tested = select_parameters(source, which_or_g)
    null = _null_values(value, tested)
    exact = not callable(which_or_g) and type(source._spread) is Spread
    exact &= isinstance(source, Covariance)
    statistic, df = _quadratic_form(tested, null, _REPEATED if exact else _BLURRED)
    found = [
        *tested.diagnostics,
        *(d for d in source.diagnostics if d.serious and d.code not in _CONFINED),
    ]
    if isinstance(source, Covariance) and not callable(which_or_g):
        found += _on_bounds(source, dict(zip(tested.names, null)))
    return _chi_square(statistic, df, "Wald", found)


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


def _quadratic_form(tested: Derived, null: Array, tolerance: float) -> tuple[float, int]:
    """The squared distance in standard errors, and the number of independent restrictions."""
    if not np.isfinite(tested.stderr).all():
        return np.nan, int(np.count_nonzero(tested.stderr))
    varying = tested.stderr > 0
    unit = np.where(varying, tested.stderr, np.maximum(np.abs(null), 1))
    z = (tested.value - null) / unit
    axes, lengths, _ = np.linalg.svd(tested._spread.factor / unit[:, None], full_matrices=False)
    kept = lengths > tolerance * lengths.max(initial=0)
    axes, lengths = axes[:, kept], lengths[kept]
    along = axes.T @ z
    possible = np.linalg.norm(z - axes @ along) <= _CONTRADICTION * (1 + np.linalg.norm(z))
    if possible and lengths.size:
        return float(np.sum((along / lengths) ** 2)), lengths.size
    if not tested.ok:
        return np.nan, lengths.size
    raise ValueError(
        f"there is nothing to test: {listed(tested.names)} cannot vary"
        if possible
        else f"the hypothesis cannot hold: {listed(tested.names)} cannot take those values, given "
        "the fixed parameters, the constraints and any relation between them"
    )


def _on_bounds(result: Covariance, hypothesis: dict[str, float]) -> list[Diagnostic]:
    who = tuple(
        name for name, ends in zip(result.names, result._bounds.T) if hypothesis.get(name) in ends
    )
    message = (
        f"The hypothesis puts {listed(who)} on a bound, where the chi-square does not hold and p "
        "is too large. For one such parameter and no other restriction, halve p."
    )
    return [Diagnostic("at_bound", message, who, False)] if who else []


def likelihood_ratio(full: Any, restricted: Any) -> Test:
    wide, narrow = _fitted(full, "full"), _fitted(restricted, "restricted")
    if wide.residuals != narrow.residuals:
        raise ValueError(
            "a least-squares fit with an estimated scale can be compared only with another, of "
            "the same number of residuals"
        )
    if len({wide.observations, narrow.observations} - {None}) > 1:
        raise ValueError(
            f"the fits must be to the same data, but they have {wide.observations:,} and "
            f"{narrow.observations:,} observations. Drop from both the rows that one is missing."
        )
    if (df := wide.free - narrow.free) <= 0:
        raise ValueError(
            f"full must have more free parameters than restricted, but they have {wide.free} and "
            f"{narrow.free}. For models that are not nested, compare aic."
        )
    statistic = float(_deviance(restricted) - _deviance(full))
    found = [
        replace(d, message=f"In the {label} fit: {d.message}")
        for label, result in (("full", full), ("restricted", restricted))
        for d in passed_on(result.diagnostics)
    ]
    if statistic < -_SLACK:
        message = (
            "The restricted fit is the better one, so the full fit is not at its minimum, or the "
            "models are not nested. Fit the full model again from the restricted estimates."
        )
        found.insert(0, Diagnostic("not_converged", message, full.names))
    held = zip(restricted.names, restricted.params, restricted.stderr)
    found += _on_bounds(full, {name: value for name, value, error in held if error == 0})
    return _chi_square(statistic, df, "likelihood ratio", found)


def _fitted(result: Any, argument: str) -> Criterion:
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


def _chi_square(statistic: float, df: int, method: str, found: list[Diagnostic]) -> Test:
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
        return result.value / criterion.errordef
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
