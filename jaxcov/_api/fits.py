"""The public functions for one fit: its covariance, its Hessian, and the search for it."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from jaxcov._api.arguments import AnyMethod, FittedObject, Function, PyTree, share_options
from jaxcov._batch.single import reconsider, remeasure
from jaxcov._covariance.methods.gauss_newton import NAME
from jaxcov._covariance.methods.method import METHODS, Method
from jaxcov._covariance.pipeline import covariance_of, hessian_at, in_best_chart, require_memory
from jaxcov._covariance.report import with_scale_at_minimum
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance, Hessian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.hessian import has_sparse_terms
from jaxcov._evaluation.evaluator import Budget, Evaluator
from jaxcov._evaluation.memory import TooLargeError, is_large, require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.descent import locate_edges
from jaxcov._optimisation.least_squares import regression
from jaxcov._optimisation.minimum import fit_from, unmeasured_result
from jaxcov._optimisation.objective import open_gradient
from jaxcov._plain.rounds import Squares
from jaxcov._problem.options import Options, SpaceOptions, call_cap, flag
from jaxcov._problem.problem import Problem, make_problem


@share_options(Options)
def covariance(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    method: AnyMethod = "adaptive",
    rtol: float | None = None,
    grad: Function | None = None,
    **options: Unpack[Options],
) -> Covariance:
    """Compute the covariance matrix of fitted parameters.

    It is the inverse Hessian of minus the log-likelihood at its minimum. Each standard error comes
    with a bound on its numerical error. If you do not have the minimum yet, use `fit`.

    Args:
        {fun}
        {params}
        {args}
        {method}
        {rtol}
        {grad}
        {options}

    Returns:
        A `Covariance`, with `cov`, `stderr`, `corr`, the bound `stderr_rel_error`, and `ok`.

    {shared_sections}

    Notes:
        The result is `2 * errordef * inv(H)`, where H is the Hessian of `fun`. A slope, a flat or
        downward direction, an active bound or a kink at the point makes `ok` false. The method
        builds on Rose Baker's paper *Estimating accurate covariance matrices on fitted model
        parameters*.

    Examples:
        The mean and standard deviation of a normal sample:

        >>> import jaxcov, numpy as np
        >>> y = np.array([2.0, 4, 4, 4, 5, 5, 7, 9])
        >>> def nll(p, y):
        ...     return np.sum(np.log(p["sd"]) + ((y - p["mean"]) / p["sd"]) ** 2 / 2)
        >>> result = jaxcov.covariance(nll, {"mean": 5.0, "sd": 2.0}, args=(y,))
        >>> result.ok, result.names
        (True, ('mean', 'sd'))
        >>> result.stderr.round(6)
        array([0.707107, 0.5     ])
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, options)
    with Budget(problem) as budget:
        result = covariance_of(problem, chosen, locate_edges, budget)
        result = remeasure(result, problem, chosen, budget)
    return warn_if_not_ok(result)


