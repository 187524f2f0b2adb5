"""The public function `profile`."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxcov._differences.base_point import BasePoint
from jaxcov._evaluators.memory import require_matrices
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._fronts import Profile, published
from jaxcov._inference.profile_findings import profile_diagnostics
from jaxcov._inference.profiling import interval
from jaxcov._methods.method import Method
from jaxcov._optimisation.minimum import refine
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._problem.options import Options, call_cap, probability
from jaxcov._problem.problem import make_problem
from jaxcov._problem.selection import positions
from jaxcov._results.estimates import normal_half_width
from jaxcov._results.profile import Curve, ProfileRecord

_NEAR_ENOUGH = 1e-3  # standard errors from the minimum, which shifts a deviance by 1e-6


def profile(
    fun: Callable[..., Any],
    params: Any,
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
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        evaluator.cap = cap
        method = Method.of("adaptive", 1e-6, None)
        minimum = refine(BasePoint.of(evaluator), method, _NEAR_ENOUGH)
        base = minimum.base
        wald = minimum_result(minimum, method)
        sides = [interval(minimum, i, target) for i in chosen]
        fall = float(evaluator.value[0] - base.value[0])
    names = tuple(problem.names[i] for i in chosen)
    lower, upper = zip(*sides)
    return published(
        Profile,
        ProfileRecord(
            lower=np.array([side.limit for side in lower]),
            upper=np.array([side.limit for side in upper]),
            lower_status=tuple(side.status for side in lower),
            upper_status=tuple(side.status for side in upper),
            curves=tuple(Curve(*np.array(sorted((a.curve | b.curve).items())).T) for a, b in sides),
            level=float(level),
            params=wald.params[chosen],
            stderr=wald.stderr[chosen],
            names=names,
            n_evals=int(evaluator.n_evals[0]),
            diagnostics=profile_diagnostics(sides, names, wald, fall, minimum),
        ),
    )
