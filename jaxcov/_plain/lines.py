"""Derivatives along lines through the origin, and the evidence that those lines are smooth.

A line is measured in units of its natural step, over which the second difference is about one
unit of log-likelihood. Its ladder has a fixed number of steps h = 2, 1, 1/2, ..., from which
`best_window` chooses, as it does on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED, Limit, best_window
from jaxcov._derivatives.differences.stencils import first_difference, second_difference
from jaxcov._linalg.arrays import irregular
from jaxcov._plain.objective import Array, Objective

VISIBLE_RISE = 1e5  # times the noise: a smaller second difference leaves too few digits

_MAX_ROUNDS = 16  # of the search, which then spans 60 powers of ten either way
_MAX_JUMP = 13  # levels in one round, lest a step overflow the function
_RETREAT = 3  # levels to drop from a step that left the domain
_FIRST_STEP = 2.0**-6  # of a parameter's size
_ZERO = 1e-30  # a parameter below this says nothing of its own scale
_WITHIN_BOUNDS = 0.49  # of the room, so that the widest step of a ladder stays inside
_ROUNDING = 0.3  # the deviation of a rounding error, in last places: 1 / sqrt(12)
_MAX_ORDER = 4  # of extrapolation; a higher one costs compilation and gains no digit here

_NEGLIGIBLE = 1e-10  # of the natural rise: a kink this slight changes no reported digit
_CHANCE = 8  # deviations of noise, which is itself known only to a factor of two
_MIN_DECAY = 10  # as the step halves; a kink gives 2, a jump in curvature 4, smoothness 32
_MAX_DECAY = 1000  # a steeper fall means that the wider steps crossed something
_MAX_TRUNCATION = 1e-5  # of a curvature: an extrapolation that leaves more may have met a kink
_MAX_IMBALANCE = 20  # of truncation over noise; with more, a narrower window should have won
_MAX_BEND = 0.5  # of the curvature: the most that the narrowest step may differ from it
_MAX_DRIFT = 0.25  # of the curvature, over a Newton step; it is 2/3 for x^4 and 1 for exp(-x)

# The noise is what a polynomial of degree 6 leaves of 16 values, close together but off any grid.
_NODES = np.linspace(-1, 1, 16) + irregular(16, 40) / 40
_RESIDUALS = np.linalg.qr(np.polynomial.chebyshev.chebvander(_NODES, 6), mode="complete")[0].T[7:]
_PROBE_WIDTH = 1 / 64  # of its distance from the origin


class Lines(NamedTuple):
    """What the ladders of m lines show, per natural step. Ladders have the shape `(k, m)`."""

    forward: Array  # the rises at each step
    backward: Array
    noise: Array  # the deviation of each of those values
    curvature: Limit
    slope: Limit
    is_plain: Array  # smooth, curving upwards, and with a curvature that lasts to its minimum

    @property
    def quotients(self) -> tuple[Array, Array]:
        """The plain second difference quotients, and their noise."""
        return _second_quotients(self.forward, self.backward, self.noise)


class Axes(NamedTuple):
    """The lines of all n parameters, with what their pairs will need."""

    lines: Lines
    steps: Array  # the natural step of each, in units of the basis
    rise: Array  # the second difference that the step was chosen to give
    centre: Array  # the terms at the origin, `(T,)`
    term_noise: Array  # their deviations, `(T,)`
    second: Array  # each term's second differences, `(k, C, T)`
    n_evals: Array


def ladder_steps(depth: int, dtype: Any) -> np.ndarray:
    """The steps 2, 1, 1/2, ... of a ladder, as a column `(depth, 1)`."""
    return (2.0 ** (1 - np.arange(depth)))[:, None].astype(dtype)


def find_steps(
    objective: Objective, basis: Array | None, guess: Array, min_rise: Array
) -> tuple[Array, Array, Array]:
    """Search for the natural steps of all lines at once, by Newton jumps within brackets.

    Returns:
        The steps `(n,)`, the second differences that were aimed at, and the count of evaluations.
        A flat line ends with some long step, and is found out by its ladder.
    """
    room = jnp.minimum(objective.origin - objective.lower, objective.upper - objective.origin)
    if basis is not None:
        room = jnp.where(basis == 0, jnp.inf, room / jnp.abs(basis)).min(axis=1)
    ceiling = jnp.log2(_WITHIN_BOUNDS * room)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        level, below, above, done, _, rounds = state
        moves = objective.move_colours(jnp.exp2(level), basis)
        values = objective.evaluate(jnp.concatenate([moves, -moves, jnp.zeros_like(moves[:1])]))
        centre, (forward, backward) = values[-1], jnp.split(values[:-1] - values[-1], 2)
        sizes = jnp.broadcast_to(jnp.abs(centre), forward.shape)
        second, size = objective.sum_by_line(jnp.stack([forward + backward, sizes]))
        rise = jnp.maximum(min_rise, VISIBLE_RISE * objective.eps * size)
        jump = jnp.log2(rise / jnp.maximum(jnp.abs(second), objective.eps * size)) / 2
        jump = jnp.where(jnp.isnan(second), -_RETREAT, jnp.clip(jump, -_MAX_JUMP, _MAX_JUMP))
        below, above = jnp.where(jump < 0, below, level), jnp.where(jump < 0, level, above)
        target = jnp.minimum(level + jump, ceiling)
        is_close, is_bracketed = jnp.abs(target - level) <= 1, above - below <= 1
        is_inside = (target >= below) & (target <= above)
        target = jnp.where(is_inside, target, (below + above) / 2)
        target = jnp.where(is_bracketed & ~is_close, below, target)
        finished = done | is_close | is_bracketed | ~jnp.isfinite(size + level)
        return jnp.where(done, level, target), below, above, finished, rise, rounds + 1

    level = jnp.minimum(jnp.log2(guess), ceiling)
    far = jnp.full_like(level, jnp.inf)
    start = level, -far, far, jnp.zeros(level.shape, bool), min_rise, jnp.zeros((), jnp.int32)
    level, *_, rise, rounds = jax.lax.while_loop(
        lambda state: ~state[3].all() & (state[5] < _MAX_ROUNDS), refine, objective.vary(start)
    )
    # Unequal steps of few bits: adding them is exact, and they fall in with no symmetry or period.
    steps = jnp.exp2(level) * (1 - np.abs(irregular(len(level), 41)) / 16).astype(level.dtype)
    exponent_bits, bits = (11, 11) if level.dtype == np.float64 else (8, 7)
    steps = jax.lax.reduce_precision(steps, exponent_bits, bits)
    return steps, rise, rounds * (2 * objective.n_colours + 1)


def guess_steps(origin: Array) -> Array:
    """Where the search along the axes begins."""
    return _FIRST_STEP * jnp.where(jnp.abs(origin) > _ZERO, jnp.abs(origin), 1)


def measure_axes(
    objective: Objective, basis: Array | None, guess: Array, min_rise: Array, depth: int
) -> Axes:
    """Find the natural steps, and evaluate a ladder on every line and a probe of the noise."""
    steps, rise, n_evals = find_steps(objective, basis, guess, min_rise)
    size, dtype = len(steps), steps.dtype
    moves = ladder_steps(depth, dtype)[..., None] * objective.move_colours(steps, basis)
    moves = moves.reshape(-1, size)
    # The probe is where the stencils reach: at a minimum, errors in the parameters would not show.
    offset = steps * (irregular(size, 42) / (4 * size**0.25)).astype(dtype)
    probe = (1 + _PROBE_WIDTH * _NODES)[:, None].astype(dtype) * (
        offset if basis is None else offset @ basis
    )
    values = objective.evaluate(
        jnp.concatenate([moves, -moves, probe, jnp.zeros((1, size), dtype)])
    )
    centre, near = values[-1], values[2 * len(moves) : -1]
    forward, backward = (values[: 2 * len(moves)] - centre).reshape(2, depth, -1, len(centre))

    residuals = _RESIDUALS.astype(dtype) @ (near - near[0])
    term_noise = jnp.maximum(
        jnp.sqrt(jnp.mean(residuals**2, axis=0)), _ROUNDING * objective.eps * jnp.abs(centre)
    )
    noise = jnp.sqrt(objective.sum_by_line(term_noise[None] ** 2))
    ladders = objective.sum_by_line(jnp.stack([forward, backward]))
    lines = examine_lines(ladders[0], ladders[1], noise, rise, objective.eps)
    n_evals += 2 * depth * objective.n_colours + len(probe) + 1
    return Axes(lines, steps, rise, centre, term_noise, forward + backward, n_evals)


def examine_lines(forward: Array, backward: Array, noise: Array, rise: Array, eps: float) -> Lines:
    """Extrapolate ladders of rises `(k, m)`, given each line's noise and natural rise `(m,)`."""
    step = ladder_steps(len(forward), forward.dtype)
    noise = jnp.fmax(noise, eps * jnp.maximum(jnp.abs(forward), jnp.abs(backward)))
    curvatures, curvature_noise = _second_quotients(forward, backward, noise)
    slopes, slope_noise = (part / step for part in first_difference(forward, backward, noise))
    both = best_window(
        jnp.hstack([curvatures, slopes]),
        jnp.hstack([curvature_noise, slope_noise]),
        4.0,
        jnp.ones(2 * forward.shape[1], int),
        jnp.concatenate([jnp.zeros_like(rise), rise]),
        _MAX_ORDER,
    )
    curvature, slope = (Limit(*half) for half in zip(*(jnp.split(field, 2) for field in both)))

    is_resolved = curvature.value > RESOLVED * curvature.error
    # On a plateau, or along a curved ridge, the rise owes almost nothing to the curvature.
    bend = jnp.abs(curvatures[-1] - curvature.value) - _CHANCE * curvature_noise[-1]
    is_parabolic = bend <= _MAX_BEND * curvature.value
    # Kantorovich's condition. In a separated regression the Newton step is a tiny part of a
    # standard error, yet the curvature changes wholly on the way.
    change = jnp.abs(slopes[3] - slopes[4]) - _CHANCE * slope_noise[4]
    third = 6 * change / (step[3] ** 2 - step[4] ** 2)
    is_steady = third * jnp.abs(slope.value) <= _MAX_DRIFT * curvature.value**2
    is_smooth = _is_smooth(forward, backward, noise[:-2] + _NEGLIGIBLE / _CHANCE * rise)
    is_smooth &= has_converged(curvature.truncation, curvature.noise, curvature.value)
    is_plain = is_resolved & is_parabolic & is_steady & is_smooth
    return Lines(forward, backward, noise, curvature, slope, is_plain)


