"""Takes many fits through the search and the plain pass, in rounds.

    search, dropping the finished fits after each round -> certify -> a Newton step, if need be

Under `vmap` a loop runs until its slowest member ends. So a round is short, and the fits that are
still at work after it are packed into fewer blocks. No runaway holds up the rest.
"""

from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.engines import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import SINGLE_EPS, Array, Stream, irregular
from jaxcov._plain import search
from jaxcov._plain.certificate import MAX_PASSES, Certificate, Line, Plan, certify
from jaxcov._plain.objective import Objective, sizes_of
from jaxcov._plain.places import Device, Footprint, Host, Task, Where, gather, has_solver
from jaxcov._plain.search import Search, search_round, take_move
from jaxcov._thresholds import LEVEL_DISTANCE, LEVEL_FALL, REACH, RESOLVED, STALLED, VALUE_ROUNDING

# Compiling takes seconds, in which the host would have searched so many small fits, or so many
# large ones; or would have measured fits whose parameters squared add up to so many.
MIN_COMPILED_FITS = 256
MIN_COMPILED_LARGE_FITS = 12
_MIN_COMPILED_NUMBERS = 2**16

_NEWTON_ROUNDS = (6, 6, 10, 16, 24, 36, 50, 50)  # iterations: most fits end in the first or second
_LBFGS_ROUNDS = (100, 100, 200, 200, 200, 200)
_DEFAULT_DISTANCE = 1e-6  # standard errors from the minimum, as for `fit`
_MAX_NEWTON_STEPS = 3  # with the measured Hessian; they converge quadratically, or not at all
_MAX_NEWTON_LENGTH = 1  # standard errors: a longer step is not to be taken unchecked
_LEVEL_STALLED = 3 * LEVEL_DISTANCE  # of a step: the most that leaves the errors right to 1%
_FAR_STEPS, _FAR_NOISE = 4, 1e6  # a look along a level line, and how its noise may grow by then
_RETREAT, _MAX_RETREATS = 1 / 6, 3  # of the way that a parameter has come, and how often
_PLATEAU_CHANGE = 1  # of log-likelihood: a parameter whose retreat changes more is on no plateau
_MAX_SEARCHES = 4  # of one fit: it may go on from a false plateau, or from a way off a bound
# In sizes of a flat parameter: the moves that are tried for a way off a bound.
_ESCAPE_LENGTHS = 2.0 ** np.arange(-4, 4) * (1 + np.abs(irregular(8, Stream.PLAIN_STEPS)) / 8)
_NUDGE = 2.0**-8  # of a conditional standard error: how far off the bound that is tried
_MIN_DEVIATION = 1e-9  # of the model's size: the working deviation of a fit that is all but exact


class Squares(NamedTuple):
    """How to treat a function that gives residuals."""

    is_absolute: bool  # their variance is known to be one
    is_gauss_newton: bool


