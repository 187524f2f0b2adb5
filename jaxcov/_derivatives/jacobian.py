"""The Jacobian of a vector-valued function: scores, residuals or a derived quantity.

The function is differenced along the rows of a seed matrix S, which gives the product J S'.
`Seeds` describes the three matrices from which J itself can be read:

- the axes, one direction for each parameter;
- a subset of the axes, when the function ignores the other parameters;
- colours, each of which moves many parameters that share no component (Curtis, Powell and Reid).

`measure_jacobian` extrapolates each derivative and bounds its error. `single_step_jacobian` takes
one difference, which is enough to steer an optimiser.
"""

import contextlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxcov._derivatives.autodiff import compile_derivative
from jaxcov._derivatives.hessian.estimate import DIRECTIONS, Prediction, confirm, mixing_weights
from jaxcov._derivatives.ladder import MAX_WIDENING, Goal, extrapolate, slope_sampler
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.pattern import Colouring, Probe, find_pattern, first_steps
from jaxcov._derivatives.sparsity.terms import NoStructure, Terms, turn_inward
from jaxcov._derivatives.survey import OVERSHOOT, Noise, find_edges, probe, short_jitter
from jaxcov._linalg.arrays import BLOCK_NUMBERS, EPS, TINY, Array, Stream, irregular
from jaxcov._thresholds import AUTODIFF_ROUNDING, COVERAGE

# First derivatives of a vector-valued function along given directions, by differences.

TOLERANCE = 1e-11  # well below the error of the covariance that the Jacobian multiplies
_SLAB = 2**17  # derivatives refined together, which bounds the memory of their tables


def axis_steps(origin: Array, scales: Array) -> Array:
    """Exact steps of about a quarter of each scale, or of a stand-in where there is none."""
    usable = np.isfinite(scales) & (scales > 0)
    scales = np.where(usable, scales, np.where(origin == 0, 1, np.abs(origin)) / 8)
    return np.ldexp(short_jitter(origin.shape[-1]), np.frexp(scales)[1] - 3)


def single_step_slopes(lines: Lines) -> tuple[Array, Array]:
    """The slope along each line per step, and the open side of lines that are beside an edge.

    With r(h) = f(x + h) - f(x), the slope is (r(h) - r(-h)) / 2, or 4 r(h/2) - r(h) beside an edge.
    """
    level = np.zeros(len(lines.every), dtype=int)
    forward, backward = lines.both(lines.every, level)
    slopes = (forward - backward) / 2
    side = lines.open_side(lines.every, level)
    for sign, whole in ((1, forward), (-1, backward)):
        line = np.flatnonzero(side == sign)
        slopes[line] = sign * (4 * lines.rise(line, level[line] - 1, sign) - whole[line])
    return slopes, side


