"""The bounds and inequalities of many fits: the room along a line, and lines that follow an edge.

Shapes are written with F fits, n coordinates and k inequalities.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxcov._linalg.array_library import namespace, repeat
from jaxcov._problem.domain import Domain

Array: TypeAlias = Any  # NumPy's or JAX's

_CLEARANCE = 32  # margins of rounding: a point "on" an inequality is this far inside it
_NEARBY = 1e-9  # of a point's size: far more than that clearance, and less than any step
_PARALLEL = 1e-13  # of its terms: a line whose slope against an inequality is less runs along it


class Edges(NamedTuple):
    """A `Domain` as data. The last three are None without slanted inequalities.

    The bounds are `(n,)`, or `(F, n)` if they differ by fit. Where they meet they hold a
    coordinate.
    """

    lower: Array
    upper: Array
    normals: Array = None
    offsets: Array = None
    magnitudes: Array = None

    @classmethod
    def of(cls, domain: Domain, dtype: Any) -> "Edges | None":
        """In the working precision, with the bounds rounded inwards. None if there is no edge."""
        if domain.slanted:
            return cls(
                *domain.rounded_inward(dtype), domain.normals, domain.offsets, domain.magnitudes
            )
        return cls(*domain.rounded_inward(dtype)) if domain.bounded else None

    def contains(self, x: Array) -> Array:
        """Whether each of the points `(..., F, n)` is inside."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        if self.normals is None:
            return inside
        margin = Domain(*self).margin(abs(x) @ abs(self.normals).T)
        return inside & (x @ self.normals.T + margin <= self.offsets).all(axis=-1)

    def clip(self, x: Array, before: Array) -> Array:
        """Put a point that has moved from `before` on any bound that it passed, or all but met.

        On an inequality it is put far enough inside that rounding takes no move along it outside.
        """
        xp = namespace(x)
        near = 4 * xp.finfo(x.dtype).eps * xp.abs(x - before)
        x = xp.where(x < self.lower + near, self.lower, x)
        x = xp.where(x > self.upper - near, self.upper, x)
        if self.normals is None:
            return x
        slack, clearance = self._slack(x)
        lack = xp.where(slack > -clearance, xp.maximum(clearance - slack, 0), 0)
        lines = self.align(x, _NEARBY * (xp.abs(x) + 1))[0]
        slopes = self._slopes(lines)
        retreat = xp.where(slopes == 0, 0, lack[:, None] / slopes).sum(axis=2)
        return xp.clip(x - (retreat[:, None] @ lines)[:, 0], self.lower, self.upper)

    def room(self, x: Array, lines: Array | None = None) -> tuple[Array, Array]:
        """How far each of `lines` `(F, m, n)` can be followed from `x`, backwards and forwards.

        By default the lines are the axes.
        """
        xp = namespace(x)
        backward, forward = x - self.lower, self.upper - x
        if lines is None and self.normals is None:
            return backward, forward
        if lines is None:
            lines = xp.broadcast_to(xp.eye(x.shape[1], dtype=x.dtype), (*x.shape, x.shape[1]))
        slopes = lines
        if self.normals is not None:
            slack = self._spare(x)
            slopes = xp.concatenate([lines, self._slopes(lines)], axis=2)
            backward = xp.concatenate([backward, xp.full_like(slack, np.inf)], axis=1)
            forward = xp.concatenate([forward, slack], axis=1)

        def nearest(falling: Array, rising: Array) -> Array:
            gaps = xp.where(slopes < 0, falling[:, None], rising[:, None])
            return xp.where(slopes == 0, np.inf, gaps / xp.abs(slopes)).min(axis=2)

        return nearest(forward, backward), nearest(backward, forward)

    def align(self, x: Array, scales: Array) -> tuple[Array, Array]:
        """Lines `(F, n, n)` of which only one crosses each inequality within `scales` of `x`.

        The others run along it, so the inequality is to these lines what a bound is to the axes.
        They come from the axes by one step of Gaussian elimination for each inequality, the nearest
        first. Its pivot is the coordinate that has the most room. Also returns their inverse.
        """
        xp, (count, size) = namespace(x), x.shape
        axes = xp.broadcast_to(xp.eye(size, dtype=x.dtype), (count, size, size))
        if self.normals is None:
            return axes, axes
        slack = self._spare(x)
        room = xp.minimum(x - self.lower, self.upper - x)
        preference = xp.where(
            self.lower == self.upper, 0, xp.clip(room, _PARALLEL * scales, scales)
        )

        def eliminate(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            lines, inverse, is_free = state
            slopes = self._slopes(lines)
            reach = (xp.abs(slopes) * (is_free * scales)[..., None]).max(axis=1)
            distance = xp.where(reach > 0, slack / reach, np.inf)
            own = xp.take_along_axis(slopes, distance.argmin(axis=1)[:, None, None], axis=2)[..., 0]
            is_pivot = (xp.abs(own) * is_free * preference).argmax(axis=1)[:, None] == np.arange(
                size
            )
            is_pivot &= distance.min(axis=1, keepdims=True) < 1
            pivot = (own * is_pivot).sum(axis=1, keepdims=True)
            ratios = xp.where(is_pivot | (pivot == 0), 0, own / pivot)[..., None]
            lines = lines - ratios * (lines * is_pivot[..., None]).sum(axis=1, keepdims=True)
            return lines, inverse + (inverse @ ratios) * is_pivot[:, None], is_free & ~is_pivot

        start = axes, axes, preference > 0
        return repeat(min(len(self.offsets), size), eliminate, start, x)[:2]

    def _slack(self, x: Array) -> tuple[Array, Array]:
        """The slack of each inequality, and what is kept of it by a point that is on the edge."""
        clearance = _CLEARANCE * Domain(*self).margin((abs(x) + 1) @ abs(self.normals).T)
        return self.offsets - x @ self.normals.T, clearance

    def _spare(self, x: Array) -> Array:
        """The slack that a move may use up."""
        slack, clearance = self._slack(x)
        return namespace(x).where(slack < 2 * clearance, 0, slack - clearance)

    def _slopes(self, lines: Array) -> Array:
        slopes, sizes = lines @ self.normals.T, abs(lines) @ abs(self.normals).T
        return namespace(lines).where(abs(slopes) <= _PARALLEL * sizes, 0, slopes)