def has_converged(truncation: Array, noise: Array, scale: Array) -> Array:
    """Whether an extrapolation got as far as it does on a smooth function with this noise."""
    return truncation <= _MAX_TRUNCATION * scale + _MAX_IMBALANCE * noise


def _second_quotients(forward: Array, backward: Array, noise: Array) -> tuple[Array, Array]:
    area = ladder_steps(len(forward), forward.dtype) ** 2
    difference, spread = second_difference(forward, backward, noise)
    return difference / area, spread / area


def _is_smooth(forward: Array, backward: Array, noise: Array) -> Array:
    """Whether high differences shrink with the step as those of a smooth function do.

    Three successive steps cancel a polynomial of degree 4. What is left falls 32 times or more
    as the step halves, until it is lost in the noise. With a kink or a jump at the origin it
    falls more slowly to the end. With one further out it vanishes at once, when the steps no
    longer reach that far. A step outside the domain gives NaN, and is passed over.
    """
    even, odd = forward + backward, forward - backward
    # Each is divided by the norm of its weights, so that it has the noise of one value.
    left = jnp.maximum(
        jnp.abs(even[:-2] - 20 * even[1:-1] + 64 * even[2:]) / 131,
        jnp.abs(odd[:-2] - 10 * odd[1:-1] + 16 * odd[2:]) / 27,
    )
    is_seen = left > _CHANCE * noise
    is_last_seen = is_seen & (jnp.cumsum(is_seen[::-1], axis=0)[::-1] == 1)
    falls_slowly = is_last_seen[1:] & (left[:-1] < _MIN_DECAY * left[1:])
    falls_abruptly = left[:-1] > _MAX_DECAY * jnp.maximum(left[1:], noise[1:])
    return ~(falls_slowly | falls_abruptly).any(axis=0) & jnp.isfinite(left[-2])
