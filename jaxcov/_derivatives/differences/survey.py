"""What must be known of some lines before differences are taken: scales, edges and noise."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise, measure_noise
from jaxcov._derivatives.differences.scales import Scales, find_scales
from jaxcov._linalg.arrays import Array

_TOUCHING = 20  # an edge within 2**-20 of a step is at the origin


class Survey(NamedTuple):
    """`inward` and `touching` are (lines,)."""

    lines: Lines
    scales: Scales
    inward: Array  # the open side, if an edge lies within a step, else 0
    touching: Array  # that edge is at the origin
    noise: Noise

    @property
    def is_noisy(self) -> Array:
        """For each fit, whether its noise is more than rounding can explain.

        A long step along a soft mode cancels large changes in the parameters, and so magnifies
        their rounding. A function that was quiet along the axes is not called noisy for that.
        """
        lines, known = self.lines, self.lines.base.known_noise
        if not (self.noise.excessive & (known > 0)).any():
            return self.noise.excessive
        is_oblique = (np.count_nonzero(lines.basis, axis=2) > 1).any(axis=1)
        was_quiet = (known > 0) & ~self.noise._replace(floor=known).excessive
        return self.noise.excessive & ~(is_oblique & was_quiet)


def survey_lines(lines: Lines, ceiling: Array, step_sizes: int = 3) -> Survey:
    """Find each line's scale, its edges and the noise. The arguments are as in `find_scales`."""
    scales = find_scales(lines, ceiling, step_sizes)
    inward, touching = find_edges(lines, scales.level)
    return Survey(lines, scales, inward, touching, noise_at(lines, scales.level, inward))


def find_edges(lines: Lines, level: Array) -> tuple[Array, Array]:
    """The open side of lines with an edge within a step, and whether it is at the origin."""
    inward = lines.open_side(lines.every, level)
    line = np.flatnonzero(inward)
    touching = np.zeros(len(level), dtype=bool)
    if line.size:
        closest = np.maximum(level - _TOUCHING, lines.floor)[line]
        touching[line] = lines.open_side(line, closest) != 0
    return inward, touching


def noise_at(lines: Lines, level: Array, side: Array, shorter: Array | int = 0) -> Noise:
    """Probe the noise within steps of 2**(`level` - `shorter`), on the lines' open `side`."""
    rises = np.nan_to_num(np.fmax(*np.abs(lines.both(lines.every, level)))).reshape(lines.grid)
    steps = lines.basis * np.ldexp(1.0, level - shorter).reshape(*lines.grid, 1)
    return measure_noise(lines.base, steps, side.reshape(lines.grid), rises)
