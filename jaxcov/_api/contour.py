"""The public function `contour`."""

import math
from typing import Any, Unpack

import numpy as np

from jaxcov._covariance.pipeline import require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile.centre import METHOD, find_centre
from jaxcov._inference.profile.contours import find_outline
from jaxcov._inference.profile.diagnosis import diagnose_profile
from jaxcov._inference.profile.results import Contour
from jaxcov._problem.options import Options, call_cap, probability
from jaxcov._problem.problem import Problem, make_problem
from jaxcov._problem.selection import positions


def contour(
    fun: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    which: Any,
    level: float = 0.95,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> Contour:
    """The joint profile-likelihood region of two parameters, with the others refitted.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood.
            Or a fitted statsmodels result or `Minuit`, with no `params` or `args`.
        params: The minimum. It is refined first, since the region is measured from its value.
        args: Further arguments of `fun`.
        which: The two parameters, by index or name.
        level: The joint coverage, from a chi-square with two degrees of freedom.
        max_evals: The most calls to make. At the cap, the points found so far come back.
        **options: As for `covariance`.
    """
    target = math.sqrt(-2 * math.log1p(-probability(level, "level")))
    cap = call_cap(max_evals)
    problem = make_problem(fun, params, args, options)
    chosen = _checked_pair(which, problem)
    require_memory(problem, METHOD)
    with Budget(problem, cap) as budget, open_evaluator(problem, budget) as evaluator:
        centre = find_centre(evaluator)
        points, findings = find_outline(centre, chosen, target)
    names = tuple(problem.names[i] for i in chosen)
    record = Contour(
        points=points,
        level=float(level),
        params=centre.wald.params[chosen],
        cov=centre.wald._spread.rows(np.array(chosen)).cov,
        names=names,
        n_evals=budget.spent,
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
