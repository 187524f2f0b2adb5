"""Looks along the whole range of each parameter with two bounds, for mass that the draws missed.

An angle can have mass at both ends of its range, a frequency at its aliases, and a rate on a long
plateau. No weight shows any of it, since no draw goes there. But the range is finite, so it can be
searched. From each mode, two paths run along it: a fine one with the other parameters held, and a
coarse one on which they move towards their best values. A peak beyond a valley is climbed, and
becomes a further mode if its mass matters and the proposal does not reach it. Whatever mass the
paths still show beyond the draws' reach is a bias, which widens the errors or spoils the verdict.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.coverage import NEGLIGIBLE, Missed, find_unreached
from jaxcov._posterior.modes import Start, are_one_mode, climb_to_mode
from jaxcov._posterior.moments import Moments
from jaxcov._posterior.proposal.distributions import CREDIBLE_CURVATURES, LOG_ZERO, fit_parabolas
from jaxcov._posterior.proposal.sampler import LogPosterior, Run

_PATH_CALLS = 2**12  # for each kind of path, from one mode: an eighth of the usual draws
_COARSE_NODES = 24  # enough to find a hill as wide as a tenth of the range
_MAX_FINE_NODES = 1024  # a peak that these step over is under a thousandth of the range wide
_NEWTON_STEPS = 2  # one is exact for an amplitude, and another shows what the first has opened
_FRACTIONS = 4.0 ** -np.arange(3)  # of a Newton step, tried together
_MIN_VALLEY = 0.1  # in log density; a shallower dip may be noise, and stops no draw
_MAX_WEIGHT = 10.0  # times the mean; a mode that weighs more gets too few draws
_MAX_FRUITLESS = 8  # climbs in a row, from the highest peaks down, that lead to nothing new
_MAX_MODES = 8  # each costs a search for its proposal; with more, all count as missed


class Path(NamedTuple):
    """m points along one coordinate, each with the mass of the part of the range around it."""

    along: int
    x: Array
    log_posterior: Array
    log_mass: Array

    def peaks(self, home: float) -> Array:
        """The nodes that are above both neighbours, with a valley between them and `home`."""
        values = self.log_posterior
        padded = np.pad(values, 1, constant_values=-np.inf)
        is_peak = (values > padded[:-2]) & (values >= padded[2:])
        k = int(np.argmin(np.abs(self.x[:, self.along] - home)))
        lowest = np.r_[
            np.minimum.accumulate(values[k::-1])[:0:-1], np.minimum.accumulate(values[k:])
        ]
        return np.flatnonzero(is_peak & (lowest < np.minimum(values, values[k]) - _MIN_VALLEY))


class Reached(NamedTuple):
    """The runs of a sample, whose proposals say where its draws go, and what they found."""

    runs: list[Run]
    moments: Moments

    def log_weights(self, path: Path) -> Array:
        """The log of the weight that a draw at each node would have, over the mean weight."""
        draws = np.array([[run.draws] for run in self.runs])
        with np.errstate(all="ignore"):
            each = [run.proposal.log_density(path.x) for run in self.runs]
            log_weights = path.log_posterior - logsumexp(each, axis=0, b=draws / draws.sum())
        return np.fmax(log_weights - self.moments.log_evidence, LOG_ZERO)

    def effect(self, path: Path, nodes: Array | slice = slice(None)) -> Missed:
        """What leaving out the mass of these nodes does to the estimates."""
        log_shares = path.log_mass[nodes] - self.moments.log_evidence
        shares = np.exp(log_shares - np.logaddexp.reduce(log_shares, initial=0.0))
        offsets = (path.x[nodes] - self.moments.mean) / np.sqrt(self.moments.variance)
        offsets = offsets.clip(-1e100, 1e100)
        mean, deviation = np.abs(shares @ offsets), shares @ offsets**2 / 2
        return Missed((path.along,), float(shares.sum()), mean, deviation)

    def missed(self, path: Path) -> Missed:
        """The effect of the nodes that are out of reach."""
        log_shares = path.log_mass - self.moments.log_evidence
        draws = sum(run.draws for run in self.runs)
        return self.effect(path, find_unreached(log_shares, self.log_weights(path), draws))

    def needs(self, mode: Path) -> bool:
        """Whether a mode, given as one node, matters and gets too few draws."""
        effect, is_covered = self.effect(mode), self.log_weights(mode)[0] < np.log(_MAX_WEIGHT)
        return not is_covered and max(effect.mass, 2 * effect.deviation.max()) > NEGLIGIBLE


def search_ranges(
    starts: list[Start], reached: Reached, max_modes: int
) -> tuple[list[Start], list[Path]]:
    """The modes that a sample from `starts` has missed, and paths that show what is left."""
    density, modes = LogPosterior(starts[0].base), list(starts)
    paths: list[Path] = []
    for home in modes:  # which grows, since two angles have a mode in each corner
        fine, coarse = _lay_paths(density, home)
        # The coarse paths have measured the others' spread, so their masses are the better.
        paths += coarse + fine[len(coarse) :]
        centre, fruitless = home.laplace.centre, 0
        peaks = [(path, node) for path in fine + coarse for node in path.peaks(centre[path.along])]
        for path, node in sorted(peaks, key=lambda peak: -peak[0].log_posterior[peak[1]]):
            if fruitless == _MAX_FRUITLESS:
                break
            mode, fruitless = climb_to_mode(home.base.moved_to(path.x[node][None])), fruitless + 1
            if mode is None or any(are_one_mode(mode, other) for other in modes):
                continue
            height = density.of_values(mode.base.value)
            point = Path(path.along, mode.base.origin, height, height + mode.laplace.log_normaliser)
            if reached.needs(point):
                modes.append(mode)
                paths.append(point)
                fruitless = 0
            if len(modes) > max(min(max_modes, _MAX_MODES), len(starts)):
                return [], paths
    return modes[len(starts) :], paths


def _lay_paths(density: LogPosterior, mode: Start) -> tuple[list[Path], list[Path]]:
    """A fine path along every coordinate with two bounds, and as many coarse ones as are cheap."""
    (lower, upper), size = mode.bounds, len(mode.laplace.centre)
    bounded = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper)).tolist()
    nodes = int(np.clip(_PATH_CALLS // max(len(bounded), 1), _COARSE_NODES, _MAX_FINE_NODES))
    calls = _COARSE_NODES * _NEWTON_STEPS * (2 * (size - 1) + len(_FRACTIONS))
    followed = bounded[: _PATH_CALLS // calls] if size > 1 else []
    return (
        [_lay_path(density, mode, along, nodes, 0) for along in bounded],
        [_lay_path(density, mode, along, _COARSE_NODES, _NEWTON_STEPS) for along in followed],
    )


def _lay_path(density: LogPosterior, mode: Start, along: int, nodes: int, steps: int) -> Path:
    """Half of the nodes are evenly spaced, and half thin out from the mode, for a vast range.

    No node is on a bound, where many functions have no value. The other coordinates take `steps`
    of Newton's method from their values at the mode.
    """
    laplace, ends = mode.laplace, np.array([bound[along] for bound in mode.bounds])
    centre, deviation = laplace.centre[along], laplace.deviation[along]
    shares = (np.arange(nodes // 2) + 0.5) / (nodes // 2)
    first, last = np.arcsinh((ends - centre) / deviation)
    even = ends[0] * (1 - shares) + ends[1] * shares
    positions = np.unique([*even, *centre + deviation * np.sinh(first + shares * (last - first))])
    widths = np.diff(np.r_[ends[0], positions[1:] / 2 + positions[:-1] / 2, ends[1]])
    x = np.tile(laplace.centre, (len(positions), 1))
    x[:, along] = positions
    values, log_spread = density(x), np.zeros(len(x))
    for _ in range(steps):
        x, values, log_spread = _newton_step(density, mode, along, x, values)
    across = laplace.log_normaliser - np.log(np.sqrt(2 * np.pi) * deviation) + log_spread
    with np.errstate(divide="ignore"):
        return Path(along, x, values, values + across + np.log(widths))


def _newton_step(
    density: LogPosterior, mode: Start, held: int, x: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Move each row uphill, with the diagonal of its Hessian in the axes of the mode's Gaussian.

    Returns:
        The points, their values, and the log of the others' volume there over that at the mode.
    """
    axes = mode.laplace.conditional_factor((held,)).T
    slope, curvature = fit_parabolas(lambda at: density(at.clip(*mode.bounds)), x, values, axes)
    is_known = np.isfinite(curvature)
    curvature = np.where(is_known, np.abs(curvature).clip(*CREDIBLE_CURVATURES), 1)
    step = np.where(is_known, slope / curvature, 0) @ axes
    trials = (x + _FRACTIONS[:, None, None] * step).clip(*mode.bounds)
    points = np.concatenate([x[None], trials])
    heights = np.append(values, density(np.concatenate(trials))).reshape(-1, len(x))
    best = heights.argmax(axis=0), np.arange(len(x))
    return points[best], heights[best], -np.log(curvature).sum(axis=1) / 2
