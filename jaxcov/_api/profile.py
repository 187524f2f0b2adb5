"""The public function `profile`."""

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
from jaxcov._covariance.result.estimates import half_width
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import matrices_fit
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile.intervals import (
    METHOD,
    Centre,
    Side,
    diagnose_profile,
    find_centre,
    find_interval,
)
from jaxcov._inference.profile.results import Curve, Profile
from jaxcov._problem.options import call_cap, probability, read_which
from jaxcov._problem.problem import make_problem


@share_docs
def profile(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    level: float = 0.95,
    which: Selection | None = None,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Profile:
    """Compute profile-likelihood intervals, as MINOS does.

    Each parameter is moved, with all the others refitted, until the deviance has risen by the
    chi-square quantile of `level`. Such an interval need not be symmetric. For a statsmodels fit
    that uses Student's t, the quantile is the square of that t's.

    Args:
        {fun}
        {params}
        {args}
        level: The coverage. 0.6827 gives limits at one standard error.
        which: The parameters wanted, as indices, names or a mask. The default is all, except
            in a model too large for dense matrices, which needs a choice.
        {max_evals}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Profile`, with the limits `lower` and `upper` and the status of each.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        `params` is refined first, since the deviance is measured from the minimum's value.

    Examples:
        A Poisson mean, from three events:

        >>> import jaxcov, numpy as np
        >>> limits = jaxcov.profile(lambda mean: mean - 3 * np.log(mean), 3.0)
        >>> limits.lower.round(2), limits.upper.round(2)
        (array([0.75]), array([7.78]))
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
    target = float(half_width(level, df_resid))
    chosen = read_which(range(len(problem.names)) if which is None else which, problem.names)
    require_memory(problem, METHOD)
    if which is None and not matrices_fit(problem):
        raise ValueError(
            f"each of {len(chosen):,} parameters would need refits of the whole model. Name the "
            "few that you want with which=."
        )

    def find_intervals(evaluator: Evaluator) -> tuple[Centre, list[list[Side]]]:
        centre = find_centre(evaluator)
        return centre, [find_interval(centre, i, target) for i in chosen]

    with Budget(problem, cap) as budget, open_evaluator(problem, budget) as evaluator:
        centre, sides = in_best_chart(evaluator, METHOD, find_intervals)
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
            errordef=0.5 / problem.scale,
            df_resid=df_resid,
            diagnostics=diagnose_profile(findings, "interval", centre),
        ),
    )
