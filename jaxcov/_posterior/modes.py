"""Where sampling starts: the modes, the Gaussian at each, and its part of the posterior.

The Gaussian is Laplace's approximation, mended where it fails. That is judged from the function's
own values and the covariance's numbers, so that a covariance that the user gives is treated as one
that was measured here.

Mode k has a claim c_k(x) = (m_k q_k(x))^power on each point, where q_k approximates its density
and m_k is its mass. Its part of the posterior p is p c_k / sum of c. The parts are sampled one by
one, and their sum is the whole, however the modes overlap.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import Array, outer
from jaxcov._optimisation.minimum import minimise, minimum_result
from jaxcov._posterior.curved import Proposal
from jaxcov._posterior.moments import NEGLIGIBLE, Missed, Moments, find_unreached
from jaxcov._posterior.proposal import (
    LOCAL_STEP,
    LOG_ZERO,
    Gaussian,
    LogDensity,
    SkewedT,
    Tails,
    fit_parabolas,
)
from jaxcov._posterior.sampler import LogPosterior, Run

# One mode.

_MAX_CURVATURE_RATIO = 4  # either way, to the Hessian's; a pilot soon mends a scale twice off
_MAX_NEWTON_STEP = 1  # deviations; a longer one is more than an optimiser's tolerance
_MAX_WIDENINGS = 45  # each quadruples a distance, so that they span 27 orders of magnitude
_FIRST_RELATIVE, _FIRST_ABSOLUTE = 2.0**-44, 2.0**-50  # distances just clear of rounding
_MIN_PRECISION = 1e-14  # an eigenvalue of a unit-diagonal matrix below this is rounding


class Start:
    """A point to sample from, which is usually a mode, and the curvature there.

    Attributes:
        hessian: Of minus the log posterior in the problem's n coordinates, with zero for NaN.
        laplace: The Gaussian centred on the point.
        is_saddle: Whether the function curves downwards, in a parameter that is off the edges.
    """

    def __init__(self, base: BasePoint, covariance: Covariance) -> None:
        problem = base.evaluator.problem
        chart, stderr = problem.chart, covariance.stderr[problem.free]
        hessian = chart.hessian_to_coordinates(np.nan_to_num(covariance.hessian)) * problem.scale
        is_on_edge, is_misfit = _test_curvatures(base, np.diag(hessian))
        needs_width = is_on_edge | is_misfit | ~np.isfinite(stderr)
        if needs_width.any():
            factor = _mend_factor(base, np.where(outer(~is_misfit), hessian, 0), needs_width)
        else:
            factor = chart.moves_to_coordinates(covariance._factored.factor, 0)
        is_bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
        order = np.argsort(~is_bounded, kind="stable")
        self.base, self.covariance, self.hessian = base, covariance, hessian
        self.bounds = problem.lower, problem.upper
        self.laplace = Gaussian.from_factor(base.origin[0], factor, order)
        self.is_saddle = bool(np.any(np.isnan(stderr) & ~is_on_edge & (np.diag(hessian) != 0)))

    @cached_property
    def gaussian(self) -> Gaussian:
        """`laplace`, moved by a Newton step if that only makes up for an optimiser's tolerance."""
        if not np.linalg.norm(self._slope) < _MAX_NEWTON_STEP:
            return self.laplace
        return replace(self.laplace, centre=self.laplace.centre - self.laplace.factor @ self._slope)

    @property
    def is_near_mode(self) -> bool:
        """Whether a minimum is within a short Newton step, leaving out directions that are shut."""
        step = np.linalg.norm(np.nan_to_num(self._slope))
        return not self.is_saddle and bool(step < _MAX_NEWTON_STEP)

    @cached_property
    def _slope(self) -> Array:
        """The gradient `(n,)` in the whitened coordinates, with NaN across an edge."""
        up, down = _rises(self.base, self.laplace.factor.T)
        return (up - down) / (2 * LOCAL_STEP)


def _rises(base: BasePoint, directions: Array) -> Array:
    """The rise of the function a step up and a step down each of k rows, of shape `(2, k)`."""
    count = len(directions)
    rows, steps = np.tile(np.arange(count), 2), np.repeat([LOCAL_STEP, -LOCAL_STEP], count)
    return base.rise_along(directions.copy(), 0 * rows, rows, steps).reshape(2, count)


def _test_curvatures(base: BasePoint, diagonal: Array) -> tuple[Array, Array]:
    """Compare the Hessian's diagonal with second differences at a quarter of a deviation.

    Returns:
        Two masks `(n,)`. The first marks coordinates that leave the domain on one side. The second
        marks those whose curvature at that scale is not the Hessian's, as at a kink.
    """
    is_on_edge, is_misfit = np.zeros((2, len(diagonal)), dtype=bool)
    if (curved := np.flatnonzero(diagonal)).size:
        axes = np.eye(len(diagonal))[curved] / np.sqrt(np.abs(diagonal[curved, None]))
        up, down = _rises(base, axes)
        ratio = (up + down) / LOCAL_STEP**2 * np.sign(diagonal[curved])
        is_on_edge[curved] = np.isnan(up) != np.isnan(down)
        is_misfit[curved] = (ratio < 1 / _MAX_CURVATURE_RATIO) | (ratio > _MAX_CURVATURE_RATIO)
    return is_on_edge, is_misfit


