"""The public function `profile`."""

from typing import Any, Unpack

import numpy as np

from jaxcov._covariance.pipeline import require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.estimates import normal_half_width
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.memory import matrices_fit
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile.centre import METHOD, find_centre
from jaxcov._inference.profile.diagnosis import diagnose_profile
from jaxcov._inference.profile.intervals import find_interval
from jaxcov._inference.profile.results import Curve, Profile
from jaxcov._problem.options import Options, call_cap, probability
from jaxcov._problem.problem import make_problem
from jaxcov._problem.selection import positions


def profile(
    fun: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    level: float = 0.95,
    which: Any = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> Profile:
    """Profile-likelihood intervals, as MINOS gives them.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood.
            Or a fitted statsmodels result or `Minuit`, with no `params` or `args`.
        params: The minimum. It is refined first, since the intervals are measured from its value.
        args: Further arguments of `fun`.
        level: The coverage; 0.6827 gives one-sigma limits.
        which: Indices or names of the parameters wanted; all by default.
        max_evals: The most calls to make. A limit that was not reached by then has failed.
        **options: As for `covariance`.
    """
    target = normal_half_width(probability(level, "level"))
    cap = call_cap(max_evals)
    problem = make_problem(fun, params, args, options)
    chosen = (
        list(range(len(problem.names)))
        if which is None
        else positions(which, problem.names, "which")
    )
    if not chosen:
        raise ValueError("which is empty: name at least one parameter")
    require_memory(problem, METHOD)
    if which is None and not matrices_fit(problem):
        raise ValueError(
            f"each of {len(chosen):,} parameters would need refits of the whole model. Name the "
            "few that you want with which=."
        )
    with Budget(problem, cap) as budget, open_evaluator(problem, budget) as evaluator:
        centre = find_centre(evaluator)
        sides = [find_interval(centre, i, target) for i in chosen]
    names = tuple(problem.names[i] for i in chosen)
    findings = {name: a.findings | b.findings for name, (a, b) in zip(names, sides)}
    lower, upper = zip(*sides)
    return warn_if_not_ok(
        Profile(
            lower=np.array([side.limit for side in lower]),
            upper=np.array([side.limit for side in upper]),
            lower_status=tuple(side.status for side in lower),
            upper_status=tuple(side.status for side in upper),
            curves=tuple(Curve(*np.array(sorted((a.curve | b.curve).items())).T) for a, b in sides),
            level=float(level),
            params=centre.wald.params[chosen],
            stderr=centre.wald.stderr[chosen],
            names=names,
            n_evals=budget.spent,
            diagnostics=diagnose_profile(findings, "interval", centre),
        ),
    )
