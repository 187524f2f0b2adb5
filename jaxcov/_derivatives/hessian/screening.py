"""Finds the pairs that interact, by testing blocks of pairs and splitting those that do.

If no parameter of group A interacts with any of group B, then for moves a and b within them
f(x + a + b) - f(x + a) - f(x + b) + f(x) is zero. That one evaluation clears the whole block.
A block that is not cleared is split into quarters, until its groups are single parameters.

A block is written as a `Pairs` of groups, which are numbered fit * groups + group.
"""

import numpy as np

from jaxcov._derivatives.hessian.pairs import FORWARD_GAIN, Pairs, Steps
from jaxcov._linalg.arrays import Array, Stream, irregular

THRESHOLD = 5.0  # deviations of the test's noise, above which a block interacts
_FIRST_GROUPS = 16  # fewer would nearly all interact, and their tests be wasted
_SAMPLE = 12  # pairs, enough to tell a dense matrix from one that is mostly zeros
_DENSE_SHARE = 0.6  # at which a block of four pairs is clear once in forty times


def interacting_pairs(steps: Steps) -> Pairs:
    """The pairs whose mixed difference is above the noise, each with its rise."""
    fits, size = steps.axes.lines.grid
    width = 1
    if size > _FIRST_GROUPS and not _is_dense(steps):
        width = 2 ** int(np.ceil(np.log2(size / _FIRST_GROUPS)))
    blocks = Pairs.every(fits, _count_groups(size, width))
    while width > 1:
        blocks = _split_blocks(_screen_blocks(steps, blocks, width), fits, size, width)
        width //= 2
    return _screen_pairs(steps, blocks)


def _count_groups(size: int, width: int) -> int:
    return (size + width - 1) // width


def _is_dense(steps: Steps) -> bool:
    """Whether so many of a sample of pairs interact that tests of blocks would clear none."""
    fits, size = steps.axes.lines.grid
    uniform = np.abs(irregular((2, _SAMPLE), Stream.SCREENING_SAMPLE)) - 1
    first, offset = (uniform * [[size], [size - 1]]).astype(int)
    second = (first + 1 + offset) % size
    start = np.arange(fits)[:, None] * size
    sample = Pairs((start + first).ravel(), (start + second).ravel())
    return len(_screen_pairs(steps, sample).first) > _DENSE_SHARE * len(sample.first)


def _screen_pairs(steps: Steps, pairs: Pairs) -> Pairs:
    """Those of `pairs` that interact."""
    first, second, ones = pairs.first, pairs.second, np.ones(len(pairs.first))
    rise = steps.rise(first, second, ones, ones)
    alone = steps.axis_rise(np.stack([first, second]), 0, 1)
    fit = steps.axes.lines.fit[first]
    return Pairs(first, second, rise).take(_interacts(steps, fit, rise, *alone))


def _screen_blocks(steps: Steps, blocks: Pairs, width: int) -> Pairs:
    """Those of `blocks`, whose groups have `width` parameters, that interact."""
    lines = steps.axes.lines
    fits, size = lines.grid
    # Fresh irregular weights at each width keep the interactions in a block from cancelling.
    weighted = (
        steps.basis * (np.abs(irregular(size, Stream.SCREENING_WEIGHTS + width)) / 2)[:, None]
    )
    moves = np.add.reduceat(weighted, np.arange(0, size, width), axis=1)
    groups, table = moves.shape[1], moves.reshape(-1, moves.shape[2])

    # One batch moves each group alone, and then the two groups of each block.
    every = np.arange(fits * groups)
    rows = np.concatenate([np.column_stack([every, every]), np.column_stack(blocks[:2])])
    weights = np.ones(rows.shape)
    weights[: len(every), 1] = 0
    rises = lines.base.rise(table, rows[:, 0] // groups, rows, weights)
    alone, both = np.split(rises, [len(every)])
    fit = blocks.first // groups
    return blocks.take(_interacts(steps, fit, both, alone[blocks.first], alone[blocks.second]))


def _interacts(steps: Steps, fit: Array, both: Array, first: Array, second: Array) -> Array:
    """Whether the rise for `both` moves is not the sum of the rises for each."""
    largest = np.fmax(np.abs(both), np.abs(first) + np.abs(second))
    limit = THRESHOLD * FORWARD_GAIN * steps.axes.noise.at(fit, largest)
    return ~(np.abs(both - first - second) <= limit)  # a point with no value clears nothing


def _split_blocks(blocks: Pairs, fits: int, size: int, width: int) -> Pairs:
    """The blocks at half the width: the quarters of each, and the two halves of each group."""
    groups, halves = _count_groups(size, width), _count_groups(size, width // 2)
    fit, first = np.divmod(blocks.first, groups)
    second = blocks.second % groups
    own_fit, own = np.divmod(np.arange(fits * groups), groups)
    fit = np.concatenate([np.repeat(fit, 4), own_fit])
    first = np.concatenate([(2 * first[:, None] + [0, 0, 1, 1]).ravel(), 2 * own])
    second = np.concatenate([(2 * second[:, None] + [0, 1, 0, 1]).ravel(), 2 * own + 1])
    return Pairs(fit * halves + first, fit * halves + second).take(second < halves)
