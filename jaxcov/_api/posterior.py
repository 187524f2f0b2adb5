"""The public function `posterior`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np

from jaxcov._api.arguments import FittedObject, Function, PyTree, share_options
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_at
from jaxcov._covariance.result.base import list_names, warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.memory import host_budget, require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import locate_edges
from jaxcov._posterior import schemes
from jaxcov._posterior.modes import Start, find_modes
from jaxcov._posterior.moments import USUAL_DRAWS
from jaxcov._posterior.result import Posterior
from jaxcov._problem.options import Options, one_of, probability, whole_number
from jaxcov._problem.problem import Problem, make_problem
from jaxcov._problem.trees import flatten

_SCHEMES = {"adaptive": schemes.sample_adaptively, "baker": schemes.sample_as_baker}


@share_options(Options)
def posterior(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    draws: int | None = None,
    rtol: float | None = None,
    seed: int | None = 0,
    method: Literal["adaptive", "baker"] = "adaptive",
    covariance: Covariance | None = None,
    starts: Sequence[PyTree] | None = None,
    **options: Unpack[Options],
) -> Posterior:
    """Compute the posterior mean and covariance, by importance sampling around the mode.

    Here `fun` is minus the log-posterior. If it is minus a log-likelihood, the prior is flat.

    Args:
        {fun}
        params: The mode, or a point in the bulk if there is none, in any of the structures that
            `covariance` takes.
        {args}
        draws: The evaluations in the final estimate, apart from those that fit the proposal. By
            default 32,768, and twice that if the answer is rough or the verdict marginal.
        rtol: If given, sampling goes on until the Monte Carlo error of every mean and deviation
            is below this part of a deviation. `draws` is then the cap, 4,194,304 by default.
        seed: The same seed gives the same result. None gives a new one each time.
        method: `"adaptive"` fits the proposal's centre, scale, skew and tails, and follows
            funnels and curved ridges. `"baker"` is the scheme of Baker's paper.
        covariance: An earlier `Covariance` of this function, which saves measuring it again.
        starts: Further points, each in the structure of `params`. They and `params` are each
            taken to a mode, and the modes are sampled as one mixture.
        {options}

    Returns:
        A `Posterior`, with `mean`, `cov`, their Monte Carlo errors, the evidence and the draws.

    {shared_sections}

    Notes:
        The whole range of a parameter with two bounds is searched for further modes. Any other
        mode far from `params` can go unseen, with no warning, unless one of `starts` leads to it.

    Examples:
        A Poisson mean from 24 events, whose posterior has mean 25 and deviation 5:

        >>> import jaxcov, numpy as np
        >>> result = jaxcov.posterior(lambda m: m - 24 * np.log(m), 24.0, draws=4096)
        >>> result.mean.round(1), result.stderr.round(1)
        (array([25.]), array([5.]))
    """
    scheme = _SCHEMES[one_of(method, _SCHEMES, "method")]
    rtol = None if rtol is None else probability(rtol, "rtol")
    if draws is not None:
        draws = cap = whole_number(draws, "draws", schemes.MIN_DRAWS)
    else:
        draws, cap = USUAL_DRAWS if rtol is None else schemes.MAX_DRAWS, schemes.MAX_DRAWS
    generator = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))
    problem = make_problem(fun, params, args, options)
    require_matrices(problem)
    if covariance is not None:
        _check_covariance(covariance, problem)
    origins = _start_coordinates(starts, problem)
    if origins and method == "baker":
        raise ValueError('method="baker" samples around one mode; use the default with starts')
    if draws < (least := schemes.MIN_DRAWS * (len(origins) + 1)):
        raise ValueError(f"draws must be at least {least} with so many starts, not {draws}")
    # Kept draws are held twice while their blocks are joined.
    max_kept = host_budget(problem) // (16 * (len(problem.names) + 1))
    with open_evaluator(problem) as evaluator:
        base = BasePoint.of(evaluator)
        modes, lost = find_modes(base, [base.origin[0], *origins] if origins else [])
        if not modes:
            adaptive = Method.of("adaptive", None, None)
            modes = [Start(base, covariance or covariance_at(base, adaptive, locate_edges))]
        sample = scheme(modes, schemes.Plan(draws, cap, rtol, max_kept, generator))
        result = schemes.report_posterior(sample, lost, method, rtol)
    return warn_if_not_ok(result)


def _start_coordinates(starts: Any, problem: Problem) -> list[Array]:
    """Each start in the problem's coordinates. Fixed parameters keep their values in `params`."""
    if starts is None:
        return []
    if not isinstance(starts, list | tuple) and not getattr(starts, "ndim", 0):
        raise TypeError(
            f"starts must be a list of points, each in the structure of params, "
            f"not {type(starts).__name__}"
        )
    names = flatten(problem.provenance.layout.unflatten(problem.params[0]))[2]
    coordinates = []
    for i, start in enumerate(starts):
        values, _, own = flatten(start, name := f"starts[{i}]")
        if own != names:
            raise ValueError(
                f"starts is a list of points in the structure of params, but {name} has "
                f"{list_names(own)} where params has {list_names(names)}"
            )
        coordinates.append(problem.start_coordinates(values[0], name))
    return coordinates


def _check_covariance(covariance: object, problem: Problem) -> None:
    if not isinstance(covariance, Covariance) or isinstance(covariance, CovarianceBatch):
        raise TypeError(
            f"covariance must be a result of jaxcov.covariance or jaxcov.fit, "
            f"not {type(covariance).__name__}"
        )
    same_free = np.array_equal(np.flatnonzero(covariance.stderr != 0), problem.chart.movable)
    if not same_free or len(covariance.names) != len(problem.names):
        raise ValueError("covariance is for other parameters, or has others fixed")
