"""The public function `profile_batch`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from jaxcov._api.arguments import (
    Bounds,
    Constraints,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    gather_options,
    share_docs,
)
from jaxcov._batch.routes import open_batch
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.estimates import half_width
from jaxcov._inference.profile import batch
from jaxcov._inference.profile.results import Profile
from jaxcov._problem.options import call_cap, probability, read_which
from jaxcov._problem.problem import make_problem


@share_docs
def profile_batch(
    fun: Function,
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    which: Selection,
    level: float = 0.95,
    in_axes: int | Sequence[Any] | None = 0,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Profile:
    """Compute profile-likelihood intervals for every fit of a batch.

    Args:
        {batch_fun}
        params: The minima, with a leading axis of fits. They are refined first, so any `start`
            of `fit_batch` will do.
        {args}
        which: The parameters wanted, as indices, names or a mask.
        level: The coverage. 0.6827 gives limits at one standard error.
        {in_axes}
        {batch_max_evals}
        {batch_bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Profile` with a leading axis of fits on `lower`, `upper`, their statuses and `ok`.
        Indexing gives the result of one fit, or a smaller batch.

    Other Parameters:
        {resources}

    Raises:
        {batch_raises}

    Warns:
        {warns}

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
    problem = make_problem(fun, params, args, given, batched=True, in_axes=in_axes, as_start=True)
    chosen = read_which(which, problem.names)
    method = Method.of("adaptive", None, None)  # that of `fit_batch`, whose blocks then serve
    with open_batch(problem, method, cap, "params") as fits:
        result = batch.profile_batch(fits, chosen, level, half_width(level))
    return warn_if_not_ok(result)
