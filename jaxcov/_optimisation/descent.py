"""The one loop of steps: sequential quadratic programming with a line search.

Each step minimises a quadratic model within the edges that are known. SciPy's constrained solvers
would not do, since they call the function outside their constraints, and none can follow an edge
that it was not told of.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._optimisation.edges import TILT, find_crossings
from jaxcov._optimisation.iterate import Descent, Iterate, Obstacle, Step, Trial
from jaxcov._optimisation.newton import Newton
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.quasi_newton import QuasiNewton
from jaxcov._thresholds import RESOLVED, STALLED

# The line search, which chooses the length of one step.
#
# It backtracks by parabolas until Armijo's condition holds. If the first length will do, it looks
# for a better one, since a value costs far less than a gradient. It follows a curved edge, and does
# not land on a straight one where the function's value is out of line with its course up to there.

_ARMIJO_SHARE = 0.05  # of the promised fall; far less would accept a leap across the valley
_SHORT_OF_EDGE = 0.9  # of the way to a new edge, where the function is looked at before landing
_MAX_LANDING_JUMP = 1e-7  # a change this small on landing is no sign of a degenerate function
_MIN_REFINEMENT = 0.25  # the relative change in length for which a better one is tried
_MAX_GROWTH = 4  # of the length in one trial
_MAX_CUT = 10  # of the length in one trial, lest one wild value end the search
_MAX_CAUTIOUS_CHANGE = 0.5  # of a parameter's size, or of its standard error if that is more
_MAX_CUTS = 60  # so many halvings take any step below the rounding of the point
_MAX_GROWTHS = 8  # a step that is 65,000 times too short needs a new model more than a length
_EDGE_BISECTIONS = 20  # to come near enough to an undeclared edge for it to be located
_RETREATS = 4.0 ** np.arange(-11, 1)  # parts of a move by which it may be drawn back inside
_RETREAT_BISECTIONS = 16  # these leave the point about as near the edge as its plane is known
_GOLDEN_SECTIONS, _GOLDEN_SHARE = 40, (3 - 5**0.5) / 2  # these leave 4e-9 of the bracket
_SNAP_ROUNDINGS = 64  # a coordinate this near a bound was meant to be on it


class Search(NamedTuple):
    """A lower point if one was found, and whether an undeclared edge was in the way."""

    trial: Trial | None
    blocked: bool


def search_line(objective: Objective, here: Iterate, step: Step, approach: bool) -> Search:
    """Find a lower point along `step`. With `approach`, go right up to any undeclared edge."""
    line = _Line(objective, here, step)
    noise = RESOLVED * objective.noise(here.value)
    ends_on_edge = step.length_to_edge < 1 + TILT < line.max_length
    lands = ends_on_edge and step.fall > max(_MAX_LANDING_JUMP, noise)
    first = line.try_length(_SHORT_OF_EDGE if lands else min(1.0, line.max_length))
    if step.fall * first.length < noise:
        # Values cannot confirm so small a fall, and the gradient is taken at its word.
        return Search(first if first.value < here.value + noise else None, blocked=False)
    if line.is_sufficient(first):
        return Search((_land if lands else _refine)(line, first, noise), blocked=False)
    trial, outside = _backtrack(line, first, noise)
    if trial is not None and outside is not None and approach:
        trial = _approach_edge(line, trial, outside)
    elif trial is not None and outside is None and step.exact:
        trial = _minimise_exactly(line, trial, min(_MAX_CUT * trial.length, first.length))
    return Search(trial, blocked=outside is not None)


@dataclass(frozen=True)
class _Line:
    """The objective as a function of the length of a step."""

    objective: Objective
    start: Iterate
    step: Step

    @property
    def max_length(self) -> float:
        if not self.objective.cautious:
            return np.inf
        sizes = np.maximum(np.abs(self.start.x), self.start.preconditioner.scales)
        return float(_MAX_CAUTIOUS_CHANGE / np.abs(self.step.move / sizes).max())

    def is_sufficient(self, trial: Trial) -> bool:
        """Test Armijo's condition."""
        return trial.value < self.start.value - _ARMIJO_SHARE * self.step.fall * trial.length

    def vertex(self, trial: Trial) -> float:
        """Return the lowest length of the parabola through the start, its slope and the trial."""
        excess = trial.value - self.start.value + self.step.fall * trial.length
        return self.step.fall * trial.length**2 / (2 * excess) if excess > 0 else np.inf

    def try_length(self, length: float) -> Trial:
        """Evaluate one length. A point beyond a curved edge is drawn back onto that edge."""
        inward = self.step.inward
        if inward is None:
            return self._evaluate(length, 0.0)
        first = self._evaluate(length, TILT * length)
        if not np.isnan(first.value):
            return first
        inside = ~np.isnan(self.objective(first.x + np.outer(_RETREATS * length, inward)))
        if not inside.any():
            return first
        retreat = length * _RETREATS[inside.argmax()]
        back = retreat * inward
        share = find_crossings(self.objective, first.x + back, -back[None], 1, _RETREAT_BISECTIONS)
        return self._evaluate(length, first.retreat + (1 - np.nan_to_num(share[0])) * retreat)

    def _evaluate(self, length: float, retreat: float) -> Trial:
        """Undo the rounding that would put the point just beside or beyond a declared edge."""
        domain, step = self.objective.domain, self.step
        x = self.start.x + length * step.move
        if step.inward is not None:
            x = x + retreat * step.inward
        if domain.bounded:
            near = _SNAP_ROUNDINGS * (EPS * np.abs(self.start.x) + max(length, 1) * step.rounding)
            sides = [x < domain.lower + near, x > domain.upper - near]
            x = np.select(sides, [domain.lower, domain.upper], x)
        if domain.slanted and not domain.contains(x):
            nearest = self.start.preconditioner.nearest(domain, x)
            x = x if nearest is None else nearest
        return Trial(length, retreat, x, self.objective.at(x) if np.isfinite(x).all() else np.inf)


