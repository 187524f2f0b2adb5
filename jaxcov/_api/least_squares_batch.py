"""The public function `least_squares_batch`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack

from jaxcov._api.arguments import (
    Bounds,
    Constraints,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    ValueMethod,
    gather_options,
    share_docs,
)
from jaxcov._batch.routes import run_batch
from jaxcov._covariance.methods.gauss_newton import NAME
from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._plain.rounds import Squares
from jaxcov._problem.options import call_cap, flag
from jaxcov._problem.problem import make_problem


@share_docs
def least_squares_batch(
    residuals: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    in_axes: int | Sequence[Any] | None = 0,
    method: Literal["gauss-newton", ValueMethod] = "gauss-newton",
    rtol: float | None = None,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    **options: Unpack[ResourceOptions],
) -> CovarianceBatch:
    """Minimise a sum of squares for many data sets, and compute the covariance at each minimum.

    Args:
        residuals: `residuals(params, *args)` returns the array of one fit: the data less the model,
            each divided by its error if those differ. To pad a short data set, multiply by weights
            of zero. Those residuals count as no observations.
        {batch_start}
        {args}
        absolute_sigma: Whether the residuals are known to have unit variance. If not, each fit
            estimates its own, and has its own degrees of freedom.
        {in_axes}
        method: `"gauss-newton"` takes the curvature from the Jacobian of the residuals, as is
            usual. Any method of `covariance_batch` gives the full Hessian instead.
        {batch_rtol}
        {batch_max_evals}
        {batch_bounds}
        {constraints}
        {fixed}
        {names}
        {options}

    Returns:
        {batch_returns}

    Other Parameters:
        {resources}

    Raises:
        {batch_raises}

    Warns:
        {warns}

    Notes:
        Each result is that of `least_squares`, and its `value` is the sum of squares. The search is
        Levenberg and Marquardt's, and the routes are those of `fit_batch`. A fit that has no
        degrees of freedom left is flagged `inaccurate`.

    Examples:
        >>> import jaxcov, numpy as np
        >>> t = np.arange(5.0)
        >>> curves = np.array([[4.1, 1.9, 1.1, 0.4, 0.3], [2.0, 1.5, 1.1, 0.9, 0.6]])
        >>> def residuals(p, y):
        ...     return y - p["height"] * np.exp(-p["rate"] * t)
        >>> batch = jaxcov.least_squares_batch(residuals, {"height": 1.0, "rate": 1.0}, (curves,))
        >>> print(batch.params[:, 1].round(2), batch.stderr[:, 1].round(2), batch.df_resid)
        [0.71 0.29] [0.04 0.01] [3. 3.]
    """
    given = gather_options(
        options, bounds=bounds, constraints=constraints, fixed=fixed, names=names
    )
    for name in ("errordef", "terms"):
        if name in given:
            raise TypeError(
                f"least_squares_batch takes no {name}: see absolute_sigma for the scale"
            )
    chosen = Method.of(method, rtol, None, (NAME, *VALUE_METHODS))
    squares = Squares(flag(absolute_sigma, "absolute_sigma"), chosen.name == NAME)
    problem = make_problem(
        residuals,
        start,
        args,
        {**given, "errordef": 0.5},
        argument="start",
        returns="residuals",
        batched=True,
        in_axes=in_axes,
        as_start=True,
    )
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "start", squares))
