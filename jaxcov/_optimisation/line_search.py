"""Takes one step of a descent, at a length that a search along its line chooses.

The search backtracks by parabolas until Armijo's condition holds. If the first length will do, it
looks for a better one, since a value costs far less than a gradient. It follows a curved edge, and
does not land on a straight one where the function's value is out of line with its course so far.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._optimisation.edges import TILT, find_crossings
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._thresholds import RESOLVED

_MIN_GAIN = 1e-4  # of the promised fall: a step that gains less has met something unmodelled
_MAX_IDLE_STEPS = 4  # in a row; one or two are usual where rounding begins to show
_ARMIJO_SHARE = 0.05  # of the promised fall; far less would accept a leap across the valley
_SHORT_OF_EDGE = 0.9  # of the way to a new edge, where the function is looked at before landing
_MAX_LANDING_JUMP = 1e-7  # a change this small on landing is no sign of a degenerate function
_MIN_REFINEMENT = 0.25  # the relative change in length for which a better one is tried
_MAX_GROWTH = 4  # of the length in one trial
_MAX_CUT = 10  # of the length in one trial, lest one wild value end the search
_MAX_CUTS = 60  # so many halvings take any step below the rounding of the point
_MAX_GROWTHS = 8  # a step that is 65,000 times too short needs a new model more than a length
_EDGE_BISECTIONS = 20  # to come near enough to an undeclared edge for it to be located
_RETREATS = 4.0 ** np.arange(-11, 1)  # parts of a move by which it may be drawn back inside
_RETREAT_BISECTIONS = 16  # these leave the point about as near the edge as its plane is known
_KINK_TOLERANCE = 1e-9  # of the bracket of an exact search: near enough to count as on the kink
_SNAP_ROUNDINGS = 64  # a coordinate this near a bound was meant to be on it


class Step(NamedTuple):
    """A proposal for the line search. Lengths along it are multiples of `move`.

    Attributes:
        move: The minimum (n,) of the quadratic model within the known edges, less the point.
        fall: The fall that the gradient alone promises for it.
        length_to_edge: The length at which it meets a known edge that it does not run along.
        rounding: The error (n,) in each coordinate of its end.
        inward: Beside an undeclared edge, a move (n,) that leaves the edge by about the length
            of the step. It draws a point back inside where the edge is curved.
        exact: Whether a kink may be in the way, so that the search should land right on it.
    """

    move: Array
    fall: float
    length_to_edge: float
    rounding: Array
    inward: Array | None = None
    exact: bool = False


class Trial(NamedTuple):
    """A length along a step, the point to which it leads, and the value there."""

    length: float
    x: Array
    value: float


class Obstacle(Enum):
    """How much an undeclared edge has hindered the latest searches."""

    NONE = auto()
    MET = auto()  # the last search backed away from one, and the next may go right up to it
    BLOCKING = auto()  # it is still in the way, so it must be located before the next step


@dataclass
class Run:
    """The steps that one model takes. `here` is the lowest point, and outlasts the cap on calls.

    Attributes:
        goal: The length of a step below which the descent has converged.
        steps_left: After so many more, the search counts as lost.
        is_short: Whether the last step was shorter than the goal.
    """

    objective: Objective
    here: Iterate
    goal: float
    steps_left: int
    is_short: bool = False
    obstacle: Obstacle = Obstacle.NONE
    idle_steps: int = 0

    @property
    def is_lost(self) -> bool:
        return not self.steps_left or self.objective.has_diverged(self.here.x, self.here.value)

    @property
    def goes_on(self) -> bool:
        return self.idle_steps <= _MAX_IDLE_STEPS and not self.is_lost

    def give_up(self) -> None:
        """Note that the model can propose no step, and so knows nothing of the distance."""
        self.here = self.here._replace(distance=np.inf)

    def take_step(self, start: Iterate, step: Step) -> Trial | None:
        """Move lower along `step`, if possible. `start` is `here` with the model that gave it."""
        objective, before, was_clear = self.objective, self.here, self.obstacle is Obstacle.NONE
        self.here, trial, blocked = start, None, False
        if step.fall > 0 and start.distance > objective.blur:
            trial, blocked = search_line(objective, start, step, approach=not was_clear)
        if trial is not None:
            self.here = start._replace(x=trial.x, value=trial.value)
        self.is_short = start.distance * max(1.0, trial.length if trial else 0.0) < self.goal
        self.steps_left -= 1

        # Below the noise, only its length can show that a step has gained nothing.
        if step.fall < RESOLVED * objective.noise(self.here.value):
            is_idle = start.distance > before.distance / 2
        else:
            is_idle = before.value - self.here.value < _MIN_GAIN * min(step.fall, 1)
        self.idle_steps = self.idle_steps + 1 if is_idle else 0
        hindrance = Obstacle.MET if trial and was_clear else Obstacle.BLOCKING
        self.obstacle = hindrance if blocked else Obstacle.NONE
        return trial


def search_line(
    objective: Objective, here: Iterate, step: Step, approach: bool
) -> tuple[Trial | None, bool]:
    """Find a lower point along `step`, and tell whether an undeclared edge was in the way.

    With `approach`, go right up to such an edge.
    """
    line = _Line(objective, here, step)
    noise = RESOLVED * objective.noise(here.value)
    lands = step.length_to_edge < 1 + TILT and step.fall > max(_MAX_LANDING_JUMP, noise)
    first = line.try_length(_SHORT_OF_EDGE if lands else 1.0)
    if step.fall * first.length < noise:
        # Values cannot confirm so small a fall, and the gradient is taken at its word.
        return first if first.value < here.value + noise else None, False
    if line.is_sufficient(first):
        return (_land if lands else _refine)(line, first, noise), False
    trial, outside = _backtrack(line, first, noise)
    if trial is not None and outside is not None and approach:
        trial = _approach_edge(line, trial, outside)
    elif trial is not None and outside is None and step.exact:
        trial = _minimise_exactly(line, trial, min(_MAX_CUT * trial.length, first.length))
    return trial, outside is not None


class _Line(NamedTuple):
    """The objective as a function of the length of a step."""

    objective: Objective
    start: Iterate
    step: Step

    def is_sufficient(self, trial: Trial) -> bool:
        """Test Armijo's condition."""
        return trial.value < self.start.value - _ARMIJO_SHARE * self.step.fall * trial.length

    def vertex(self, trial: Trial) -> float:
        """Return the lowest length of the parabola through the start, its slope and the trial."""
        excess = trial.value - self.start.value + self.step.fall * trial.length
        return self.step.fall * trial.length**2 / (2 * excess) if excess > 0 else np.inf

    def try_length(self, length: float) -> Trial:
        """Evaluate one length. A point beyond a curved edge is drawn back onto that edge."""
        x, inward = self.start.x + length * self.step.move, self.step.inward
        if inward is None:
            return self._evaluate(length, x)
        first = self._evaluate(length, x + TILT * length * inward)
        if not np.isnan(first.value):
            return first
        retreats = np.outer(_RETREATS * length, inward)
        if not (inside := ~np.isnan(self.objective(first.x + retreats))).any():
            return first
        back = retreats[inside.argmax()]
        share = find_crossings(self.objective, first.x + back, -back[None], 1, _RETREAT_BISECTIONS)
        return self._evaluate(length, first.x + (1 - np.nan_to_num(share[0])) * back)

    def _evaluate(self, length: float, x: Array) -> Trial:
        """Undo the rounding that would put the point just beside or beyond a declared edge."""
        domain, step = self.objective.domain, self.step
        if domain.bounded:
            near = _SNAP_ROUNDINGS * (EPS * np.abs(self.start.x) + max(length, 1) * step.rounding)
            sides = [x < domain.lower + near, x > domain.upper - near]
            x = np.select(sides, [domain.lower, domain.upper], x)
        if domain.slanted and not domain.contains(x):
            nearest = self.start.preconditioner.nearest(domain, x)
            x = x if nearest is None else nearest
        return Trial(length, x, self.objective.at(x) if np.isfinite(x).all() else np.inf)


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
    limit = _SHORT_OF_EDGE * line.step.length_to_edge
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
    """Search up to the length `high` by Brent's method, which needs no smoothness."""
    from scipy.optimize import fminbound

    length = fminbound(lambda t: line.try_length(t).value, 0, high, xtol=_KINK_TOLERANCE * high)
    return trial if (trial := line.try_length(length)).value < best.value else best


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
