"""Gives one fit the outcomes that only the plain pass can show, by making it a batch of one.

The optimiser of a single fit follows a parameter to infinity for as long as the function falls,
and far out the fall may be only rounding. The repairs then see a flat or a rough direction. So a
result that is in such doubt is looked at again, from nearer the start, by the search of a batch.
That stops where the function levels off, and looks for a way off a bound.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._batch.assembly import Assembly
from jaxcov._covariance.methods.gauss_newton import NAME
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.base import Diagnostics
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._evaluation.evaluator import Budget, Evaluator, OutOfCalls
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import Array
from jaxcov._plain.certificate import METHODS, Line, Plan
from jaxcov._plain.rounds import Fits, Squares
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import LEVEL_RANGE, MANY_PARAMETERS, NO_PART, REACH

_DOUBTS = {"not_converged", "not_minimum", "singular"}
# With one of those, these codes say that the function's value may be only rounding error.
_ROUNDING = {"noisy", "nonsmooth", "inaccurate"}
# Another search may take so many calls times n^2. With fewer parameters, n is the least size.
_CALLS_PER_ELEMENT, _LEAST_SIZE = 128, 8
# Multiples of an estimate that an ordinary error seldom reaches: after a long way, and after any.
_LARGE, _VAST = 30, 1e3


def plan_for(method: Method) -> Plan:
    """A method that the plain pass lacks still has it to find the minimum."""
    return Plan.of(method.name, method.accuracy.rtol if method.accuracy.requested else None)


def remeasure(result: Covariance, problem: Problem, method: Method, budget: Budget) -> Covariance:
    """Replace the result at a given point, if the function has levelled off there."""
    if not _is_in_doubt(result, problem, budget):
        return result
    with open_evaluator(problem, budget) as evaluator:
        fits = Fits(evaluator, plan_for(method))
        fits.settle(fits.usable)
        if fits.is_level[0]:
            return _assemble(fits, method, result)
    return replace(result, n_evals=budget.spent)


def reconsider(
    result: Covariance,
    problem: Problem,
    method: Method,
    budget: Budget,
    fit_again: Callable[[Problem], Covariance],
    squares: Squares | None = None,
) -> Covariance:
    """Replace the result of a search from the problem's origin, if another search does better.

    `fit_again` gives the result from a better start, unless the function has levelled off there.
    """
    if not _is_in_doubt(result, problem, budget):
        return result
    with contextlib.suppress(OutOfCalls):
        with open_evaluator(problem, budget) as evaluator:
            fits = _search_again(result, evaluator, method, squares)
            if fits is not None and fits.is_level[0]:
                return _assemble(fits, method, result)
        if fits is not None:
            return fit_again(problem.moved_to(fits.origins))
    return replace(result, n_evals=budget.spent)


def _is_in_doubt(result: Covariance, problem: Problem, budget: Budget) -> bool:
    if problem.origin.shape[1] > MANY_PARAMETERS or budget.exhausted:
        return False
    codes, lacks_errors = serious_codes(result.diagnostics), not np.isfinite(result.stderr).all()
    is_doubted = bool(codes & _DOUBTS) or (lacks_errors and bool(codes - {"at_bound"}))
    return is_doubted or bool(has_vast_error(result, problem.params[0]).any())


def has_vast_error(result: Covariance, start: Array) -> Array:
    """The errors that may be those of a plateau. Gauss-Newton's curvature shows no other sign."""
    size, has_run = np.abs(result.params), np.abs(result.params - start) > REACH + np.abs(start)
    is_vast = result.stderr > np.where(has_run, _LARGE, _VAST) * size
    return np.asarray(is_vast & (size > 1) & np.isfinite(result.stderr))


def serious_codes(diagnostics: Diagnostics) -> set[str]:
    return {d.code for d in diagnostics if d.serious}


def _search_again(
    result: Covariance, evaluator: Evaluator, method: Method, squares: Squares | None
) -> Fits | None:
    """Search from the result's point with its runaways pulled back, and if need be from the start.

    Returns None if the result is as good as what that finds.
    """
    problem, codes = evaluator.problem, serious_codes(result.diagnostics)
    start, end = problem.origin[0], problem.chart.coordinates(result.params)
    end = np.clip(end, problem.lower, problem.upper).reshape(-1)
    is_known = np.isfinite(result.stderr) & ~has_vast_error(result, problem.params[0])
    may_be_rounding = bool(codes & _ROUNDING)
    reach = np.where(is_known[problem.free] & (not may_be_rounding), np.inf, REACH + np.abs(start))
    pulled = np.clip(end, start - reach, start + reach)
    has_run = pulled != end
    is_lost = has_run.any() or "not_converged" in codes

    def excess(fits: Fits) -> float:
        """Over the result's value, in log-likelihood."""
        value = float(fits.found.details.value[0] - fits.factors[0] * result.value)
        return value if fits.is_settled[0] else np.inf

    tried = []
    for origin in (pulled, start)[: 1 + is_lost]:
        tried.append(fits := Fits(evaluator, plan_for(method), squares))
        fits.origins[0] = origin
        fits.cap = evaluator.budget.spent + _CALLS_PER_ELEMENT * max(len(origin), _LEAST_SIZE) ** 2
        fits.minimise(fits.usable, fits.tolerance)
        if excess(fits) <= LEVEL_RANGE:
            break
    best = min(tried, key=excess)
    if not best.is_settled[0]:
        return None
    if (best.is_level[0] and excess(best) <= LEVEL_RANGE) or excess(best) < -LEVEL_RANGE:
        return best
    # The result is lower. That is rounding if it lies further along a way that has levelled off.
    is_beyond = (end - best.origins[0]) * (best.origins[0] - start) > 0
    columns = best.found.columns[0]
    stderr = np.linalg.norm(columns * ~best.found.has(Line.LEVEL | Line.FLAT), axis=1)
    is_level = np.abs(columns * best.found.has(Line.LEVEL)).max(axis=1) > NO_PART * stderr
    is_past_level = (is_level & has_run & is_beyond).any()
    return best if is_past_level or (has_run.any() and may_be_rounding) else None


def _assemble(fits: Fits, method: Method, old: Covariance) -> Covariance:
    name = method.name if method.name in (*METHODS, NAME) else "adaptive"
    result: Covariance = Assembly(fits, name).result()[0]
    return result if fits.squares is not None else replace(result, df_resid=old.df_resid)
