"""Where sampling starts: the modes, the Gaussian at each, and its part of the posterior.

The Gaussian is Laplace's approximation, mended where it fails. That is judged from the function's
own values and the covariance's numbers, so that a covariance that the user gives is treated as one
that was measured here.

Mode k has a claim c_k(x) = (m_k q_k(x))^power on each point, where q_k approximates its density
and m_k is its mass. Its part of the posterior p is p c_k / sum of c. The parts are sampled one by
one, and their sum is the whole, however the modes overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import log_softmax

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import Array, outer
from jaxcov._optimisation.minimum import minimise, minimum_result
from jaxcov._posterior.proposal.distributions import (
    LOCAL_STEP,
    LOG_ZERO,
    NEAR_PEAK,
    Gaussian,
    LogDensity,
    Proposal,
    SkewedT,
    Tails,
)

# One mode.

_MAX_CURVATURE_RATIO = 4  # either way, to the Hessian's; a pilot soon mends a scale twice off
_MAX_WIDENINGS = 45  # each quadruples a distance, so that they span 27 orders of magnitude
_FIRST_RELATIVE, _FIRST_ABSOLUTE = 2.0**-44, 2.0**-50  # distances just clear of rounding
_MIN_PRECISION = 1e-14  # an eigenvalue of a unit-diagonal matrix below this is rounding


@dataclass(frozen=True)
class Start:
    """A point to sample from, which is usually a mode, and the curvature there.

    Attributes:
        hessian: Of minus the log posterior in the problem's n coordinates, with zero for NaN.
        laplace: The Gaussian centred on the point.
        is_saddle: Whether the function curves downwards, in a parameter that is off the edges.
    """

    base: BasePoint
    covariance: Covariance
    hessian: Array
    laplace: Gaussian
    is_saddle: bool

    @classmethod
    def of(cls, base: BasePoint, covariance: Covariance) -> "Start":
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
        laplace = Gaussian.from_factor(base.origin[0], factor, order)
        is_saddle = bool(np.any(np.isnan(stderr) & ~is_on_edge & (np.diag(hessian) != 0)))
        return cls(base, covariance, hessian, laplace, is_saddle)

    @property
    def bounds(self) -> tuple[Array, Array]:
        problem = self.base.evaluator.problem
        return problem.lower, problem.upper

    @cached_property
    def gaussian(self) -> Gaussian:
        """`laplace`, moved by a Newton step if that only makes up for an optimiser's tolerance."""
        if not np.linalg.norm(self._slope) < NEAR_PEAK:
            return self.laplace
        return replace(self.laplace, centre=self.laplace.centre - self.laplace.factor @ self._slope)

    @property
    def is_near_mode(self) -> bool:
        """Whether a minimum is within a short Newton step, leaving out directions that are shut."""
        step = np.linalg.norm(np.nan_to_num(self._slope))
        return not self.is_saddle and bool(step < NEAR_PEAK)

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
    return Start.of(found.base, minimum_result(found, method)) if found.converged else None


def are_one_mode(one: Start, other: Start) -> bool:
    apart = one.laplace.centre - other.laplace.centre
    return all(np.linalg.norm(mode.laplace.whiten(apart)) < NEAR_PEAK for mode in (one, other))


def divide_by_laplace(density: LogDensity, starts: Sequence[Start]) -> list[LogDensity]:
    """The parts, with each claim from Laplace's approximation at the mode."""
    proposals = [SkewedT.of(start.laplace, _FIRST_TAILS) for start in starts]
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
