"""The whole Hessian in units of the steps: its diagonal from the axes, and every pair.

All pairs of two colours are measured at once. Each term's mixed difference goes to the element of
the two parameters that it has of those colours. If either colour has a one-sided line, the same
number of points is spent on one side, at twice as many steps.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.estimate import ElementErrors
from jaxcov._derivatives.hessian.pairs import interacts
from jaxcov._derivatives.ladder import corner_difference, mixed_difference
from jaxcov._linalg.array_library import add_at, namespace, repeat
from jaxcov._linalg.arrays import outer
from jaxcov._plain.lines import Axes, Lines, extrapolate, has_converged
from jaxcov._plain.objective import Array, Objective
from jaxcov._thresholds import COVERAGE, MIXED_TERMS

_COHERENCE = 8  # truncation adds up along a row of the matrix, while noise tends to cancel
_SHARED_NOISE = 1.5  # a term's error at the origin enters all its pairs, and so cancels less
_FEW_STEPS = 10  # times the truncation of a line is left by a smooth pair, which has fewer steps
_CORNERS = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]])


class Stencil(NamedTuple):
    """How the pairs are measured.

    Attributes:
        n_steps: The step sizes of each pair. Three show their own truncation. With two, it is
            inferred from the same formula on the pair's axes.
        has_corners: Whether to take the paper's four corners, or two of them and the axes' points.
        screens: Whether to take one point of each pair first, and no more where that shows no
            interaction. That saves calls only if they are made one by one.
        widest_row: Of a ladder, at which a pair may begin. By default it leaves out the first, so
            that a pair goes no further than its axes have been searched for kinks.
    """

    n_steps: int
    has_corners: bool
    screens: bool = False
    widest_row: int = 1

    @property
    def n_points(self) -> int:
        return self.n_steps * (4 if self.has_corners else 2)


class Matrix(NamedTuple):
    """The Hessians `(F, n, n)` in units of the steps, with their errors.

    The row of a line that is fixed is zero.
    """

    value: Array
    errors: ElementErrors
    lengths: Array  # the widest step that each line's pairs took, `(F, n)`
    is_smooth: Array  # whether each pair's extrapolation converged

    def only(self, is_kept: Array) -> "Matrix":
        """With nothing in the rows and columns of the other lines, not even a NaN."""
        xp, both, errors = namespace(is_kept), outer(is_kept), self.errors
        mask = partial(xp.where, both)
        stencil = None if errors.stencil is None else mask(errors.stencil, 0)
        errors = ElementErrors(mask(errors.truncation, 0), mask(errors.independent, 0), stencil)
        return Matrix(mask(self.value, 0), errors, self.lengths * is_kept, self.is_smooth | ~both)


def measure_matrix(objective: Objective, axes: Axes, stencil: Stencil) -> tuple[Matrix, Array]:
    """Also counts the calls."""
    xp, size, dtype = namespace(axes.rises), axes.scale.shape[1], axes.rises.dtype
    depth, is_one_sided = len(axes.rises) // 2, axes.steps.is_one_sided
    first_row, axis_truncation = _choose_steps(axes.lines, stencil)
    # On one side the pairs begin where the line's own best window did, as far as its ladder goes.
    last_start = depth - min(stencil.n_points, depth - 1) + 2 * is_one_sided
    onward_row = xp.where(is_one_sided, 1 - axes.lines.curvature.top, first_row)
    onward_row = xp.minimum(xp.maximum(onward_row, 1), last_start)
    starts, is_used = xp.array([first_row, onward_row]), ~axes.steps.is_fixed
    lengths, onward_lengths = spans = 2 / (1 << starts).astype(dtype)
    sums, calls = _sum_differences(objective, axes, stencil, starts, spans)

    # The rest is on the list of pairs, which is half of the matrix.
    i, j, place = _list_pairs(size)
    sums = (sums[:, i, j] + sums[:, j, i]).transpose(2, 0, 1)
    differences, noise = sums[:-1], xp.sqrt(sums[-1])
    area = (4.0 ** -np.arange(len(differences))[:, None, None]).astype(dtype)
    scale, span, is_sided = axes.scale[:, i] * axes.scale[:, j], lengths[:, i] * lengths[:, j], None
    if objective.edges is not None:
        is_sided = objective.share_in_colour(is_one_sided)
        is_sided = is_sided[:, i] | is_sided[:, j]
        span = xp.where(is_sided, onward_lengths[:, i] * onward_lengths[:, j], span)
        is_taken = is_sided | (np.arange(len(area)) < stencil.n_steps)[:, None, None]
        differences = xp.where(is_taken, differences, np.nan)
    quotients, noise = differences / (area * span), noise / (area * span)
    pairs = None
    if len(quotients) > 2:
        pairs = xp.array(extrapolate(quotients, noise, is_sided, scale)[:3])
    if stencil.n_steps == 2:
        value, spread = _extrapolate_once(quotients, noise)
        share = axis_truncation[:, i] + axis_truncation[:, j]
        truncation = MIXED_TERMS * share * abs(value) + (quotients[1] - quotients[0]) ** 2 / scale
        spread = xp.where(spread == 0, 0, xp.hypot(spread, share * scale / COVERAGE))
        once = xp.stack([value, truncation, spread])
        pairs = once if pairs is None else xp.where(is_sided, pairs, once)
    pairs = xp.where(is_used[:, i] & is_used[:, j], pairs, 0)

    diagonal = xp.where(is_used, xp.array(axes.lines.curvature[:3]), 0)
    elements, bounds, deviations = xp.concatenate([pairs, diagonal], axis=2)[:, :, place]
    if objective.pattern is not None:
        errors = ElementErrors(bounds, _SHARED_NOISE * deviations)
    elif stencil.has_corners:
        errors = ElementErrors(bounds, deviations)
    else:
        errors = ElementErrors(bounds, xp.zeros_like(bounds), deviations)
    is_smooth = has_converged(bounds / _FEW_STEPS, deviations, outer(axes.scale))
    lengths = xp.where(is_one_sided, onward_lengths / 2, lengths)
    return Matrix(elements, errors, lengths, is_smooth), calls


@lru_cache(maxsize=8)
def _list_pairs(size: int) -> tuple[np.ndarray, ...]:
    """The rows and columns below a diagonal; and each element's place in them, or after them.

    They have 32 bits, since JAX remembers how it has converted an array, whatever its mode later.
    """
    i, j = np.tril_indices(size, -1)
    place = np.diag(len(i) + np.arange(size))
    place[i, j] = place[j, i] = np.arange(len(i))
    return tuple(index.astype(np.int32) for index in (i, j, place))


def _extrapolate_once(quotients: Array, noise: Array) -> tuple[Array, Array]:
    """(4 q(h/2) - q(h)) / 3 and its noise, from the two rows of each argument."""
    return (4 * quotients[1] - quotients[0]) / 3, (4 * noise[1] + noise[0]) / 3


def _choose_steps(lines: Lines, stencil: Stencil) -> tuple[Array, Array]:
    """For each line, the row of its ladder from which the stencil's steps serve it best.

    Also returns the relative truncation there.
    """
    xp, curvature = namespace(lines.quotients), lines.curvature
    starts = np.arange(stencil.widest_row, len(lines.quotients) - stencil.n_steps + 1)
    rows = starts + np.arange(stencil.n_steps)[:, None]
    quotients, noise = lines.quotients[rows], lines.quotient_noise[rows]
    if stencil.n_steps == 2:
        value, spread = _extrapolate_once(quotients, noise)
        truncation = xp.zeros_like(value)
    else:
        value, truncation, spread = extrapolate(quotients, noise, None, 0.0)[:3]
    truncation = xp.maximum(truncation, xp.abs(value - curvature.value) - spread)
    best = xp.fmin(_COHERENCE * truncation + COVERAGE * spread, np.inf).argmin(axis=0)
    is_best = best == np.arange(len(starts))[:, None, None]
    relative = xp.where(is_best, truncation, 0).sum(axis=0) / xp.abs(curvature.value)
    return stencil.widest_row + best, xp.where(lines.is_curved, relative, 0)


def _sum_differences(
    objective: Objective, axes: Axes, stencil: Stencil, starts: Array, spans: Array
) -> tuple[Array, Array]:
    """The mixed differences at steps that halve, and then their variance; and the calls.

    `starts` and `spans` `(2, F, n)` are the rows of the ladders at which central and one-sided
    pairs begin, and the steps there. The shape is `(F, n + 1, n + 1, steps + 1)`, and each pair is
    on one side of the diagonal. The last row and column take what belongs to no element.
    """
    xp, (count, size), dtype = namespace(spans), axes.scale.shape, spans.dtype
    n_steps, depth, has_edges = stencil.n_steps, len(axes.rises) // 2, objective.edges is not None
    n_rows = min(stencil.n_points, depth - 1) if has_edges else n_steps
    steps = xp.where(axes.steps.is_fixed, np.nan, axes.steps.length)
    central_moves, onward_moves = objective.move_colours(steps * spans, axes.steps.basis)
    is_sided = objective.any_in_colour(axes.steps.is_one_sided)[..., None]
    halvings = 0.5 ** np.arange(stencil.n_points)
    weights = _CORNERS[: stencil.n_points // n_steps, None] * halvings[:n_steps, None]
    weights = weights.reshape(-1, 2, 1, 1, 1).astype(dtype)
    onward = np.where(np.arange(len(halvings)) < n_rows, halvings, np.nan)
    onward = onward.reshape(-1, 1, 1, 1).astype(dtype)

    n_terms = 1 if objective.pattern is None else axes.centre.shape[1]
    centre, term_noise, term_rises = (
        a[..., :n_terms] for a in (axes.centre, axes.term_noise, axes.term_rises)
    )

    def on_axes(rises: Array, start: Array, count: int) -> Array:
        """So many rows of each line's ladder, from the row at which its pairs begin."""
        rows = objective.spread_to_terms(start) + np.arange(count)[:, None, None, None]
        return xp.take_along_axis(rises, rows, axis=0)

    seconds = on_axes(term_rises[:depth] + term_rises[depth:], starts[0], n_steps)
    forward: Array = stencil.screens and on_axes(term_rises, starts[0], 1)[0]
    alone: Array = has_edges and on_axes(term_rises, starts[1], n_rows)

    # The pairs are in order of their later colour, so those of any padding come last.
    pairs = np.array(_list_pairs(len(central_moves))[:2], np.int32).T
    start = xp.zeros((count, size + 1, size + 1, n_rows + 1), dtype), xp.zeros(count, np.int32)
    if not len(pairs):
        return start
    n_groups = -(-len(pairs) // max(objective.group // stencil.n_points, 1))
    width = -(-len(pairs) // n_groups)
    is_real = xp.asarray((np.arange(n_groups * width) < len(pairs)).reshape(n_groups, width, 1, 1))
    groups = xp.asarray(np.resize(pairs, (n_groups, width, 2)))

    def rises_after(moves: Array) -> tuple[Array, Array]:
        values, calls = objective.evaluate(moves.reshape(-1, count, size))
        return values[..., :n_terms].reshape(*moves.shape[:-1], -1) - centre, calls

    def add_group(group: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = groups[group].T
        moves = weights[:, 0] * central_moves[a] + weights[:, 1] * central_moves[b]
        if has_edges:
            sided = is_sided[a] | is_sided[b]
            moves = xp.where(sided, onward * (onward_moves[a] + onward_moves[b]), moves)
        moves = xp.where(is_real[group], moves, np.nan)
        if stencil.screens:
            first, n_screening = rises_after(moves[:1])
            is_apart = ~interacts(first[0], forward[a], forward[b], term_noise)
            others, calls = rises_after(xp.where(is_apart, np.nan, moves[1:]))
            rises, calls = xp.concatenate([first, others]), calls + n_screening
        else:
            rises, calls = rises_after(moves)
        own_noise = xp.fmax(term_noise, objective.eps * xp.abs(rises[n_steps - 1]))
        along = rises.reshape(-1, 2, n_steps, *rises.shape[1:])
        along = along[:, 0] + along[:, 1]  # the second differences on a + b, and perhaps on a - b
        if stencil.has_corners:
            mixed, noise = corner_difference(along[0], along[1], own_noise)
        else:
            mixed, noise = mixed_difference(along[0], seconds[:, a], seconds[:, b], own_noise)
        if stencil.screens:
            mixed = xp.where(is_apart, 0, mixed)
        if has_edges:
            mixed = xp.concatenate([mixed, xp.zeros_like(rises[n_steps:n_rows])])
            mixed = xp.where(sided, rises[:n_rows] - alone[:, a] - alone[:, b], mixed)
            noise = xp.where(sided, 2 * own_noise, noise)
        row = xp.where(is_real[group], objective.find_owners(a), size)
        places = np.arange(count)[:, None], row, objective.find_owners(b)
        return add_at(state[0], places, xp.stack([*mixed, noise**2], axis=-1)), state[1] + calls

    n_pairs = objective.n_colours * (objective.n_colours - 1) // 2
    return repeat((n_pairs + width - 1) // width, add_group, start, spans)
