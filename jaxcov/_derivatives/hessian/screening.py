"""Finds the pairs that interact, by testing blocks of pairs and splitting those that do.

If no parameter of group A interacts with any of group B, then for moves a and b within them
f(x + a + b) - f(x + a) - f(x + b) + f(x) is zero. That one evaluation clears the whole block.
"""

import numpy as np

from jaxcov._derivatives.hessian.pairs import Pairs, Steps
from jaxcov._linalg.arrays import Array, irregular

THRESHOLD = 5.0  # deviations of the test's noise, above which a block interacts
_FIRST_GROUPS = 16  # fewer would nearly all interact, and their tests be wasted
_SAMPLE = 12  # pairs, enough to tell a dense matrix from one that is mostly zeros
_DENSE_SHARE = 0.6  # at which a block of four pairs is clear once in forty times


def interacting_pairs(steps: Steps) -> Pairs:
    fits, size = steps.axes.lines.grid
    width = 1
    if size > _FIRST_GROUPS and not _dense(steps):
        width = 2 ** int(np.ceil(np.log2(size / _FIRST_GROUPS)))
    blocks = Pairs.every(fits, -(-size // width))
    while width > 1:
        blocks = _quartered(_interacting_blocks(steps, blocks, width), fits, size, width)
        width //= 2
    return _interacting_singles(steps, blocks)


def _dense(steps: Steps) -> bool:
    """Whether so many of a sample of pairs interact that tests of blocks would clear none."""
    fits, size = steps.axes.lines.grid
    first, offset = (np.abs(irregular((2, _SAMPLE), 99)) - 1) * [[size], [size - 1]]
    second = (first.astype(int) + 1 + offset.astype(int)) % size
    start = np.arange(fits)[:, None] * size
    sample = Pairs((start + first.astype(int)).ravel(), (start + second).ravel())
    return len(_interacting_singles(steps, sample).first) > _DENSE_SHARE * len(sample.first)


def _interacting_singles(steps: Steps, pairs: Pairs) -> Pairs:
    first, second, size = pairs.first, pairs.second, steps.axes.lines.grid[1]
    ones = np.ones(len(first))
    rise = steps.rise(first, second, ones, ones)
    alone = steps.axis_rise(np.stack([first, second]), 0, 1)
    return Pairs(first, second, rise).take(_interacts(steps, first // size, rise, *alone))


def _interacting_blocks(steps: Steps, blocks: Pairs, width: int) -> Pairs:
    lines = steps.axes.lines
    fits, size = lines.grid
    # Fresh irregular weights at each width, so that interactions do not cancel.
    weighted = steps.frame * (np.abs(irregular(size, 100 + width)) / 2)[:, None]
    moves = np.add.reduceat(weighted, np.arange(0, size, width), axis=1)
    groups, table = moves.shape[1], moves.reshape(-1, moves.shape[2])
    every = np.arange(fits * groups)
    rows = np.stack(
        [np.concatenate([every, blocks.first]), np.concatenate([every, blocks.second])], 1
    )
    weights = np.ones(rows.shape)
    weights[: len(every), 1] = 0
    alone, rise = np.split(
        lines.base.rise(table, rows[:, 0] // groups, rows, weights), [len(every)]
    )
    fit = blocks.first // groups
    return blocks.take(_interacts(steps, fit, rise, alone[blocks.first], alone[blocks.second]))


def _interacts(steps: Steps, fit: Array, both: Array, first: Array, second: Array) -> Array:
    largest = np.fmax(np.abs(both), np.abs(first) + np.abs(second))
    limit = THRESHOLD * 2 * steps.axes.noise.at(fit, largest)
    return ~(np.abs(both - first - second) <= limit)  # a test that fails clears nothing


def _quartered(blocks: Pairs, fits: int, size: int, width: int) -> Pairs:
    """The blocks at half the width: the quarters of each, and the two halves of each group."""
    groups, halves = -(-size // width), -(-size // (width // 2))
    fit, first = np.divmod(blocks.first, groups)
    second = blocks.second % groups
    own_fit, own = np.divmod(np.arange(fits * groups), groups)
    fit = np.concatenate([np.repeat(fit, 4), own_fit])
    first = np.concatenate([(2 * first[:, None] + [0, 0, 1, 1]).ravel(), 2 * own])
    second = np.concatenate([(2 * second[:, None] + [0, 1, 0, 1]).ravel(), 2 * own + 1])
    return Pairs(fit * halves + first, fit * halves + second).take(second < halves)