class Fits:
    """The points of all the fits of an evaluator, and what the plain pass has shown there.

    Attributes:
        usable: The numbers of the fits whose given point and value are finite.
        origins: The coordinates `(n_fits, n)` that each fit has reached.
        scales: The root of the Hessian's diagonal there, or zero if no search has shown it.
        values: The user's function there, or for residuals their sum of squares, as last seen.
        weights: For residuals, the inverse of the working variance. Otherwise one.
        is_settled: Whether the certificate that was `found` last is the fit's result.
        has_compiled: Whether any work has run in compiled blocks. All later work then does.
        tolerance: How near its minimum a search is to end, in standard errors.
        cap: A count of calls at which to give a fit up, although the budget allows more.
    """

    def __init__(self, evaluator: Evaluator, plan: Plan, squares: Squares | None = None) -> None:
        self.evaluator, self.plan, self.squares = evaluator, plan, squares
        self.origins = evaluator.problem.origin.copy()
        count = len(self.origins)
        self.usable = np.flatnonzero(np.isfinite(evaluator.value).reshape(count, -1).all(axis=1))
        self.scales, self.weights = np.zeros(self.origins.shape), np.ones(count)
        value = evaluator.value
        self.values = value / self.factors if squares is None else (value**2).sum(axis=1)
        self.is_settled, self._has_receded = np.zeros((2, count), dtype=bool)
        self.host, self._is_batch = Host(evaluator), evaluator.problem.per_fit is not None
        self.has_compiled, self.tolerance, self.cap = False, plan.rtol or _DEFAULT_DISTANCE, np.inf

    @cached_property
    def found(self) -> Certificate:
        """The latest certificate of each fit, which is for its `values` times its factor."""
        return Certificate.blank(self.origins, self.plan)

    @property
    def factors(self) -> Array:
        """From the `values` to minus a log-likelihood."""
        return self.weights * (self.evaluator.problem.scale if self.squares is None else 0.5)

    @cached_property
    def device(self) -> Device | None:
        """None unless the function is that of a batch, and is compiled for float64 points."""
        engine = self.evaluator.engine
        is_compiled = isinstance(engine, CompiledEngine) and engine.program.x64
        return Device(self.evaluator, self.usable) if is_compiled and self._is_batch else None

    @property
    def is_level(self) -> Array:
        """Whether each fit is settled where the function has levelled off."""
        return np.asarray(self.is_settled & self.found.has(Line.LEVEL).any(axis=1))

    @property
    def is_small(self) -> bool:
        """Whether to use Newton's method. One fit alone is not worth compiling another for."""
        return self.origins.shape[1] <= search.MAX_SIZE or not self._is_batch

    def compiles_search(self, count: int) -> bool:
        """Whether a search of so many fits would run in compiled blocks, as all do after one."""
        least = MIN_COMPILED_FITS if self.is_small else MIN_COMPILED_LARGE_FITS
        return self._compiles(count >= least, self.search_task(False), self.certify_task)

    def compiles_pass(self, count: int) -> bool:
        """The same for the plain pass."""
        is_large = count * self.origins.shape[1] ** 2 >= _MIN_COMPILED_NUMBERS
        return self._compiles(is_large and count >= MIN_COMPILED_LARGE_FITS, self.certify_task)

    def _compiles(self, is_large: bool, *tasks: Task) -> bool:
        if not (is_large or self.has_compiled) or self.device is None:
            return False
        return all(map(self.device.width, tasks))

    def _choose_place(self, compiles: bool) -> Host | Device:
        self.has_compiled |= compiles
        return self.device if compiles and self.device else self.host

    def minimise(self, fits: Array, tolerance: float, use_autodiff: bool = True) -> None:
        """Search, and settle the fits that end within `tolerance` of a minimum, or level off."""
        for _ in range(_MAX_SEARCHES):
            has_receded = self._has_receded[fits]
            self.search(fits, use_autodiff)
            self.settle(fits, tolerance)
            self._retreat(fits[~self.is_settled[fits]], tolerance)
            # A shallow minimum can pass for a plateau, until the plain pass finds none.
            is_shallow = ~self.is_settled[fits] & self._has_receded[fits] & ~has_receded
            fits = np.union1d(fits[is_shallow], self._escape(fits[self.is_settled[fits]]))
            if not fits.size:
                break

    def _retreat(self, fits: Array, tolerance: float) -> None:
        """Settle those that have run on into cancellation, if they are level a little way back."""
        start, ends = self.evaluator.problem.origin, self.origins[fits]
        going, axes = fits, np.eye(start.shape[1], dtype=bool)[:, None]
        for _ in range(_MAX_RETREATS):
            x = self.origins[going]
            has_run = np.abs(x - start[going]) > REACH
            has_run &= ~(self.found.details.is_quiet[:, None] & self.found.has(Line.LEVEL))[going]
            going, x, has_run = (each[has_run.any(axis=1)] for each in (going, x, has_run))
            back = x - _RETREAT * (x - start[going])
            points = np.where(axes, np.where(has_run, back, np.nan), x)
            values = self.values_at(going, np.concatenate([points, x[None]]))
            is_faint = (np.abs(values[:-1] - values[-1]) < _PLATEAU_CHANGE).T
            self.origins[going] = np.where(is_faint, back, x)
            if not (going := going[is_faint.any(axis=1)]).size:
                break
            self.settle(going, tolerance)
            self.is_settled[going] = self.is_level[going]
            going = going[~self.is_settled[going]]
        self.origins[fits] = np.where(self.is_settled[fits, None], self.origins[fits], ends)

    def search(self, fits: Array, use_autodiff: bool = True) -> None:
        """Move these fits downhill from their `origins`.

        One that has stopped before where the function levels off does not stop there again.
        """
        self.move(fits, 0 * self.origins[fits])  # clear of any inequality
        place = self._choose_place(self.compiles_search(len(fits)) or not self.is_small)
        use_autodiff = use_autodiff and place is not self.host and self.can_differentiate
        state = Search.at(self.origins[fits], self.is_small and not use_autodiff)
        state.has_receded[:] = self._has_receded[fits]
        state.has_mattered[:] = np.abs(state.point - self.evaluator.problem.origin[fits]) > 1
        for iterations in _NEWTON_ROUNDS if self.is_small else _LBFGS_ROUNDS:
            at, rows = Where(fits, state.point), self.search_rows(fits, state, iterations)
            state = gather(place.run(self.search_task(use_autodiff), at, rows))
            has_value = np.isfinite(state.value)  # not so if a check has raised, or at the cap
            self._keep(fits[has_value], jax.tree.map(itemgetter(has_value), state))
            fits, state = jax.tree.map(itemgetter(has_value & ~state.is_done), (fits, state))
            if not fits.size:
                break

    def _keep(self, fits: Array, state: Search) -> None:
        scale = self.evaluator.problem.scale if self.squares is None else 0.5
        self.origins[fits], self.values[fits] = state.point, state.value / scale
        self.scales[fits], self._has_receded[fits] = state.scale, state.has_receded
        if self.squares is not None and not self.squares.is_absolute:
            size = np.abs(state.scale * state.point).max(axis=1)
            variance = np.fmax(self.values[fits] / self._degrees, (_MIN_DEVIATION * size) ** 2)
            self.weights[fits] = np.where(np.isfinite(variance + 1 / variance), 1 / variance, 1)

    def search_rows(self, fits: Array, state: Search, iterations: int) -> tuple[Any, ...]:
        """What a search's task takes for these fits."""
        degrees = None if self.squares is None else np.full(len(fits), self._degrees)
        return state, np.full(len(fits), iterations), self._calls_left(fits), degrees

    @property
    def _degrees(self) -> float:
        """The degrees of freedom for a working variance, or zero if the variance is known."""
        assert self.squares is not None
        count = self.evaluator.engine.shape[0] - self.origins.shape[1]
        return 0.0 if self.squares.is_absolute else float(max(count, 1))

    def _calls_left(self, fits: Array) -> Array:
        """Less the call that checks a value, and any that find a pattern."""
        budget, size = self.evaluator.budget, self.origins.shape[1]
        kept = 1 if self.is_small else 2 + size
        left = min(budget.cap, self.cap) - kept - budget.n_evals[fits]
        return np.where(budget.is_exhausted[fits], 0, left)

    def search_task(self, use_autodiff: bool) -> Task:
        size, key = self.origins.shape[1], ("search" if self.is_small else "descend", use_autodiff)
        if not self.is_small:
            footprint = Footprint(1 if use_autodiff else 4, 8, 3)
            return Task(key, partial(_descend, use_autodiff), footprint, "share")
        footprint = Footprint(20, 0, 3 * size) if use_autodiff else Footprint(20, 2 * size, 0)
        return Task(key, lambda objective, rows: search_round(objective, *rows), footprint)

    @cached_property
    def can_differentiate(self) -> bool:
        """A solver's derivatives take long to compile, and Equinox's checks would raise in them."""
        assert self.device is not None
        program = self.device.model.program
        if program.has_checks or (self.is_small and has_solver(program)):
            return False
        fits = self.usable[:1]
        rows = self.search_rows(fits, Search.at(self.origins[fits], False), 1)
        return self.device.can_trace(self.search_task(True), self._at(fits), rows)

    @cached_property
    def certify_task(self) -> Task:
        is_gauss_newton = None if self.squares is None else self.squares.is_gauss_newton
        run = partial(_certify, self.plan, is_gauss_newton)
        return Task(("certify", self.plan, is_gauss_newton), run, Footprint(32, 64, 0), "any")

    def _conditional_stderr(self, fits: Array) -> Array:
        """One over the root of the Hessian's diagonal, or infinity where no search has shown it."""
        return np.asarray(1 / (self.scales[fits] * np.sqrt(self.weights[fits, None])))

    def certify_rows(self, fits: Array) -> tuple[Array, ...]:
        """What the task of the plain pass takes for these fits."""
        sizes = np.maximum(np.abs(self.origins[fits]), 1)
        guess = np.minimum(self._conditional_stderr(fits), sizes)
        guess = np.where(self.scales[fits] > 0, guess, np.nan)
        return guess, self.weights[fits], self._calls_left(fits)

    def settle(self, fits: Array, tolerance: float | None = None) -> None:
        """Certify these fits, and mark those that are plain as settled.

        With a `tolerance`, Newton steps first bring each within so many standard errors of its
        minimum, or as near as noise allows.
        """
        before = np.full(len(fits), np.inf)
        for n_steps in range(_MAX_NEWTON_STEPS + 1):
            self._certify(fits)
            is_plain, distance = self.found.is_plain[fits], self.found.distance[fits]
            is_there = is_plain & self.found.is_near[fits]
            goes_on = np.zeros(len(fits), dtype=bool)
            if tolerance is not None:
                is_level = self.found.has(Line.LEVEL)[fits].any(axis=1)
                is_last = n_steps == _MAX_NEWTON_STEPS
                is_close = distance <= np.maximum(tolerance, LEVEL_DISTANCE * is_level)
                has_stalled = distance < np.where(is_level, _LEVEL_STALLED, STALLED)
                has_stalled &= (distance > before / 2) | is_last
                is_there &= is_close | has_stalled
                # A shallow minimum beside a runaway is plain only from very near.
                has_step = is_plain | is_level & (distance > LEVEL_DISTANCE)
                goes_on = has_step & ~is_there & (distance <= _MAX_NEWTON_LENGTH) & (not is_last)
            self.is_settled[fits] = is_there
            fits, before = fits[goes_on], distance[goes_on]
            if not fits.size:
                break
            self.move(fits, self.found.newton_step[fits])

    def _at(self, fits: Array) -> Where:
        return Where(fits, self.origins[fits])

    def move(self, fits: Array, moves: Array) -> None:
        """Move these fits, as far as their domain allows."""
        objective = self.host.objective(self._at(fits))
        self.origins[fits] = take_move(objective, objective.origin, moves)

    def _certify(self, fits: Array) -> None:
        place = self._choose_place(self.compiles_pass(len(fits)))
        stores, all_fits = jax.tree.leaves(self.found), fits
        for _ in range(MAX_PASSES):
            results = place.run(self.certify_task, self._at(fits), self.certify_rows(fits))
            for part, found in results:
                own = fits[part]  # a slice is written much faster than a list of rows
                rows = slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own
                for store, values in zip(stores, jax.tree.leaves(found)):
                    store[rows] = values
            if not (fits := fits[self.found.wants_more[fits]]).size:
                break
        if place is not self.host:
            self._check_values(all_fits[self.found.is_plain[all_fits]])
        self._check_levels(all_fits[self.found.is_plain[all_fits]])

    def _check_levels(self, fits: Array) -> None:
        """Look further along the level lines: from close by, the side of x^4 passes for one."""
        is_level = self.found.has(Line.LEVEL)[fits]
        fits, is_level = fits[is_level.any(axis=1)], is_level[is_level.any(axis=1)]
        moves = np.where(is_level[:, None], self.found.columns[fits], np.nan).transpose(2, 0, 1)
        points = self.origins[fits] + _FAR_STEPS * np.concatenate([moves, -moves])
        rises = self.values_at(fits, points) - self.found.details.value[fits]
        is_higher = rises > LEVEL_FALL + _FAR_NOISE * self.found.details.noise[fits]
        is_closed = is_higher[: len(moves)] & is_higher[len(moves) :]
        self.found.is_plain[fits] = (is_level & ~is_closed.T).any(axis=1)

    def _check_values(self, fits: Array) -> None:
        """Compare the blocks' values with the evaluator's, which match direct calls."""
        details, program = self.found.details, self.evaluator.engine.program
        allowed = VALUE_ROUNDING * details.rounding[fits] + RESOLVED * details.noise[fits]
        if program is not None and program.has_narrow_arithmetic:
            allowed += VALUE_ROUNDING * SINGLE_EPS * (np.abs(details.value[fits]) + 1)
        gap = np.abs(details.value[fits] - self.values_at(fits, self.origins[None, fits])[0])
        self.found.is_plain[fits] = gap <= allowed

    def values_at(self, fits: Array, points: Array) -> Array:
        """The function times its weight at points `(m, fits, n)`, or NaN at the cap on calls."""
        if not fits.size:
            return np.empty(points.shape[:2])
        objective = self.host.objective(self._at(fits))
        if self.squares is not None:
            objective = objective.as_sum_of_squares(self.weights[fits])
        elif len(points) == 1 and np.array_equal(points[0], self.evaluator.problem.origin[fits]):
            return self.evaluator.value[None, fits]
        return objective.call(points, objective.reduce)[..., 0]

    def _escape(self, fits: Array) -> Array:
        """Move the fits that have a way down from a bound, and return them.

        On a bound a parameter can lose its effect, as a phase does at an amplitude of zero. Another
        value of it may then make it worth leaving the bound.
        """
        is_flat, is_on_edge = self.found.has(Line.FLAT), self.found.has(Line.ON_EDGE)
        if not (fits := fits[(is_flat.any(axis=1) & is_on_edge.any(axis=1))[fits]]).size:
            return fits
        x, is_flat, details = self.origins[fits], is_flat[fits], self.found.details
        own = self.evaluator.problem.domain.of_fits(fits)
        conditional = np.fmin(self._conditional_stderr(fits), sizes_of(x))
        inward = (1.0 * (x <= own.lower) - (x >= own.upper)) * ~is_flat
        nudged = np.clip(x + _NUDGE * inward * conditional, own.lower, own.upper)
        lengths = np.concatenate([_ESCAPE_LENGTHS, -_ESCAPE_LENGTHS])[:, None, None]
        shares = np.linspace(0, 1, len(lengths))[:, None, None]
        across = own.lower + (own.upper - own.lower) * shares
        others = np.where(np.isfinite(across), across, x + lengths * sizes_of(x))
        others = np.clip(others, own.lower, own.upper)
        moved = (np.eye(x.shape[1], dtype=bool)[:, None, None] & is_flat)[is_flat.any(axis=0)]
        points = np.where(moved.any(axis=3, keepdims=True), np.where(moved, others, nudged), np.nan)
        points = points.reshape(-1, *x.shape)
        falls = np.nan_to_num(details.value[fits] - self.values_at(fits, points))
        is_lower = falls.max(axis=0) > LEVEL_FALL * _NUDGE + RESOLVED * details.noise[fits]
        self.origins[fits[is_lower]] = points[falls.argmax(axis=0), np.arange(len(fits))][is_lower]
        self.is_settled[fits[is_lower]] = False
        return fits[is_lower]


def _descend(use_autodiff: bool, objective: Objective, rows: Any) -> tuple[Search, Array]:
    from jaxcov._plain.lbfgs import descend  # optax takes a second to import

    return descend(objective, use_autodiff, *rows)


def _certify(
    plan: Plan, is_gauss_newton: bool | None, objective: Objective, rows: Any
) -> tuple[Certificate, Array]:
    """`is_gauss_newton` is None unless the function gives residuals."""
    (guess, weights, max_calls), centre, calls = rows, None, 0
    if is_gauss_newton:
        stay = namespace(guess).where(max_calls[:, None] > 0, 0 * objective.origin, np.nan)
        (centre,), calls = objective.evaluate(stay[None])
    if is_gauss_newton is not None:
        objective = objective.as_sum_of_squares(weights, centre)
    found, n_evals = certify(objective, plan, guess, max_calls - calls)
    return found, n_evals + calls
