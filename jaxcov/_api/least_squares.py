"""The public function `least_squares`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

from jaxcov._covariance.methods.method import METHODS, Method
from jaxcov._covariance.methods.residuals import NAME
from jaxcov._covariance.pipeline import require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._inference.regression import regression
from jaxcov._problem.options import SharedOptions, call_cap, flag
from jaxcov._problem.problem import make_problem


def least_squares(
    residuals: Callable[..., Any],
    start: Any,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    method: str = "gauss-newton",
    rtol: float | None = None,
    max_evals: int | None = None,
    **options: Unpack[SharedOptions],
) -> Covariance:
    """Minimise a sum of squares from `start`, and give the covariance at the minimum.

    Args:
        residuals: `residuals(params, *args)` returns an array: the data less the model, each
            divided by its error if those differ.
        start: Where to begin. It is moved inside any `constraints`.
        args: Further arguments of `residuals`.
        absolute_sigma: Whether the residuals have unit variance. If not, their variance is
            estimated from the fit, as in SciPy's `curve_fit`.
        method: "gauss-newton" takes the curvature from the Jacobian, as is usual. Any method of
            `covariance` gives the full curvature instead.
        rtol: As for `fit`.
        max_evals: As for `fit`.
        **options: As for `covariance`, except `errordef` and `terms`.

    Returns:
        A `Covariance`, whose `value` is the sum of squares.
    """
    for name in ("errordef", "terms"):
        if name in options:
            raise TypeError(f"least_squares takes no {name}: see absolute_sigma for the scale")
    chosen = Method.of(method, rtol, None, (NAME, *METHODS))
    absolute, cap = flag(absolute_sigma, "absolute_sigma"), call_cap(max_evals)
    problem = make_problem(
        residuals,
        start,
        args,
        {**options, "errordef": 0.5},
        argument="start",
        label="residuals",
        as_start=True,
    )
    require_memory(problem, chosen)
    return warn_if_not_ok(regression(replace(problem, scalar=False), chosen, absolute, cap))