def _backtrack(line: _Line, trial: Trial, noise: float) -> tuple[Trial | None, float | None]:
    """Shorten a trial until it is low enough. Also return the least length that had no value."""
    outside = None
    for count in range(_MAX_CUTS):
        length = trial.length
        if np.isnan(trial.value):
            outside, length = length, length / min(2**count + 1, _MAX_CUT)
        else:
            length = float(np.clip(line.vertex(trial), length / _MAX_CUT, length / 2))
        if line.is_sufficient(trial := line.try_length(length)):
            return trial, outside
        if line.step.fall * length < noise:
            break
    return None, outside


def _land(line: _Line, short: Trial, noise: float) -> Trial:
    """Go on to the edge, if the function gets there as its course so far says that it will."""
    start, fall = line.start.value, line.step.fall
    expected = start - fall + (short.value - start + fall * short.length) / short.length**2
    if expected >= short.value:
        return _refine(line, short, noise)
    landing = line.try_length(1.0)
    allowed = max((short.value - expected) / 2, _MAX_LANDING_JUMP, noise)
    return landing if abs(landing.value - expected) <= allowed else short


def _refine(line: _Line, best: Trial, noise: float) -> Trial:
    """Move to the parabola's vertex, in several trials if that is far beyond the first."""
    limit = min(_SHORT_OF_EDGE * line.step.length_to_edge, line.max_length)
    for _ in range(_MAX_GROWTHS):
        longest = _MAX_GROWTH * best.length
        length = min(line.vertex(best), longest, limit)
        if abs(length / best.length - 1) < _MIN_REFINEMENT:
            break
        trial = line.try_length(length)
        if not trial.value < best.value - noise:
            break
        best = trial
        if length < longest:
            break
    return best


def _minimise_exactly(line: _Line, best: Trial, high: float) -> Trial:
    """Search up to the length `high` by golden sections, which need no smoothness."""
    low = 0.0
    for _ in range(_GOLDEN_SECTIONS):
        far = high if high - best.length > best.length - low else low
        trial = line.try_length(best.length + _GOLDEN_SHARE * (far - best.length))
        best, worse = (trial, best) if trial.value < best.value else (best, trial)
        low, high = (worse.length, high) if worse.length < best.length else (low, worse.length)
    return best


