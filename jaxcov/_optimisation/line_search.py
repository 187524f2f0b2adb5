"""The search along one step, which follows a curved edge and does not leap onto a straight one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._optimisation.boundary import crossings
from jaxcov._optimisation.faces import Faces
from jaxcov._optimisation.objective import Objective

_SUFFICIENT = 0.05  # of the promised fall; far less would accept a leap across the valley
_SHORT_OF_EDGE = 0.9  # of the way to a new face, where the function is looked at before landing
_CONTINUOUS = 1e-7  # a change this small on landing is no sign of a degenerate function
_WORTH_REFINING = 0.25  # the relative change in length for which a better one is tried
_LONGEST_GROWTH = 4  # of the length in one trial
_CAUTIOUS_CHANGE = 0.5  # of a parameter's size, or of its standard error if that is more
_DEEPEST_CUT = 10  # of the length in one trial, lest one wild value end the search
_MOST_TRIALS = 60
_MOST_GROWTHS = 8
_EDGE_BISECTIONS = 20  # to come within a ray of an edge, which then gets a plane
_TILT = 2e-7  # inwards, to stay clear of a plane whose normal is only so good
_RETREATS = 4.0 ** np.arange(-11, 1)  # parts of a move by which it may be drawn back inside
_RETREAT_BISECTIONS = 16
_SNAP_ROUNDINGS = 64  # a coordinate this near a bound was meant to be on it


class Trial(NamedTuple):
    length: float  # as a multiple of the step
    move: Array  # in the frame, with any retreat from a curved edge
    x: Array
    value: float


@dataclass(frozen=True)
class Path:
    """From `x` along `step`.

    Beside an undeclared edge, a point beyond it is drawn back along `inward`, a move that leaves
    the edge by about the length of the step.
    """

    objective: Objective
    x: Array
    value: float
    frame: Array
    faces: Faces
    slope: Array
    step: Array
    inward: Array | None

    @property
    def fall(self) -> float:
        """What the slope alone promises for the whole step."""
        return float(-self.slope @ self.step)

    @property
    def farthest(self) -> float:
        """The length at which a face is met that the step does not run along."""
        speeds = self.faces.normals @ self.step
        closing = speeds > _TILT * np.linalg.norm(self.step)
        return float((self.faces.room[closing] / speeds[closing]).min(initial=np.inf))

    @property
    def trusted(self) -> float:
        """The greatest length that may be tried."""
        if not self.objective.cautious:
            return np.inf
        sizes = np.maximum(np.abs(self.x), np.linalg.norm(self.frame, axis=1))
        return float(_CAUTIOUS_CHANGE / np.abs(self.frame @ self.step / sizes).max())

    def trial(self, length: float) -> Trial:
        move = length * self.step
        if self.inward is None:
            return self._tried(length, move)
        back = length * self.inward
        found = self._tried(length, move + _TILT * back)
        if not np.isnan(found.value):
            return found
        inside = ~np.isnan(self.objective(found.x + _RETREATS[:, None] * (self.frame @ back)))
        if not inside.any():
            return found
        back = back * _RETREATS[inside.argmax()]
        start, outward = found.x + self.frame @ back, -(self.frame @ back)[None]
        share = np.nan_to_num(crossings(self.objective, start, outward, 1, _RETREAT_BISECTIONS)[0])
        return self._tried(length, found.move + (1 - share) * back)

    def _tried(self, length: float, move: Array) -> Trial:
        domain, x = self.objective.domain, self.x + self.frame @ move
        if domain.bounded:
            spans = np.linalg.norm(self.frame, axis=1) * np.linalg.norm([*self.slope, *move])
            rounding = _SNAP_ROUNDINGS * EPS * (np.abs(self.x) + spans)
            sides = [x < domain.lower + rounding, x > domain.upper - rounding]
            x = np.select(sides, [domain.lower, domain.upper], x)
        if domain.slanted and not domain.contains(x):
            x = x if (nearest := domain.nearest(x, self.frame)) is None else nearest
        return Trial(length, move, x, self.objective.at(x) if np.isfinite(x).all() else np.inf)

    def vertex(self, trial: Trial) -> float:
        """The lowest length of the parabola through the start, its slope and the trial."""
        bend = trial.value - self.value + self.fall * trial.length
        return self.fall * trial.length**2 / (2 * bend) if bend > 0 else np.inf


def search(path: Path, approach: bool) -> tuple[Trial | None, bool]:
    """A lower point, and whether an undeclared edge was in the way.

    Such an edge is followed up only with `approach`, once it has been in the way before.
    """
    noise = RESOLVED * path.objective.noise(path.value)
    lands = path.farthest < 1 + _TILT < path.trusted and path.fall > max(_CONTINUOUS, noise)
    length, outside = _SHORT_OF_EDGE if lands else min(1.0, path.trusted), np.inf
    for count in range(_MOST_TRIALS):
        trial = path.trial(length)
        hidden = path.fall * length < noise  # so the slope must be taken at its word
        if trial.value < path.value + (
            noise if hidden and not count else -_SUFFICIENT * path.fall * length
        ):
            break
        if hidden:
            return None, outside < np.inf
        if np.isnan(trial.value):
            outside, length = length, length / min(2**count + 1, _DEEPEST_CUT)
        else:
            length = float(np.clip(path.vertex(trial), length / _DEEPEST_CUT, length / 2))
    else:
        return None, outside < np.inf
    if outside < np.inf:
        return _up_to_edge(path, trial, outside) if approach else trial, True
    if hidden or count:
        return trial, False
    return _landed(path, trial, noise) if lands else _refined(path, trial, noise), False


def _landed(path: Path, short: Trial, noise: float) -> Trial:
    """The point on the face, if the function gets there as its course so far says it will."""
    bend = (short.value - path.value + path.fall * short.length) / short.length**2
    expected = path.value - path.fall + bend
    if expected >= short.value:
        return _refined(path, short, noise)
    landing = path.trial(1.0)
    allowed = max((short.value - expected) / 2, _CONTINUOUS, noise)
    return landing if abs(landing.value - expected) <= allowed else short


def _refined(path: Path, best: Trial, noise: float) -> Trial:
    """A value costs far less than a slope, and good lengths make the frame learn sooner."""
    for _ in range(_MOST_GROWTHS):
        length = min(
            path.vertex(best),
            _LONGEST_GROWTH * best.length,
            _SHORT_OF_EDGE * path.farthest,
            path.trusted,
        )
        if abs(length / best.length - 1) < _WORTH_REFINING:
            break
        trial = path.trial(length)
        if not trial.value < best.value - noise:
            break
        best, grew = trial, length >= _LONGEST_GROWTH * best.length
        if not grew:
            break
    return best


def _up_to_edge(path: Path, best: Trial, outside: float) -> Trial:
    """Bisect for as long as the function keeps falling. Before a barrier it soon rises."""
    for _ in range(_EDGE_BISECTIONS):
        trial = path.trial((best.length + outside) / 2)
        if np.isnan(trial.value):
            outside = trial.length
        elif trial.value < best.value:
            best = trial
        else:
            break
    return best
