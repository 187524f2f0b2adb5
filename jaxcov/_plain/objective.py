"""The function as array code sees it: values for many fits, and the groups that move together.

Parameters that share no term can be moved in one evaluation, since each term then answers to one
of them alone. Such a group is a colour. A function that is taken whole has one term, and a colour
for each parameter. Shapes are written with F fits, n parameters, C colours and T terms.

A move that holds a NaN is not wanted. The function is not called for it, and it gives NaN. That is
how fits that are finished sit out a round, and how a stencil leaves out some of its points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.array_library import add_at, namespace
from jaxcov._plain.edges import Array, Edges

Reduction = Callable[[Array], Array]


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
            return xp.swapaxes(steps[..., None] * basis, -2, -3)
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

    def total(self, values: Array) -> Array:
        """Add values `(..., T)`, to give `(..., 1)`; or both of two forms of the function."""
        return values if self.pattern is None else values.sum(axis=-1, keepdims=True)

    def sum_by_line(self, values: Array) -> Array:
        """Add values `(..., C, F, T)` over each line's terms, to give `(..., F, n, forms)`."""
        xp, (count, size) = namespace(values), self.origin.shape
        if self.pattern is None:
            by_line = xp.swapaxes(values, -2, -3)
            return xp.broadcast_to(by_line, (*by_line.shape[:-2], size, values.shape[-1]))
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
