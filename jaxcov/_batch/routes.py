"""Settles many fits of one model, each by the cheapest route that can answer for it.

    the plain pass -> the repairs, for many fits together -> one fit at a time

The plain pass runs in compiled blocks if the batch repays a compilation. The last route is for the
fits that need something of their own: the coordinates of a corner, or the optimiser of `fit`. It
costs a thousand times the first, so only a few may take it. A model that is too large for the
other routes is the exception, since there the fit itself is what takes the time.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxcov._batch.assembly import Assembly
from jaxcov._batch.single import has_vast_error, plan_for, reconsider, remeasure, serious_codes
from jaxcov._covariance.methods.gauss_newton import NAME, weighted_squares
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_at, solve
from jaxcov._covariance.report import report_batch
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance, SparseCovariance
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.evaluator import Budget, Evaluator, OutOfCalls
from jaxcov._evaluation.memory import format_bytes, host_budget, host_memory, require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import locate_edges
from jaxcov._optimisation.least_squares import regression
from jaxcov._optimisation.minimum import fit_from
from jaxcov._plain.certificate import METHODS, Line
from jaxcov._plain.rounds import Fits, Squares
from jaxcov._problem.chart import find_nearly_active
from jaxcov._problem.problem import FlatFunction, Problem, with_new_chart
from jaxcov._problem.trees import IMAGE_RECIPE, leaves_of
from jaxcov._thresholds import MANY_PARAMETERS, STALLED

MAX_ALONE = 32  # fits of a batch that are finished one at a time

_ENOUGH = 1e-5  # unless the user asks, the repairs are not worth their time for a bound below this
_MAX_NEWTON_STEPS = 2  # with the repairs' Hessian, for a fit that is all but at its minimum
_HOST_NUMBERS = 28, 800  # alive at the peak of a fit on the host: n^2 and n times these
_MAX_HOST_BYTES = 2**28  # of the fits that go through the repairs together; more is no faster
_RESULT_NUMBERS = 3, 40  # of a fit's result while it is put together: n^2 and n times these
_UNFINISHED = {"not_converged", "not_minimum"}  # at the end of a search, these say that it failed
_DOUBTS = _UNFINISHED | {"singular", "nonsmooth"}  # at a given point, these may be due to a runaway


def run_batch(
    problem: Problem, method: Method, cap: float, argument: str, squares: Squares | None = None
) -> CovarianceBatch:
    """The result of every fit: at its point if `argument` is "params", or else at its minimum."""
    with open_batch(problem, method, cap, argument, squares) as batch:
        if argument == "params":
            batch.measure(batch.fits.usable)
        else:
            batch.minimise(batch.fits.usable)
        return batch.assembly.result()


@contextlib.contextmanager
def open_batch(
    problem: Problem, method: Method, cap: float, argument: str, squares: Squares | None = None
) -> Iterator["Batch"]:
    """A batch of which no fit is settled yet. `argument` is the public name of its points."""
    _require_memory(problem)
    with Budget(problem) as budget, contextlib.ExitStack() as stack:
        with _explain_shapes(problem, argument):
            evaluator = stack.enter_context(open_evaluator(problem, budget, finite=False))
        budget.cap = cap  # however low it is, every fit has its first value
        batch = Batch(evaluator, method, squares)
        if not batch.fits.usable.size:
            raise ValueError(
                f"{problem.call.label} is not finite at {argument} for any of the fits; check the "
                "data that they share for NaN, and that the point lies inside the function's domain"
            )
        yield batch


def _require_memory(problem: Problem) -> None:
    """Refuse a batch if one fit exceeds `max_memory`, or all the results the machine's memory."""
    require_matrices(problem.single_fit(0))
    n_fits, size = problem.params.shape
    if (needed := n_fits * _bytes(_RESULT_NUMBERS, size)) > host_memory():
        raise ValueError(
            f"the results of {n_fits:,} fits of {size:,} parameters need about "
            f"{format_bytes(needed)} of memory, but this machine has "
            f"{format_bytes(host_memory())}. Split the batch."
        )


def _bytes(numbers: tuple[int, int], size: int) -> int:
    return 8 * (numbers[0] * size**2 + numbers[1] * size)


