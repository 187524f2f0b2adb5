"""The step along each line: about one conditional standard error, if the function allows it.

The natural step raises the function by about one unit of log-likelihood. It is shortened if the
function is far from a parabola over that length, or if an edge is in the way. A line with next to
no room on one side is measured on the other alone, and its step then points inwards.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._linalg.array_library import namespace, repeat_while, round_to_bits
from jaxcov._linalg.arrays import Stream, irregular
from jaxcov._plain.objective import Array, Objective
from jaxcov._thresholds import FLAT_GROWTH

VISIBLE_RISE = 1e5  # times the noise: a smaller second difference leaves too few digits
WITHIN_ROOM = 0.49  # of the room, so that twice a step stays inside
MAX_ROUNDS = 16  # of the search, which can then cross its whole range and bisect it
POINTS_PER_ROUND = 4  # on each line: the step and half of it, on both sides

_MAX_JUMP = 13  # levels in one round, lest a step overflow the function
_MAX_DROP = 8  # levels in one round, for a line that is no parabola and so gives no estimate
_RETREAT = 3  # levels to drop from a step that left the domain
_BRACKET = 1.5  # levels: a step that is known this well will do
_ONE_SIDED_COST = 4  # levels by which a one-sided step must be longer to give as many digits
_USUAL_BEND = 0.3  # the change in log curvature as the step halves, with which a ladder converges
_MIN_SHARE = 2.0**-17  # of the natural rise: no step is shortened to a second difference below it
_BEND_ROUNDINGS = 2**9  # last places: in a smaller second difference, rounding passes for a bend
_AMPLE_SHARE = 2.0**-7  # of the natural rise: a second difference far above any usual noise
_FAR_RISE = 2.0**10  # natural rises: a one-sided line that is still straight there is straight
_ROUNDINGS = 4  # a change of so few last places is none
_FLAT_STEP = 4  # levels above the guess: a flat line's pairs are tested at about its own size

_CENTRAL_NODES = np.array([1, -1, 0.5, -0.5])[:, None, None]
_ONE_SIDED_NODES = np.array([1, 0.5, 0.25, np.nan])[:, None, None]


class Steps(NamedTuple):
    """What the search has found of each line. The arrays are `(F, n)`."""

    basis: Array | None  # the lines as rows `(F, n, n)`, or None for the axes of a pattern
    length: Array  # with the sign of the open side, if it is one-sided
    rise: Array  # the natural rise, which is more than one where noise or rounding would hide that
    is_one_sided: Array
    is_fixed: Array  # its bounds meet
    is_flat: Array  # no step, however long, changed the function
    is_remote: Array  # the step is far beyond the guess, and still shows no curvature
    is_blocked: Array  # an edge that was not declared has shortened the step
    behind: Array  # the room against the step, in steps
    ahead: Array  # the room along it


class _Search(NamedTuple):
    """A level is the logarithm of a step to base 2. The arrays are `(F, n)`, or `(F,)`."""

    level: Array
    below: Array  # the widest level that was too narrow
    above: Array  # the narrowest that was too wide
    is_done: Array
    has_changed: Array
    is_faint: Array
    is_blocked: Array
    rise: Array
    rounds: Array
    n_evals: Array


def find_steps(
    objective: Objective,
    basis: Array | None,
    guess: Array,
    min_rise: Array,
    max_rounds: Array,
    leap: float = 1,
) -> tuple[Steps, Array]:
    """Search along all lines at once, by Newton jumps within brackets. Also counts the calls.

    `guess` is `(F, n)`, and NaN for a fit that sits this pass out. `min_rise` and `max_rounds` are
    `(F,)`. On a parabola, a step that is within `leap` levels of one that was tried will do.
    """
    xp, dtype = namespace(guess), guess.dtype
    backward, forward = objective.room(basis)
    sign = xp.where(backward > forward, -1, 1).astype(dtype)
    two_sided = xp.log2(WITHIN_ROOM * xp.minimum(backward, forward))
    ceiling = xp.log2(WITHIN_ROOM * xp.maximum(backward, forward))
    is_fixed = ceiling == -np.inf
    ceiling = xp.minimum(ceiling, xp.log2(guess) + FLAT_GROWTH)

    def within_room(level: Array) -> Array:
        level = xp.minimum(level, ceiling)
        return xp.where(level > two_sided + _ONE_SIDED_COST, level, xp.minimum(level, two_sided))

    def refine(state: _Search) -> _Search:
        level, is_one_sided = state.level, state.level > two_sided
        nodes = xp.where(
            is_one_sided, sign * _ONE_SIDED_NODES.astype(dtype), _CENTRAL_NODES.astype(dtype)
        )
        steps = xp.where(state.is_done, np.nan, nodes * xp.exp2(level))
        moves = objective.move_colours(steps, basis).reshape(-1, *level.shape)
        stay = xp.where(state.is_done.all(axis=1, keepdims=True), np.nan, xp.zeros_like(level))
        values, calls = objective.evaluate(xp.concatenate([moves, stay[None]]))
        changes = (values[:-1] - values[-1]).reshape(POINTS_PER_ROUND, -1, *values.shape[1:])
        sizes = xp.broadcast_to(xp.abs(values[-1]), changes.shape[1:])
        *rises, size = objective.sum_by_line(xp.concatenate([changes, sizes[None]]))[..., 0]
        rounding = objective.eps * (size + 1)
        rise = xp.maximum(min_rise[:, None], VISIBLE_RISE * objective.eps * size)
        jump, is_faint, is_parabola = _estimate_jump(rises, is_one_sided, rise, rounding)
        change = xp.fmax(xp.abs(rises[0]), xp.abs(rises[1]))
        jump = xp.where(change <= _ROUNDINGS * rounding, 2 * _MAX_JUMP, jump)
        is_outside = xp.isnan(rises[0] + rises[1] + rises[2])
        jump = xp.where(is_outside, -_RETREAT, jump)

        below, above = (
            xp.where(jump < 0, state.below, level),
            xp.where(jump < 0, level, state.above),
        )
        target = within_room(level + jump)
        is_close = xp.abs(target - level) <= xp.where(is_parabola, leap, 1)
        is_bracketed = above - below <= _BRACKET
        is_inside = (target > below) & (target < above)
        middle = within_room((below + above) / 2)
        is_bracketed |= ~is_inside & (middle <= below)
        target = xp.where(is_inside, target, xp.where(is_close, level, middle))
        target = xp.where(is_bracketed & ~is_close, below, target)
        is_last = (state.rounds + 1 >= max_rounds)[:, None] | ~xp.isfinite(size)
        new = _Search(
            level=target,
            below=below,
            above=above,
            is_done=is_close | is_bracketed | is_last,
            has_changed=state.has_changed | (change > _ROUNDINGS * rounding) | is_last & ~is_close,
            is_faint=xp.where(is_bracketed & (jump < 0), state.is_faint, is_faint),
            is_blocked=xp.where(jump < 0, is_outside, state.is_blocked) & ~is_close,
            rise=rise,
            rounds=state.rounds + 1,
            n_evals=state.n_evals + calls,
        )
        lines = (xp.where(state.is_done, old, own) for old, own in zip(state[:-2], new))
        return _Search(*lines, *new[-2:])  # type: ignore[call-arg]

    far, no = xp.full_like(guess, np.inf), xp.zeros(guess.shape, bool)
    zero, is_idle = xp.zeros(len(guess), np.int32), is_fixed | xp.isnan(guess)
    start = _Search(
        within_room(xp.log2(guess)), -far, far, is_idle, no, no, no, xp.ones_like(guess), zero, zero
    )
    found = repeat_while(lambda state: ~state.is_done.all(), refine, start, guess)

    is_flat = ~found.has_changed & ~is_idle & (found.below > -np.inf)
    modest = within_room(xp.minimum(xp.log2(guess) + _FLAT_STEP, found.below))
    level = xp.where(is_flat, modest, found.level)
    is_one_sided = (level > two_sided) & ~is_fixed
    # Unequal steps of few bits: adding them is exact, and they fall in with no symmetry or period.
    lengths = xp.exp2(level) * (
        1 - np.abs(irregular(guess.shape[1], Stream.PLAIN_STEPS)) / 16
    ).astype(dtype)
    lengths = xp.where(is_fixed, guess, round_to_bits(lengths, 11 if dtype == np.float64 else 7))
    is_reversed = is_one_sided & (sign < 0)
    steps = Steps(
        basis=basis,
        length=xp.where(is_reversed, -lengths, lengths),
        rise=found.rise,
        is_one_sided=is_one_sided,
        is_fixed=is_fixed,
        is_flat=is_flat,
        is_remote=found.is_faint & (level > xp.log2(guess) + _FLAT_STEP),
        is_blocked=found.is_blocked,
        behind=xp.where(is_reversed, forward, backward) / lengths,
        ahead=xp.where(is_reversed, backward, forward) / lengths,
    )
    return steps, found.n_evals


def _estimate_jump(
    rises: list[Array], is_one_sided: Array, rise: Array, rounding: Array
) -> tuple[Array, Array, Array]:
    """The levels by which each step should change, and whether its line is faint or a parabola.

    A parabola's second difference grows fourfold with each level. So at first does the bend, which
    is the change in the logarithm of the curvature as the step is halved.
    """
    xp, (first, second, third, fourth) = namespace(rise), rises
    wide = xp.where(is_one_sided, 4 * (first - 2 * second), first + second)
    narrow = xp.where(is_one_sided, 16 * (second - 2 * third), 4 * (third + fourth))
    size = xp.maximum(xp.abs(wide), rounding)
    to_rise = xp.minimum(xp.log2(rise / size) / 2, _MAX_JUMP)
    straight = xp.maximum(xp.log2(_FAR_RISE * rise / xp.abs(first)), 0)
    to_rise = xp.where(is_one_sided, xp.minimum(to_rise, straight), to_rise)

    is_faint = size < xp.maximum(_MIN_SHARE * rise, _BEND_ROUNDINGS * rounding)
    bend = xp.where(wide * narrow > 0, xp.abs(xp.log(wide / narrow)), 4)
    to_bend = xp.log2(_USUAL_BEND / bend) / 2
    # A one-sided ladder converges more slowly, so it starts nearer, if it has digits to spare.
    to_bend = xp.where(is_one_sided & (size > _AMPLE_SHARE * rise), 2 * to_bend - 2, to_bend)
    to_bend = xp.where(is_faint, np.inf, to_bend)
    is_wild = ~is_faint & (bend > 1)
    drop = xp.maximum(xp.minimum(2 * to_bend, to_rise / 2), -_MAX_DROP)
    jump = xp.where(is_wild, drop, xp.maximum(xp.minimum(to_rise, to_bend), -_MAX_JUMP))
    return jump, is_faint, ~is_faint & (bend < _USUAL_BEND)
