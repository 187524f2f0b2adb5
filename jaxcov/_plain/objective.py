"""The function and its domain, as array code sees them.

Parameters that share no term can be moved in one evaluation, since each term then answers to one of
them alone. Such a group is a colour. A function that is taken whole has one term, and a colour for
each parameter. Shapes are written with F fits, n parameters, C colours and T terms.

A move that holds a NaN is not wanted. The function is not called for it, and it gives NaN. That is
how fits that are finished sit out a round, and how a stencil leaves out some of its points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxcov._linalg.array_library import add_at, namespace, repeat
from jaxcov._problem.domain import Domain

Array: TypeAlias = Any  # NumPy's or JAX's
Reduction = Callable[[Array], Array]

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
        rows = (domain.normals, domain.offsets, domain.magnitudes) if domain.slanted else ()
        return cls(*domain.rounded_inward(dtype), *rows) if rows or domain.bounded else None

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
        preference = xp.clip(room, _PARALLEL * scales, scales) * (self.lower < self.upper)

        def eliminate(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            lines, inverse, is_free = state
            slopes = self._slopes(lines)
            reach = (xp.abs(slopes) * (is_free * scales)[..., None]).max(axis=1)
            distance = xp.where(reach > 0, slack / reach, np.inf)
            own = xp.take_along_axis(slopes, distance.argmin(axis=1)[:, None, None], axis=2)[..., 0]
            best = (xp.abs(own) * is_free * preference).argmax(axis=1, keepdims=True)
            is_pivot = (best == np.arange(size)) & (distance.min(axis=1, keepdims=True) < 1)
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


class Pattern(NamedTuple):
    """Which terms depend on which parameters. It is data, so another pattern compiles nothing.

    Attributes:
        colour: The colour of each parameter, `(n,)`, or `(F, n)` if fits have their own.
        owner: The parameter of each colour in each term, `(C, T)` or `(F, C, T)`, or n for none.
        count: The colours in use. Any further rows of `owner` are padding.
    """

    colour: Any
    owner: Any
    count: Any


def _unchanged(outputs: Array) -> Array:
    return outputs


class Objective(NamedTuple):
    """Minus the log-likelihood of each fit, around `origin`.

    Attributes:
        call: `call(points, reduce)` takes points `(m, F, n)`, and gives what `reduce` makes of the
            function's outputs `(..., F, outputs)` there. Outside the domain those are NaN.
        origin: The points `(F, n)` at which derivatives are wanted.
        edges: The declared domain, or None if it has no edge.
        eps: The relative rounding of the function's arithmetic.
        group: The most points of a fit that are worth holding at once.
        pattern: None if the function is taken whole.
        reduce: From the outputs to the terms. Without a pattern there is one term, which is the
            function. Or there are two: one for the curvature, and then the function itself.
        of_one_point: For JAX to differentiate: from points `(F, n)` to the outputs there.
        has_solver: Whether the function may hold an adaptive solver, whose noise comes in jumps.
    """

    call: Callable[[Array, Reduction], Array]
    origin: Array
    edges: Edges | None
    eps: float
    group: int
    pattern: Pattern | None = None
    reduce: Reduction = _unchanged
    of_one_point: Reduction | None = None
    has_solver: bool = False

    @property
    def n_colours(self) -> Any:
        if self.pattern is None:
            return self.origin.shape[1]
        return namespace(self.origin).max(self.pattern.count)

    def evaluate(self, moves: Array) -> tuple[Array, Array]:
        """The terms `(m, F, T)` after the moves `(m, F, n)`, and each fit's count of calls."""
        points, xp = self.origin + moves, namespace(self.origin)
        calls = xp.isfinite(points).all(axis=2).sum(axis=0, dtype=np.int32)
        return self.call(points, self.reduce), calls

    def as_sum_of_squares(self, weight: Array, centre: Array = None) -> "Objective":
        """For a function that gives residuals r: `weight` `(F,)` times r'r / 2.

        With `centre`, their value at the origin, the curvature is that of |r - centre|^2 / 2
        instead. That function's Hessian is exactly J'J, so Gauss-Newton needs no pass of its own.
        """

        def reduce(residuals: Array) -> Array:
            parts = [residuals] if centre is None else [residuals - centre, residuals]
            sums = [weight * (part * part).sum(axis=-1) / 2 for part in parts]
            return namespace(residuals).stack(sums, axis=-1)

        return self._replace(reduce=reduce)

    def room(self, lines: Array | None) -> tuple[Array, Array]:
        """As `Edges.room`, from the origin."""
        if self.edges is not None:
            return self.edges.room(self.origin, lines)
        shape = self.origin.shape if lines is None else lines.shape[:2]
        return (namespace(self.origin).full(shape, np.inf, self.origin.dtype),) * 2

    def move_colours(self, steps: Array, basis: Array | None) -> Array:
        """The moves `(..., C, F, n)` of the colours, whose members go `steps` `(..., F, n)`.

        The lines are the rows of `basis`. With a pattern they are the axes, and `basis` is None.
        """
        xp = namespace(steps)
        if self.pattern is None:
            return (steps[..., None] * basis).swapaxes(-2, -3)
        is_member = self.pattern.colour == np.arange(self.pattern.owner.shape[-2])[:, None, None]
        is_moved = is_member & ~xp.isnan(steps)[..., None, :, :]
        moves = xp.where(is_moved, steps[..., None, :, :], 0)
        return xp.where(is_moved.any(axis=-1, keepdims=True), moves, np.nan)

    def any_in_colour(self, flags: Array) -> Array:
        """From flags `(F, n)` of the lines to flags `(C, F)` of the colours."""
        if self.pattern is None:
            return flags.T
        colours = np.arange(self.pattern.owner.shape[-2])[:, None, None]
        return ((self.pattern.colour == colours) & flags).any(axis=-1)

    def share_in_colour(self, flags: Array) -> Array:
        """Flag each line `(F, n)` of whose colour any line is flagged."""
        if self.pattern is None:
            return flags
        colour = namespace(flags).broadcast_to(self.pattern.colour, flags.shape)
        return self.any_in_colour(flags)[colour, np.arange(len(flags))[:, None]]

    def total(self, values: Array) -> Array:
        """Add values `(..., T)`, to give `(..., 1)`; or both of two forms of the function."""
        return values if self.pattern is None else values.sum(axis=-1, keepdims=True)

    def sum_by_line(self, values: Array) -> Array:
        """Add values `(..., C, F, T)` over each line's terms, to give `(..., F, n, forms)`."""
        xp, (count, size) = namespace(values), self.origin.shape
        if self.pattern is None:
            return values.swapaxes(-2, -3) + np.zeros((size, 1), values.dtype)
        owner, lead = self._owner, values.shape[:-3]
        columns = xp.broadcast_to(values, (*lead, *owner.shape)).reshape(-1, owner.size).T
        places = (owner + (size + 1) * np.arange(count)[:, None]).ravel()
        sums = xp.zeros((count * (size + 1), columns.shape[1]), values.dtype)
        return add_at(sums, (places,), columns).T.reshape(*lead, count, -1, 1)[..., :size, :]

    def spread_to_terms(self, values: Array) -> Array:
        """Give each colour and term the value `(F, n)` of its parameter, as `(C, F, T)`."""
        if self.pattern is None:
            return values.T[..., None]
        count, size = self.origin.shape
        return values[np.arange(count)[:, None], namespace(values).minimum(self._owner, size - 1)]

    def find_owners(self, colours: Array) -> Array:
        """The parameters `(k, F, T)` that these k colours have in each term, or n for none."""
        return colours[:, None, None] if self.pattern is None else self._owner[colours]

    @property
    def _owner(self) -> Array:
        """The pattern's owners as `(C, F, T)`."""
        assert self.pattern is not None
        xp, owner = namespace(self.origin), self.pattern.owner
        return xp.swapaxes(xp.broadcast_to(owner, (len(self.origin), *owner.shape[-2:])), 0, 1)


def sizes_of(x: Array) -> Array:
    """The size of each parameter, as a first guess at its scale."""
    xp = namespace(x)
    return xp.where(xp.abs(x) > 1e-30, xp.abs(x), 1)  # a smaller one says nothing of its scale
