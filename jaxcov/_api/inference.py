"""The public functions for robust errors, tests between fits, and trials of the methods."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from jaxcov._api.arguments import (
    AnyMethod,
    FittedObject,
    Function,
    PyTree,
    share_docs,
    share_options,
)
from jaxcov._batch.single import remeasure
from jaxcov._covariance.methods.method import METHODS, TABLE, Method
from jaxcov._covariance.pipeline import covariance_in_corner, find_corner, require_memory, solve
from jaxcov._covariance.report import report
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance, Hessian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.evaluator import Budget
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference import hypotheses
from jaxcov._inference.comparison import method_row, reference_hessian
from jaxcov._inference.results import Comparison, Test
from jaxcov._inference.robust import choose_pooling, robust_covariance
from jaxcov._optimisation.descent import locate_edges
from jaxcov._problem.options import Options, ScaledOptions, one_of
from jaxcov._problem.problem import Problem, add_common, make_problem


@share_options(ScaledOptions)
def sandwich(
    terms: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    clusters: Iterable[Any] | None = None,
    lags: int | None = None,
    common: Function | None = None,
    method: AnyMethod = "adaptive",
    rtol: float | None = None,
    **options: Unpack[ScaledOptions],
) -> Covariance:
    """Compute a covariance that holds even if the model's distribution is wrong.

    It is `inv(H) @ S.T @ S @ inv(H)`, where H is the Hessian of the whole objective and each row
    of S is the gradient, or score, of one observation's term.

    Args:
        terms: `terms(params, *args)` returns minus the log-likelihood of each observation. A
            masked entry is an absent observation. A fitted statsmodels result or `Minuit` can
            stand for the function, the parameters and `args` together.
        {params}
        {args}
        clusters: A hashable label for each term, or for each row of two-dimensional terms.
            Scores are then summed within each of the G clusters, and the matrix is multiplied by
            `G / (G - 1) * (N - 1) / (N - K)`, for N observations and K free parameters.
            Intervals and tests use Student's t and F, with `G - 1` degrees of freedom.
        lags: For terms, or rows of them, in order of time: the number of lags of a Newey-West
            estimate, with Bartlett's weights and no small-sample factor.
        common: `common(params, *args)` returns a part of the objective that belongs to no
            observation, such as a penalty or an expected total. It enters H and not S.
        {method}
        {rtol}
        {options}

    Returns:
        A `Covariance` whose `method` is `"sandwich"`.

    {shared_sections}

    Notes:
        With neither `clusters` nor `lags`, the observations are taken as independent (HC0).

    Examples:
        Counts that vary far more than a Poisson model allows:

        >>> import jaxcov, numpy as np
        >>> y = np.array([0.0, 1, 2, 13])
        >>> def terms(mean):
        ...     return mean - y * np.log(mean)
        >>> jaxcov.covariance(terms, y.mean(), terms=True).stderr.round(4)
        array([1.])
        >>> jaxcov.sandwich(terms, y.mean()).stderr.round(4)
        array([2.622])
    """
    chosen = Method.of(method, rtol, None)
    total = make_problem(terms, params, args, options, returns="terms")
    total = replace(total, provenance=replace(total.provenance, robust=None))
    whole = add_common(total, common)
    require_memory(whole, chosen)
    with contextlib.ExitStack() as stack:
        budget = stack.enter_context(Budget(whole))

        def open_point(problem: Problem) -> BasePoint:
            return BasePoint.of(stack.enter_context(open_evaluator(problem, budget)))

        each = open_point(whole.as_terms())
        pooling = choose_pooling(total, clusters, lags)
        base = open_point(whole)
        solution = solve(base, chosen)
        if (corner := find_corner(base, solution, locate_edges)) is None:
            bread = remeasure(report(base, solution, chosen.accuracy), whole, chosen, budget)
        else:  # the scores need the corner's coordinates as much as the Hessian does
            bread = covariance_in_corner(base, open_point(corner), chosen)
            each = open_point(corner.as_terms())
        result = robust_covariance(bread, each, pooling)
    return warn_if_not_ok(replace(result, n_evals=budget.spent))


@share_docs
def likelihood_ratio(full: Covariance, restricted: Covariance) -> Test:
    """Test a model against a wider one that contains it, by the fall in the deviance.

    Both fits must be to the same data, and keep the same constants in the function. Two batches
    are compared fit by fit.

    Args:
        full: The fit of the wider model.
        restricted: The fit under the hypothesis.

    Returns:
        A `Test`. Its degrees of freedom are the difference in free parameters, after `fixed` and
        equality constraints. It needs only the least values, so it is `ok` for a fit on a bound,
        with a note if the hypothesis itself is on one.

    Raises:
        TypeError: If either is not the result of a fit, or only one is a batch.
        ValueError: If the fits cannot be compared: they are robust, have unequal numbers of
            observations, or `full` has no more free parameters than `restricted`.

    Warns:
        {warns}

    Notes:
        Where `full` has Student's intervals because its variance is estimated, as from
        `least_squares`, the test is F, which is exact for a linear model. Otherwise it is a
        chi-square, which holds in large samples.

    Examples:
        >>> import jaxcov, numpy as np
        >>> y = np.array([0.5, 1.0, 1.0, 1.5])
        >>> def nll(p):
        ...     return np.sum((y - p[0] - p[1] * np.array([1, -1, -1, 1])) ** 2) / 2
        >>> full, restricted = jaxcov.fit(nll, [0, 0]), jaxcov.fit(nll, [0, 0], fixed=0)
        >>> test = jaxcov.likelihood_ratio(full, restricted)
        >>> round(test.statistic, 4), test.df, round(test.p, 4)
        (4.0, 1, 0.0455)
    """
    return warn_if_not_ok(hypotheses.likelihood_ratio(full, restricted))


@share_options(Options)
def compare(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    methods: AnyMethod | Iterable[AnyMethod] | None = None,
    reference: ArrayLike | Covariance | Hessian | None = None,
    grad: Function | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Measure the accuracy and cost of each method on one function, as Baker's tables do.

    Args:
        {fun}
        {params}
        {args}
        methods: The methods of `covariance` to run; all by default. One that fails gives a row
            that says why.
        reference: The true Hessian of `fun`, as a matrix or a result that holds one. By default
            it is autodiff's, or the adaptive method's best where JAX cannot differentiate.
        {grad}
        {options}

    Returns:
        A `Comparison`, with a row for each method.

    {shared_sections}

    Notes:
        A method that has to compile is run twice, and the second run is timed. `checkpoint` is
        refused, since it would falsify the times.

    Examples:
        >>> import jaxcov, numpy as np
        >>> comparison = jaxcov.compare(
        ...     lambda x: np.sum(np.cosh(x)), [0.0, 0.0], methods=["quick"], reference=np.eye(2)
        ... )
        >>> row = comparison.rows[0]
        >>> row.method, row.g < 1e-4
        ('quick', True)
    """
    wanted = METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    checked = [one_of(name, METHODS, "each of methods") for name in wanted]
    chosen = [Method.of(name, None, grad if TABLE[name].takes_grad else None) for name in checked]
    if not chosen:
        raise ValueError("methods is empty: name at least one method")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint would falsify the timings of compare")
    problem = make_problem(fun, params, args, options)
    with open_evaluator(problem):  # a fault of the call itself is raised, and not put in every row
        pass
    hessian, source, found = reference_hessian(problem, reference)
    rows = tuple(method_row(problem, method, hessian) for method in chosen)
    return warn_if_not_ok(Comparison(rows=rows, reference=source, diagnostics=found))