def _mend_factor(base: BasePoint, hessian: Array, needs_width: Array) -> Array:
    """A factor of the inverse of |H| + diag(1 / d^2), where |H| has H's eigenvalues made positive.

    d is the distance over which the function rises by one, for the coordinates in `needs_width`,
    and infinite for the others.
    """
    extra = np.zeros(len(hessian))
    extra[needs_width] = _unit_rise_distances(base, np.flatnonzero(needs_width)) ** -2.0
    scale = np.sqrt(np.abs(np.diag(hessian)) + extra)
    values, vectors = np.linalg.eigh(hessian / outer(scale))
    precision = (vectors * np.abs(values)) @ vectors.T + np.diag(extra / scale**2)
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(values.clip(_MIN_PRECISION)) / scale[:, None]


def _unit_rise_distances(base: BasePoint, which: Array) -> Array:
    """How far each coordinate can move, on its freer side, before the function rises by one."""
    origin = base.origin[0]
    rows, sign = np.tile(which, 2), np.repeat([1.0, -1.0], len(which))
    distance = np.maximum(np.abs(origin[rows]) * _FIRST_RELATIVE, _FIRST_ABSOLUTE)
    axes, going = np.eye(len(origin)), np.arange(len(rows))
    for _ in range(_MAX_WIDENINGS):
        rise = base.rise_along(axes, 0 * going, rows[going], 4 * (sign * distance)[going])
        going = going[rise < 1]
        distance[going] *= 4
    return 2 * distance.reshape(2, -1).max(axis=0)


# Several modes.

_SAME_MODE = 0.5  # deviations; two peaks so near have no valley between them
_FIRST_TAILS = Tails(30.0)  # heavy enough that a narrow mode keeps its own skewed tail


def find_modes(base: BasePoint, origins: Sequence[Array]) -> tuple[list[Start], list[int]]:
    """The modes reached from these points, and the numbers of the points that reached none."""
    modes: list[Start] = []
    lost = []
    for number, origin in enumerate(origins):
        moved = base.moved_to(origin[None])
        if np.isnan(moved.value[0]):
            raise ValueError(f"fun is not finite at starts[{number - 1}]")
        if (mode := climb_to_mode(moved)) is None:
            lost.append(number)
        elif not any(are_one_mode(mode, other) for other in modes):
            modes.append(mode)
    return modes, lost


def climb_to_mode(base: BasePoint) -> Start | None:
    """The mode that a search reaches from this point, if it reaches one."""
    method = Method.of("adaptive", None, None)
    found = minimise(base, method)
    return Start(found.base, minimum_result(found, method)) if found.converged else None


def are_one_mode(one: Start, other: Start) -> bool:
    apart = one.laplace.centre - other.laplace.centre
    return all(np.linalg.norm(mode.laplace.whiten(apart)) < _SAME_MODE for mode in (one, other))


def divide_by_laplace(density: LogDensity, starts: Sequence[Start]) -> list[LogDensity]:
    """The parts, with each claim from Laplace's approximation at the mode."""
    proposals = [SkewedT.symmetric(start.laplace, _FIRST_TAILS) for start in starts]
    log_masses = [start.laplace.log_volume - start.base.value[0] for start in starts]
    return divide(density, proposals, log_masses, power=1)


def divide(
    density: LogDensity, proposals: Sequence[Proposal], log_masses: Sequence[float], power: int = 2
) -> list[LogDensity]:
    """The parts, with claims from the proposals, so each point goes to one that reaches it.

    A power of two is Veach's heuristic: a mode gets nothing where only its far tail reaches.
    """

    def part(k: int, x: Array) -> Array:
        values = density(x)
        if (inside := np.isfinite(values)).any():
            with np.errstate(all="ignore"):
                claims = [m + q.log_density(x[inside]) for q, m in zip(proposals, log_masses)]
            values[inside] += log_softmax(power * np.fmax(claims, LOG_ZERO), axis=0)[k]
        return values

    return [density] if len(proposals) == 1 else [partial(part, k) for k in range(len(proposals))]


# A look along the whole range of each parameter with two bounds, for mass that the draws missed.
#
# An angle can have mass at both ends of its range, a frequency at its aliases, and a rate on a long
# plateau. No weight shows any of it, since no draw goes there. But the range is finite, so it can
# be searched. From each mode, two paths run along it: a fine one with the other parameters held,
# and a coarse one on which they move towards their best values. A peak beyond a valley is climbed,
# and becomes a further mode if its mass matters and the proposal does not reach it. Whatever mass
# the paths still show beyond the draws' reach is a bias, which widens the errors or spoils the
# verdict.

_PATH_CALLS = 2**12  # for each kind of path, from one mode: an eighth of the usual draws
_COARSE_NODES = 24  # enough to find a hill as wide as a tenth of the range
_MAX_FINE_NODES = 1024  # a peak that these step over is under a thousandth of the range wide
_NEWTON_STEPS = 2  # one is exact for an amplitude, and another shows what the first has opened
_CREDIBLE_CURVATURES = 1e-2, 1e8  # in the mode's units; beyond, they are noise or a wall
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
    curvature = np.where(is_known, np.abs(curvature).clip(*_CREDIBLE_CURVATURES), 1)
    step = np.where(is_known, slope / curvature, 0) @ axes
    trials = (x + _FRACTIONS[:, None, None] * step).clip(*mode.bounds)
    points = np.concatenate([x[None], trials])
    heights = np.append(values, density(np.concatenate(trials))).reshape(-1, len(x))
    best = heights.argmax(axis=0), np.arange(len(x))
    return points[best], heights[best], -np.log(curvature).sum(axis=1) / 2