@contextlib.contextmanager
def _explain_shapes(problem: Problem, argument: str) -> Iterator[None]:
    """If the function fails on arrays that may have two axes of fits, say how they were read."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        own = [leaf for leaf, flag in zip(leaves_of(problem.args), problem.per_fit or ()) if flag]
        shapes = [np.shape(leaf)[1:] for leaf in own[1:]]
        has_two_axes = any(len(shape) > 1 for shape in (*problem.provenance.layout.shapes, *shapes))
        if not (has_two_axes and re.search("shape|dimension|scalar|unpack|axis", str(error))):
            raise
        raise ValueError(
            f"{problem.call.label} failed ({type(error).__name__}: {error}). The batch was read as "
            f"{len(problem.params):,} fits, each with {argument} of shape "
            f"{', '.join(map(str, problem.provenance.layout.shapes))} and data of shape "
            f"{', '.join(map(str, shapes))}. Only one axis is taken for the fits. {IMAGE_RECIPE}"
        ) from error


class Batch:
    """Sends each fit of an evaluator down its route. What is settled gathers in `assembly`."""

    def __init__(self, evaluator: Evaluator, method: Method, squares: Squares | None) -> None:
        self.evaluator, self.problem, self.method = evaluator, evaluator.problem, method
        self.fits = Fits(evaluator, plan_for(method), squares)
        self.assembly = Assembly(self.fits, method.name)

    def measure(self, fits: Array) -> None:
        """Settle these fits at their given points."""
        has_plain_pass = self.method.name in METHODS
        if has_plain_pass and self.fits.compiles_pass(len(fits)):
            self.fits.settle(fits)
            fits = self._reopen_rough(fits)
        if self._gains_from_terms():
            self._finish_alone(fits, self._measure_alone, len(fits))
            return
        corners, flagged = self._repair(fits, tolerance=None)
        # Only the plain pass can tell that a function has levelled off.
        is_untried = has_plain_pass and not self.fits.has_compiled
        if is_untried and flagged.size and self.fits.origins.shape[1] <= MANY_PARAMETERS:
            self.fits.settle(flagged)
            self.fits.is_settled = self.fits.is_level
        self._finish_alone(corners[~self.fits.is_settled[corners]], self._measure_alone, MAX_ALONE)

    def minimise(self, fits: Array) -> None:
        """Settle these fits at their minima."""
        tolerance, is_compiled = self.fits.tolerance, self.fits.compiles_search(len(fits))
        if not (self.fits.is_small or is_compiled):
            self._finish_alone(fits, self._fit_alone, len(fits))
            return
        self.fits.minimise(fits, tolerance)
        left = self._finish_together(fits, tolerance)
        # Autodiff may have misled the search, as by a NaN in a branch that is not taken.
        if len(left) > MAX_ALONE and is_compiled and self.fits.can_differentiate:
            self.fits.minimise(left, tolerance, use_autodiff=False)
            left = self._finish_together(left, tolerance)
        self._finish_alone(left, self._fit_alone, MAX_ALONE)

    def _finish_together(self, fits: Array, tolerance: float) -> Array:
        """Repair what the plain pass has left. Returns the fits that need their own search."""
        if self.method.name not in (*METHODS, NAME):
            self.fits.is_settled = self.fits.is_level
        fits = self._reopen_rough(fits)
        return fits if self._gains_from_terms() else np.union1d(*self._repair(fits, tolerance))

    def _reopen_rough(self, fits: Array) -> Array:
        """The fits that are not settled, or whose bound the repairs would better."""
        found, enough, final = self.fits.found, self.fits.plan.rtol, Line.LEVEL | Line.FLAT
        is_open = ~self._has_fixed(fits) & (self.fits.squares is None)
        if enough is None:  # on an edge or in noise they would do no better
            enough, final = _ENOUGH, final | Line.ON_EDGE
            is_open &= found.details.is_quiet[fits]
        is_open &= ~found.has(final)[fits].any(axis=1)
        is_rough = found.stderr_rel_error.max(axis=1)[fits] > enough
        self.fits.is_settled[fits[is_open & is_rough]] = False
        return fits[~self.fits.is_settled[fits]]

    def _has_fixed(self, fits: Array) -> Array:
        """Whether each has a coordinate that is held by its own bounds alone."""
        domain = self.problem.domain.of_fits(fits)
        return np.broadcast_to((domain.lower == domain.upper).any(axis=-1), len(fits))

    def _gains_from_terms(self) -> bool:
        """Whether the function is a sparse sum, whose repairs are made one fit at a time."""
        if self.fits.origins.shape[1] < MIN_PARAMETERS or not self.method.spec.can_be_sparse:
            return False
        if self.fits.squares is None and self.fits.device is not None:
            return self.fits.device.terms is not None
        fun = self.problem.fun
        return self.evaluator.engine.program is not None or (
            isinstance(fun, FlatFunction) and fun.summed
        )

    def _repair(self, fits: Array, tolerance: float | None) -> tuple[Array, Array]:
        """Take these fits through the repairs together, which diagnose them.

        Returns:
            Those that need coordinates of their own, and those that are not at a minimum. With a
            `tolerance`, that is how near it they must be.
        """
        is_corner, is_short = np.zeros((2, len(self.fits.origins)), dtype=bool)
        is_corner[fits] = self._has_fixed(fits)
        if (domain := self.problem.domain).slanted:
            for fit, x in zip(fits, self.fits.origins[fits]):
                is_corner[fit] |= find_nearly_active(domain.normals, domain.offsets, x).size > 0
        fits, doubts = fits[~is_corner[fits]], _DOUBTS if tolerance is None else _UNFINISHED
        room = min(host_budget(self.problem), _MAX_HOST_BYTES)
        width = max(room // _bytes(_HOST_NUMBERS, self.fits.origins.shape[1]), 1)
        queue = [(fits[start : start + width], 0) for start in range(0, len(fits), width)]
        with contextlib.suppress(OutOfCalls), self._open_scalar(fits) as evaluator:
            for block, n_steps in queue:  # which grows on the way
                if not (block := block[~evaluator.budget.is_exhausted[block]]).size:
                    continue
                try:
                    base, solution, result = self._solve_together(evaluator, block)
                except OutOfCalls:  # for some of them
                    queue.append((block, n_steps))
                    continue
                self.assembly.add_together(block, result, solution.findings.noise.floor)
                is_corner[block] = _may_be_in_corner(base, solution)
                is_short[block] = [bool(serious_codes(own) & doubts) for own in result.diagnostics]
                if tolerance is None:
                    continue
                step, distance = solution.factorisation.newton_step(solution.findings.open_side)
                is_short[block] |= result.ok & self._may_be_far(block, result, tolerance)
                goes_on = result.ok & ~(is_short | is_corner)[block] & (distance > tolerance)
                goes_on &= n_steps < _MAX_NEWTON_STEPS
                is_short[block] |= result.ok & ~goes_on & (distance > STALLED)
                if goes_on.any():
                    self.fits.move(block[goes_on], step[goes_on])
                    queue.append((block[goes_on], n_steps + 1))
        return np.flatnonzero(is_corner), np.flatnonzero(is_short)

    def _may_be_far(self, fits: Array, result: CovarianceBatch, tolerance: float) -> Array | bool:
        """What Gauss-Newton's repairs measure has its minimum at the point, wherever that is."""
        if self.fits.squares is None or not self.fits.squares.is_gauss_newton:
            return False
        is_near = self.fits.found.distance[fits] <= max(tolerance, STALLED**2)
        return ~is_near | has_vast_error(result, self.problem.params[fits]).any(axis=1)

    def _open_scalar(self, fits: Array) -> contextlib.AbstractContextManager[Evaluator]:
        """The repairs work on one number. For residuals, that is each fit's own sum of squares."""
        if (squares := self.fits.squares) is None or not fits.size:
            return contextlib.nullcontext(self.evaluator)
        centres = np.zeros(self.evaluator.value.shape)
        if squares.is_gauss_newton:
            centres[fits] = self.evaluator.at_or_nan(self.fits.origins[fits], fits)
        problem = self.problem.moved_to(self.fits.origins)
        problem = weighted_squares(problem, self.fits.weights, centres)
        return open_evaluator(problem, self.evaluator.budget, finite=False)

    def _solve_together(
        self, evaluator: Evaluator, fits: Array
    ) -> tuple[BasePoint, Solution, CovarianceBatch]:
        base = BasePoint.of(evaluator).only(fits)
        if not np.array_equal(self.fits.origins[fits], base.origin):
            base = base.moved_to(self.fits.origins[fits])
        method = replace(self.method, name="adaptive") if self.method.name == NAME else self.method
        solution = solve(base, method, dense=True)
        return base, solution, report_batch(base, solution, method.accuracy)

    def _finish_alone(
        self, fits: Array, work: Callable[[Problem, Budget], Covariance], most: int
    ) -> None:
        """Make each of the first `most` a problem of its own, and keep what `work` gives for it."""
        budget = self.evaluator.budget
        fits = fits[~budget.is_exhausted[fits] & self.assembly.has_degrees(fits)]
        self.assembly.leave_unfinished(fits[most:], most)
        for fit in fits[:most].tolist():
            problem = self.problem.single_fit(fit)
            if not np.array_equal(self.fits.origins[fit], problem.origin[0]):
                problem = problem.moved_to(self.fits.origins[fit])
            if (problem.lower == problem.upper).any():
                problem = with_new_chart(problem)
            if self.evaluator.engine.backend == "python":  # tracing has been tried
                problem = replace(problem, resources=replace(problem.resources, backend="python"))
            with contextlib.suppress(OutOfCalls):
                result = work(problem, budget.of_fit(fit))
                if isinstance(result, SparseCovariance):
                    result = result._densified()
                self.assembly.add_alone(fit, result)

    def _measure_alone(self, problem: Problem, budget: Budget) -> Covariance:
        with open_evaluator(problem, budget) as evaluator:
            result = covariance_at(BasePoint.of(evaluator), self.method, locate_edges)
        return remeasure(result, problem, self.method, budget)

    def _fit_alone(self, problem: Problem, budget: Budget) -> Covariance:
        squares = self.fits.squares

        def fit(problem: Problem) -> Covariance:
            if squares is not None:
                return regression(problem, self.method, squares.is_absolute, budget)
            with open_evaluator(problem, budget) as evaluator:
                return fit_from(BasePoint.of(evaluator), self.method, None)

        return reconsider(fit(problem), problem, self.method, budget, fit, squares)


def _may_be_in_corner(base: BasePoint, solution: Solution) -> Array:
    """The fits that may be on a slanted edge which the user did not declare."""
    domain, origin = base.evaluator.problem.domain.of_fits(base.fits), base.origin
    is_inside = (origin > domain.lower) & (origin < domain.upper)
    on_edge = (solution.findings.open_side != 0) & is_inside
    is_blocked = (on_edge.sum(axis=1) > 1) | solution.measurement.dense.failed.any(axis=1)
    return is_blocked & (origin.shape[1] > 1)