def extrapolated_slopes(
    base: BasePoint, steps: Array, tolerance: float, least_noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Derivatives along the rows of `steps` (directions, parameters), by Richardson extrapolation.

    Returns the derivatives, their truncation errors and the deviations of their noise. Each is
    (directions, components), per step. `tolerance` is relative to the largest derivative of the
    same component. `least_noise` is what is already known of the noise in each component. If `base`
    has several fits, `steps` and the results have a leading axis of them.
    """
    shape, basis = (*steps.shape[:-1], -1), steps.reshape(len(base.fits), *steps.shape[-2:])
    height, count = max(1, _SLAB // base.value.size), basis.shape[1]
    starts = range(0, count, height)
    # The values of a lone slab serve again. Those of several would take too much memory.
    slab_at = lru_cache(1)(lambda start: Lines(base, basis[:, start : start + height]))
    open_sides, sides, slopes = zip(*(_survey(slab_at(start)) for start in starts))
    scale = np.max(slopes, axis=0)
    largest_rise = OVERSHOOT * count * scale.max(axis=1) + TINY
    measured_noise = probe(base, basis, np.hstack(open_sides), largest_rise)[0]
    noise = Noise.constant(np.maximum(measured_noise, least_noise).ravel())
    parts = [
        _extrapolate_slab(slab_at(start), side, noise, scale, tolerance)
        for start, side in zip(starts, sides)
    ]
    value, truncation, noise_sd = (np.hstack(part).reshape(shape) for part in zip(*parts))
    return value, truncation, noise_sd


def _survey(lines: Lines) -> tuple[Array, Array, Array]:
    """The open sides, those that force one-sided differences, and each component's scale."""
    level = np.zeros(len(lines.every), dtype=int)
    open_side, touching = find_edges(lines, level)
    quarter = np.fmin(*np.abs(lines.both(lines.every, level - 2)))
    largest = 4 * np.nan_to_num(quarter).reshape(*lines.grid, -1).max(axis=1)
    # A component that is flat on one side, as a hinge is, has the scale of its other side.
    whole = np.nan_to_num(np.fmax(*np.abs(lines.both(lines.every, level))))
    largest = np.where(largest > 0, largest, whole.reshape(*lines.grid, -1).max(axis=1))
    return open_side.reshape(lines.grid), open_side * touching, largest


def _extrapolate_slab(
    lines: Lines, side: Array, noise: Noise, scale: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    shape = *lines.grid, scale.shape[1]
    line, component = np.indices((len(lines.every), shape[-1])).reshape(2, -1)
    scale, start = scale[lines.fit[line], component], np.zeros(len(line), dtype=int)
    limit = extrapolate(
        slope_sampler(lines, line, side[line], noise, component),
        start,
        side[line] != 0,
        Goal(tolerance, scale, np.where(scale > 0, scale, np.inf)),
        lines.floor[line],
        start + MAX_WIDENING,
    )
    return limit.value.reshape(shape), limit.truncation.reshape(shape), limit.noise.reshape(shape)


# The Jacobian itself, from such derivatives along the rows of a seed matrix.

_MIN_BLOCK = 16  # directions that share one probe of the noise, which costs as many calls
_MIN_AUTODIFF_SIZE = 33  # parameters; for fewer, differences cost less than compiling
_CALLS_PER_SLOPE = 8  # the usual cost of an extrapolated difference
_MAX_GROUPS = 512  # in the search for the parameters that matter; then whole groups are taken
_HARMLESS = 10  # times the tolerance: a discrepancy this small only widens the error bounds


class Seeds(NamedTuple):
    """Parameter j moves by `steps[j]` in direction `direction[j]`, or not at all if that is -1.

    With a `colouring`, the directions are its colours, whose parameters share no component.
    """

    steps: Array
    direction: Array
    colouring: Colouring | None = None

    def with_steps(self, base: BasePoint, lengths: Array) -> "Seeds":
        """The same directions at another point, with exact steps within twice these `lengths`."""
        return self._replace(steps=turn_inward(base, axis_steps(base.origin[0], 4 * lengths)))

    def blocks(self) -> Iterator[Array]:
        """The rows of the seed matrix (directions, parameters), a few at a time."""
        count, height = self.direction.max() + 1, max(BLOCK_NUMBERS // len(self.steps), _MIN_BLOCK)
        for start in range(0, count, height):
            own = np.arange(start, min(start + height, count))
            yield np.where(self.direction == own[:, None], self.steps, 0.0)

    def decompress(self, products: Array) -> Any:
        """J (components, parameters) from S J' (directions, components); sparse with colours."""
        if self.colouring is None:
            moved = np.flatnonzero(self.direction >= 0)
            matrix = np.zeros((products.shape[1], len(self.steps)))
            matrix[:, moved] = products[self.direction[moved]].T / self.steps[moved]
            return matrix
        matrix = self.colouring.pattern.tocsr().astype(float)
        columns = matrix.indices
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        matrix.data = products[self.direction[columns], rows] / self.steps[columns]
        return matrix


class Jacobian(NamedTuple):
    """Slopes (components, parameters) and bounds on their errors, both dense or both CSR."""

    slopes: Any
    errors: Any


def axis_seeds(base: BasePoint, scales: Array) -> Seeds:
    """One direction for each parameter. `scales` are rough standard errors."""
    return Seeds(axis_steps(base.origin[0], scales), np.arange(len(scales)))


def subset_seeds(base: BasePoint, scales: Array) -> Seeds:
    """A direction for each parameter that the function may use, found by halving groups."""
    steps = turn_inward(base, axis_steps(base.origin[0], scales))
    groups = [np.arange(len(steps))]
    # Exact steps have so few bits that two may be equal, and cancel in a difference.
    unequal = steps * np.abs(irregular(len(steps), Stream.PATTERN_GROUPS)) / 2
    with contextlib.suppress(NoStructure):  # if it has no value near the point, none is ruled out
        probe = Probe.near(Terms(base, base.evaluator), unequal)
        while 0 < len(groups) <= _MAX_GROUPS and max(map(len, groups)) > 1:
            halves = [half for group in groups for half in np.array_split(group, 2) if half.size]
            groups = [half for half, changed in zip(halves, probe.changes(halves)) if changed.any()]
    used = np.concatenate([np.zeros(0, dtype=int), *groups])
    direction = np.full(len(steps), -1)
    direction[used] = np.arange(len(used))
    return Seeds(steps, direction)


def colour_seeds(base: BasePoint, scales: Array | None = None) -> Seeds:
    """A direction for each colour of the pattern, which is found from values.

    With no `scales`, the steps are about a thousandth of each parameter. They point away from
    any near bound. Raises `NoStructure` if colours would be no cheaper than the axes.
    """
    values = Terms(base, base.evaluator)
    if scales is None:
        steps = first_steps(values)
    else:
        steps = turn_inward(base, axis_steps(values.origin, scales))
    colouring = Colouring(find_pattern(values, steps))
    return Seeds(steps, colouring.colour, colouring)


def measure_jacobian(
    base: BasePoint, seeds: Seeds, tolerance: float = TOLERANCE, least_noise: Array | float = 0.0
) -> Jacobian:
    """The Jacobian at `base`, a single fit, by extrapolated differences along the `seeds`.

    `tolerance` and `least_noise` are as in `extrapolated_slopes`. A coloured Jacobian is confirmed
    along a direction that moves all parameters, and `NoStructure` is raised if it fails there.
    """
    blocks = [np.zeros((2, 0, base.value.shape[1]))]
    for directions in seeds.blocks():
        value, truncation, noise = extrapolated_slopes(base, directions, tolerance, least_noise)
        blocks.append(np.stack([value, truncation + COVERAGE * noise]))
    products, errors = np.concatenate(blocks, axis=1)
    found = Jacobian(seeds.decompress(products), abs(seeds.decompress(errors)))
    if seeds.colouring is None:
        return found
    return _confirm_jacobian(base, found, seeds.steps, 1, tolerance, least_noise)


def single_step_jacobian(base: BasePoint, seeds: Seeds) -> Any:
    """The slopes alone, from two calls for each direction, at the seeds' own steps.

    Their error is of second order in the steps. Nothing is confirmed, and a slope is NaN if the
    function has no value on either side.
    """
    products = [single_step_slopes(Lines(base, block[None]))[0] for block in seeds.blocks()]
    return seeds.decompress(np.concatenate(products))


def wide_jacobian(base: BasePoint, scales: Array) -> tuple[Array, Array, Array]:
    """The Jacobian of a few quantities in very many parameters, with no square matrix of steps.

    Returns the slopes, their error bounds, and each quantity's largest change over moves of
    `scales`. Autodiff is used if many parameters matter and the function's values confirm it.
    """
    seeds = subset_seeds(base, scales)
    exact, moves = _autodiff_jacobian(base, seeds), seeds._replace(steps=scales).blocks()
    if exact:  # a call for each parameter would then be most of the cost
        moves = iter([(np.sign(seeds.steps) * scales)[None]])
    change = np.zeros(base.value.shape[1])
    for block in moves:
        changes = np.abs(base.evaluator.at(base.origin + block) - base.value)
        change = np.fmax(change, np.fmax.reduce(changes))
    return *(exact or measure_jacobian(base, seeds)), change


def _autodiff_jacobian(base: BasePoint, seeds: Seeds) -> Jacobian | None:
    """None if differences are cheaper, if JAX cannot differentiate, or if the values disagree."""
    used = int(np.sum(seeds.direction >= 0))
    if used < _MIN_AUTODIFF_SIZE:
        return None
    # Forward mode passes over every parameter, whether the function uses it or not.
    derivative = compile_derivative(base.evaluator, _CALLS_PER_SLOPE * used > len(seeds.steps))
    if derivative is None:
        return None
    slopes = derivative(base.origin[0])
    found = Jacobian(slopes, AUTODIFF_ROUNDING * EPS * np.abs(slopes))
    with contextlib.suppress(NoStructure):
        return _confirm_jacobian(base, found, seeds.steps, DIRECTIONS, TOLERANCE, 0.0)
    return None


def _confirm_jacobian(
    base: BasePoint, found: Jacobian, steps: Array, count: int, tolerance: float, least_noise: Any
) -> Jacobian:
    """`found`, with bounds that cover what `count` mixed directions show, unless it is wrong."""
    moves = mixing_weights(np.ones(len(steps)), count, distinct=True) * steps[:, None]
    size = abs(found.slopes) @ np.abs(moves)
    doubt = found.errors @ np.abs(moves) + TOLERANCE * size
    predicted = Prediction(found.slopes @ moves, doubt, size + TINY)
    value, truncation, noise = extrapolated_slopes(base, moves.T, tolerance, least_noise)
    check = confirm(predicted, value.T, (truncation + COVERAGE * noise).T, _HARMLESS * tolerance)
    if check.failed.any() or not np.isfinite(check.excess).all():
        raise NoStructure("the slopes of its terms could not be measured for many at once")
    errors = found.errors * np.maximum(check.excess, 1)[:, None]
    return found._replace(errors=errors if isinstance(errors, np.ndarray) else errors.tocsr())