def _approach_edge(line: _Line, best: Trial, outside: float) -> Trial:
    """Bisect for as long as the function keeps falling. Before a barrier it soon rises."""
    for _ in range(_EDGE_BISECTIONS):
        trial = line.try_length((best.length + outside) / 2)
        if np.isnan(trial.value):
            outside = trial.length
        elif trial.value < best.value:
            best = trial
        else:
            break
    return best


# The one loop of steps: sequential quadratic programming with a line search.

_MIN_GAIN = 1e-4  # of the promised fall: a step that gains less has met something unmodelled
_MAX_IDLE_STEPS = 4  # in a row; one or two are usual where rounding begins to show


class _Outcome(Enum):
    """What one step has shown."""

    GOING = auto()
    CONVERGED = auto()  # it was shorter than the goal
    STUCK = auto()  # this model leads no lower


def descend(
    objective: Objective, here: Iterate, goal: float, slope: Array | None = None
) -> Iterate:
    """Step until the step that remains is shorter than `goal`, or none leads lower.

    The last step is taken too. `slope` is the gradient at `here` in the basis of a dense
    preconditioner, if it is known. At the cap on calls, the latest point comes back.
    """
    goal, value_at_restart = max(goal, objective.blur), np.inf
    run = _Run(objective, _choose_descent(objective, here, slope), here)
    try:
        for _ in range(run.descent.max_steps):
            outcome = run.take_step(goal)
            if objective.has_diverged(run.here.x, run.here.value):
                break
            if outcome is _Outcome.GOING:
                continue
            here = run.here
            if here.is_stationary(objective) or here.value > value_at_restart - STALLED**2:
                return here
            # The model has misled the search. Restart with a new one, as long as that gains.
            here, value_at_restart = here.reset_preconditioner(objective), here.value
            run = _Run(objective, _choose_descent(objective, here, None), here)
    except OutOfCalls:
        pass
    return replace(run.here, distance=np.inf)


def _choose_descent(objective: Objective, here: Iterate, slope: Array | None) -> Descent:
    return Newton(objective) if here.is_sparse else QuasiNewton(objective, here, slope)


@dataclass
class _Run:
    """The steps since the last restart. `here` is the lowest point, and outlasts the cap."""

    objective: Objective
    descent: Descent
    here: Iterate
    obstacle: Obstacle = Obstacle.NONE
    idle_steps: int = 0

    def take_step(self, goal: float) -> _Outcome:
        """Propose a step, search along it, and judge the result."""
        before = self.here
        self.here, step = self.descent.propose(before, self.obstacle)
        if step is None:
            self.here = replace(self.here, distance=np.inf)
            return _Outcome.STUCK
        start, (trial, blocked) = self.here, self._search(step)
        if trial is not None:
            self.here = replace(start, x=trial.x, value=trial.value)

        longest = start.distance * max(1.0, 0.0 if trial is None else trial.length)
        if longest < goal and self.descent.resolves(goal):
            return _Outcome.CONVERGED
        self.idle_steps = self.idle_steps + 1 if self._was_idle(before, step) else 0
        if self.idle_steps > _MAX_IDLE_STEPS:
            return _Outcome.STUCK

        if not blocked:
            self.obstacle = Obstacle.NONE
        elif trial is not None and self.obstacle is Obstacle.NONE:
            self.obstacle = Obstacle.MET
        else:
            self.obstacle = Obstacle.BLOCKING
        if trial is None:
            return _Outcome.GOING if self.descent.sharpen(blocked) else _Outcome.STUCK
        self.descent.accept(start, trial)
        return _Outcome.GOING

    def _search(self, step: Step) -> Search:
        if not (step.fall > 0 and self.here.distance > self.objective.blur):
            return Search(None, blocked=False)
        return search_line(self.objective, self.here, step, self.obstacle is not Obstacle.NONE)

    def _was_idle(self, before: Iterate, step: Step) -> bool:
        """Tell whether a step gained nothing. Below the noise, only its length can show that."""
        if step.fall < RESOLVED * self.objective.noise(self.here.value):
            return self.here.distance > before.distance / 2
        return before.value - self.here.value < _MIN_GAIN * min(step.fall, 1)
