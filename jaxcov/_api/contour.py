"""The public function `contour`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np

from jaxcov._api.arguments import (
    Bounds,
    Constraints,
    FittedObject,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    gather_options,
    share_docs,
)
from jaxcov._covariance.pipeline import in_best_chart, require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.estimates import joint_radius
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile.contours import Outline, find_outline
from jaxcov._inference.profile.intervals import METHOD, Centre, diagnose_profile, find_centre
from jaxcov._inference.profile.results import Contour
from jaxcov._problem.options import call_cap, positions, probability
from jaxcov._problem.problem import Problem, make_problem


@share_docs
def contour(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    which: Selection,
    level: float = 0.95,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Contour:
    """Trace the joint profile-likelihood region of two parameters, with the others refitted.

    Args:
        {fun}
        {params}
        {args}
        which: The two parameters, by index or name.
        level: The joint coverage, from a chi-square with two degrees of freedom; or from F, for a
            statsmodels fit that uses Student's t.
        {max_evals}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Contour`, whose `points` run anticlockwise round the region.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        The level curve is followed until it closes, so a thin, bent region is found whole. Its
        extent is checked against the profile limits at the same deviance.

    Examples:
        >>> import jaxcov, numpy as np
        >>> region = jaxcov.contour(lambda x: np.sum(np.asarray(x) ** 2) / 2, [0, 0], which=[0, 1])
        >>> np.unique(np.hypot(*region.points.T).round(2))
        array([2.45])
    """
    given = gather_options(
        options,
        bounds=bounds,
        constraints=constraints,
        fixed=fixed,
        names=names,
        errordef=errordef,
        terms=terms,
    )
    level, cap = probability(level, "level"), call_cap(max_evals)
    problem = make_problem(fun, params, args, given)
    df_resid = problem.provenance.student_degrees(problem.chart)
    target = joint_radius(level, df_resid)
    chosen = _checked_pair(which, problem)
    require_memory(problem, METHOD)

    def find_region(evaluator: Evaluator) -> tuple[Centre, Outline]:
        centre = find_centre(evaluator)
        return centre, find_outline(centre, chosen, target)

    with Budget(problem, cap) as budget, open_evaluator(problem, budget) as evaluator:
        centre, (points, findings) = in_best_chart(evaluator, METHOD, find_region)
    names = tuple(problem.names[i] for i in chosen)
    record = Contour(
        points=points,
        level=float(level),
        params=centre.wald.params[chosen],
        cov=centre.wald._factored.rows(np.array(chosen)).cov,
        names=names,
        n_evals=budget.spent,
        errordef=0.5 / problem.scale,
        df_resid=df_resid,
        diagnostics=diagnose_profile(dict.fromkeys(names, findings), "region", centre),
    )
    return warn_if_not_ok(record)


def _checked_pair(which: Any, problem: Problem) -> list[int]:
    chosen = positions(which, problem.names, "which")
    if len(chosen) != 2:
        raise ValueError(f"which must name two different parameters, not {len(chosen)}")
    if np.linalg.matrix_rank(problem.chart.rows(chosen)) < 2:
        first, second = (problem.names[i] for i in chosen)
        raise ValueError(
            f"{first} and {second} have no joint region: one is fixed, or the constraints tie "
            "them together. Use jaxcov.profile."
        )
    return chosen
