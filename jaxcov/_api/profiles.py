"""The public functions for profile likelihoods: intervals and joint regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jaxcov._api.arguments import FittedObject, Function, PyTree, share_options
from jaxcov._batch.routes import open_batch
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import in_best_chart, require_memory
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.estimates import half_width, joint_radius
from jaxcov._evaluation.evaluator import Budget, Evaluator
from jaxcov._evaluation.memory import matrices_fit
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile import batch
from jaxcov._inference.profile.contours import Outline, find_outline
from jaxcov._inference.profile.intervals import (
    METHOD,
    Centre,
    diagnose_profile,
    find_centre,
    find_interval,
    findings_of,
)
from jaxcov._inference.profile.line import Side
from jaxcov._inference.results import Contour, Curve, Profile
from jaxcov._problem.options import Options, Selection, call_cap, positions, probability, read_which
from jaxcov._problem.problem import Problem, make_problem


@share_options(Options)
def profile(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    level: float = 0.95,
    which: Selection | None = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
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
        {options}

    Returns:
        A `Profile`, with the limits `lower` and `upper` and the status of each.

    {shared_sections}

    Notes:
        `params` is refined first, since the deviance is measured from the minimum's value.

    Examples:
        A Poisson mean, from three events:

        >>> import jaxcov, numpy as np
        >>> limits = jaxcov.profile(lambda mean: mean - 3 * np.log(mean), 3.0)
        >>> limits.lower.round(2), limits.upper.round(2)
        (array([0.75]), array([7.78]))
    """
    level, cap = probability(level, "level"), call_cap(max_evals)
    problem = make_problem(fun, params, args, options)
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
    findings = dict(zip(names, map(findings_of, sides)))
    lower, upper = zip(*sides)
    record = Profile(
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
    )
    return warn_if_not_ok(record)


@share_options(Options)
def contour(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    which: Selection,
    level: float = 0.95,
    max_evals: int | None = None,
    **options: Unpack[Options],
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
        {options}

    Returns:
        A `Contour`, whose `points` run anticlockwise round the region.

    {shared_sections}

    Notes:
        The level curve is followed until it closes, so a thin, bent region is found whole. Its
        extent is checked against the profile limits at the same deviance.

    Examples:
        >>> import jaxcov, numpy as np
        >>> region = jaxcov.contour(lambda x: np.sum(np.asarray(x) ** 2) / 2, [0, 0], which=[0, 1])
        >>> np.unique(np.hypot(*region.points.T).round(2))
        array([2.45])
    """
    level, cap = probability(level, "level"), call_cap(max_evals)
    problem = make_problem(fun, params, args, options)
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


@share_options(Options, batch=True)
def profile_batch(
    fun: Function,
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    which: Selection,
    level: float = 0.95,
    in_axes: int | Sequence[Any] | None = 0,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> Profile:
    """Compute profile-likelihood intervals for every fit of a batch.

    Args:
        {fun}
        params: The minima, with a leading axis of fits. They are refined first, so any `start`
            of `fit_batch` will do.
        {args}
        which: The parameters wanted, as indices, names or a mask.
        level: The coverage. 0.6827 gives limits at one standard error.
        {in_axes}
        {max_evals}
        {options}

    Returns:
        A `Profile` with a leading axis of fits on `lower`, `upper`, their statuses and `ok`.
        Indexing gives the result of one fit, or a smaller batch.

    {shared_sections}

    Notes:
        The refits of all fits run together, by the search of `fit_batch`. At most 32 fits whose
        limits that leaves unsettled are followed one at a time, as by `profile`. Any others have
        the status `"failed"`.

    Examples:
        Poisson means, from no event and from three:

        >>> import jaxcov, numpy as np
        >>> def nll(mean, events):
        ...     return mean - events * np.log(mean + 1e-300)
        >>> events = np.array([0.0, 3.0])
        >>> limits = jaxcov.profile_batch(nll, events, (events,), which=0, bounds=(0, None))
        >>> limits.upper[:, 0].round(2), limits.lower_status[:, 0].tolist()
        (array([1.92, 7.78]), ['bound', 'found'])
    """
    level, cap = probability(level, "level"), call_cap(max_evals)
    problem = make_problem(fun, params, args, options, batched=True, in_axes=in_axes, as_start=True)
    chosen = read_which(which, problem.names)
    method = Method.of("adaptive", None, None)  # that of `fit_batch`, whose blocks then serve
    with open_batch(problem, method, cap, "params") as fits:
        result = batch.profile_batch(fits, chosen, level, half_width(level))
    return warn_if_not_ok(result)