@share_options(Options)
def hessian(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    method: AnyMethod = "adaptive",
    rtol: float | None = None,
    grad: Function | None = None,
    **options: Unpack[Options],
) -> Hessian:
    """Compute the Hessian of a function at any point, with a bound on each element's error.

    Args:
        {fun}
        params: The point, in any of the structures that `covariance` takes.
        {args}
        {method}
        rtol: The error wanted in element (i, j), relative to `sqrt(abs(H[i, i] * H[j, j]))`.
            By default the aim is about 1e-9.
        {grad}
        {options}

    Returns:
        A `Hessian`, with the matrix `hessian` and the bounds `error`.

    {shared_sections}

    Notes:
        The point need not be a minimum. On an edge of the domain the differences are one-sided.

    Examples:
        >>> import jaxcov, numpy as np
        >>> result = jaxcov.hessian(lambda x: x[0] ** 2 * np.exp(x[1]), [3.0, 0.0])
        >>> result.hessian.round(6)
        array([[2., 6.],
               [6., 9.]])
        >>> bool(result.error.max() < 1e-7)
        True
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, options)
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        result = hessian_at(BasePoint.of(evaluator), chosen)
    return warn_if_not_ok(result)


@share_options(Options)
def fit(
    fun: Function | FittedObject,
    start: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    method: AnyMethod | None = None,
    rtol: float | None = None,
    grad: Function | None = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> Covariance:
    """Minimise a function, and compute the covariance at its minimum.

    Args:
        {fun}
        start: Where to begin, as a number, array, list, dict, pandas Series or any JAX pytree.
            The function receives the same structure. A start outside the bounds or the
            constraints is moved inside.
        {args}
        method: How the final Hessian is measured, as in `covariance`. The default is
            `"gradient"` if `grad` is given, except for a sparse sum of over 1,000 parameters,
            and otherwise `"adaptive"`.
        rtol: The relative error wanted in the standard errors, and the distance from the minimum
            at which to stop, in standard errors. That distance is kept between 2e-7 and 1e-2.
        grad: `grad(params, *args)` returns the gradient, in the structure of the parameters. The
            search uses it whatever the method.
        {max_evals}
        {options}

    Returns:
        A `Covariance` at the minimum. If the search fails, `params` is the best point found, and
        the diagnostic is `not_converged`.

    {shared_sections}

    Notes:
        The minimum is local. The search needs no gradient, leaves saddle points and plateaus, and
        follows the edges of the domain, whether they are declared or not. A parameter that runs to
        infinity is flagged `not_converged`. Its error is `inf`, and the other errors are those with
        it held. With over 100 parameters, that is so only if no other depends on it.

    Examples:
        >>> import jaxcov, numpy as np
        >>> waits = np.array([0.5, 1.0, 2.5, 4.0])
        >>> def nll(rate, waits):
        ...     return np.sum(rate * waits - np.log(rate))
        >>> result = jaxcov.fit(nll, 1.0, args=(waits,), bounds=[(0, None)])
        >>> result.params.round(5), result.stderr.round(5)
        (array([0.5]), array([0.25]))
    """
    name, by_gradient = "adaptive" if method is None else method, Method.of("gradient", rtol, grad)
    chosen = by_gradient if name == "gradient" else Method.of(name, rtol, None)
    cap, prefers_gradient = call_cap(max_evals), method is None and grad is not None
    problem = make_problem(fun, start, args, options, argument="start", as_start=True)
    require_memory(problem, chosen)

    def fit_with(evaluator: Evaluator) -> Covariance:
        base, own = BasePoint.of(evaluator), chosen
        if prefers_gradient and not (is_large(problem) and has_sparse_terms(base)):
            own = by_gradient
        try:
            with open_gradient(evaluator, grad) as gradient:
                return fit_from(base, own, gradient)
        except TooLargeError as refusal:
            if np.array_equal(evaluator.problem.params, problem.params):
                raise
            return unmeasured_result(base, own, refusal)  # a search has already led here

    def fit_problem(problem: Problem) -> Covariance:
        with open_evaluator(problem, budget) as evaluator:
            return in_best_chart(evaluator, chosen, fit_with)

    with Budget(problem, cap) as budget:
        result = reconsider(fit_problem(problem), problem, chosen, budget, fit_problem)
    return warn_if_not_ok(with_scale_at_minimum(result, problem))


@share_options(SpaceOptions)
def least_squares(
    residuals: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    method: Literal["gauss-newton", AnyMethod] = "gauss-newton",
    rtol: float | None = None,
    max_evals: int | None = None,
    **options: Unpack[SpaceOptions],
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
        {options}

    Returns:
        A `Covariance` whose `value` is the sum of squares.

    {shared_sections}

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
    chosen = Method.of(method, rtol, None, (NAME, *METHODS))
    absolute, cap = flag(absolute_sigma, "absolute_sigma"), call_cap(max_evals)
    problem = make_problem(
        residuals, start, args, options, argument="start", returns="residuals", as_start=True
    )
    require_memory(problem, chosen)
    squares = Squares(absolute, chosen.name == NAME)
    with Budget(problem, cap) as budget:
        fit = partial(regression, method=chosen, absolute=absolute, budget=budget)
        result = reconsider(fit(problem), problem, chosen, budget, fit, squares)
    return warn_if_not_ok(result)
