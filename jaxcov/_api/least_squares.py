"""The public function `least_squares`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal, Unpack

from jaxcov._api.arguments import (
    AnyMethod,
    Bounds,
    Constraints,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    gather_options,
    share_docs,
)
from jaxcov._batch.single import reconsider
from jaxcov._covariance.methods.gauss_newton import NAME
from jaxcov._covariance.methods.method import METHODS, Method
from jaxcov._covariance.pipeline import require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._evaluation.budget import Budget
from jaxcov._optimisation.least_squares import regression
from jaxcov._plain.rounds import Squares
from jaxcov._problem.options import call_cap, flag
from jaxcov._problem.problem import make_problem


@share_docs
def least_squares(
    residuals: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    method: Literal["gauss-newton", AnyMethod] = "gauss-newton",
    rtol: float | None = None,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    **options: Unpack[ResourceOptions],
) -> Covariance:
    """Minimise a sum of squares, and compute the covariance at its minimum.

    Args:
        residuals: `residuals(params, *args)` returns an array: the data less the model, each
            divided by its error if those differ. A masked entry is an absent observation, and a
            complex one counts as two.
        start: Where to begin, in any of the structures that `fit` takes. A start outside the
            bounds or the constraints is moved inside.
        {args}
        absolute_sigma: Whether the residuals are known to have unit variance. If not, their
            variance is estimated from the fit, as in SciPy's `curve_fit`.
        method: `"gauss-newton"` takes the curvature from the Jacobian J of the residuals, as is
            usual. Any method of `covariance` gives the full Hessian instead.
        rtol: As in `fit`.
        {max_evals}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {options}

    Returns:
        A `Covariance` whose `value` is the sum of squares.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        The Gauss-Newton covariance is `s2 * inv(J.T @ J)`. Unless `absolute_sigma` is true, `s2` is
        the sum of squares divided by the degrees of freedom, `df_resid`. Intervals and p-values are
        then Student's, and a Wald test is F.

    Examples:
        >>> import jaxcov, numpy as np
        >>> t, y = np.arange(5.0), np.array([4.1, 1.9, 1.1, 0.4, 0.3])
        >>> def residuals(p, t, y):
        ...     return y - p["height"] * np.exp(-p["rate"] * t)
        >>> result = jaxcov.least_squares(residuals, {"height": 1.0, "rate": 1.0}, args=(t, y))
        >>> result.params.round(2), result.stderr.round(2)
        (array([4.08, 0.71]), array([0.11, 0.04]))
    """
    given = gather_options(
        options, bounds=bounds, constraints=constraints, fixed=fixed, names=names
    )
    for name in ("errordef", "terms"):
        if name in given:
            raise TypeError(f"least_squares takes no {name}: see absolute_sigma for the scale")
    chosen = Method.of(method, rtol, None, (NAME, *METHODS))
    absolute, cap = flag(absolute_sigma, "absolute_sigma"), call_cap(max_evals)
    problem = make_problem(
        residuals,
        start,
        args,
        {**given, "errordef": 0.5},
        argument="start",
        returns="residuals",
        as_start=True,
    )
    require_memory(problem, chosen)
    squares = Squares(absolute, chosen.name == NAME)
    with Budget(problem, cap) as budget:
        fit = partial(regression, method=chosen, absolute=absolute, budget=budget)
        result = reconsider(fit(problem), problem, chosen, budget, fit, squares)
    return warn_if_not_ok(result)
