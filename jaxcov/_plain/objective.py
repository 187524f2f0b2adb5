"""The function as a traced program sees it: a vector of terms, and the groups that move together.

Parameters that share no term can be moved in one evaluation, since each term then answers to one
of them alone. Such a group is a colour. A function that is taken whole has one term, and a colour
for each parameter. Shapes are written with n parameters, C colours and T terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# JAX's arrays, which pass through code shared with the host that is annotated with NumPy's.
Array: TypeAlias = Any


class Pattern(NamedTuple):
    """Which terms depend on which parameters. It is data, so another pattern compiles nothing.

    Attributes:
        colour: The colour of each parameter, `(n,)`.
        owner: The parameter of each colour in each term, `(C, T)`, or n if there is none.
        count: The colours in use. Any further rows of `owner` are padding.
    """

    colour: Any
    owner: Any
    count: Any


class Objective(NamedTuple):
    """Minus the log-likelihood of one fit, around `origin`.

    Attributes:
        terms: From a point `(n,)` to its terms `(T,)`, which are NaN outside the domain.
        origin: The point at which derivatives are wanted.
        lower: The parameters' lower bounds, which may be infinite.
        upper: Their upper bounds.
        pattern: None if the function is taken whole.
        block: The most points to evaluate side by side.
        eps: The relative rounding of the function's arithmetic.
    """

    terms: Callable[[Array], Array]
    origin: Array
    lower: Array
    upper: Array
    pattern: Pattern | None
    block: int
    eps: float

    @property
    def n_colours(self) -> Any:
        return len(self.origin) if self.pattern is None else self.pattern.count

    def evaluate(self, moves: Array) -> Array:
        """The terms `(m, T)` after each of the moves `(m, n)` from the origin.

        Every call puts another copy of the user's function into the program, to be compiled.
        """
        points = self.origin + moves
        if self.block == 1:  # XLA makes better loops without a batch axis of one
            return jax.lax.map(self.terms, points)
        n_blocks = -(-len(points) // self.block)
        if n_blocks == 1:
            return jax.vmap(self.terms)(points)
        # Equal blocks, since a shorter last one would be a second copy of the function.
        width = -(-len(points) // n_blocks)
        padded = jnp.pad(points, ((0, n_blocks * width - len(points)), (0, 0)), "edge")
        values = jax.lax.map(jax.vmap(self.terms), padded.reshape(n_blocks, width, -1))
        return values.reshape(n_blocks * width, -1)[: len(points)]

    def move_colours(self, steps: Array, basis: Array | None) -> Array:
        """The move `(C, n)` of each colour, whose members go `steps` along their own lines.

        The lines are the rows of `basis`. With a pattern they are the axes, and `basis` is None.
        """
        if self.pattern is None:
            assert basis is not None
            return steps[:, None] * basis
        colours = np.arange(len(self.pattern.owner))[:, None]
        return jnp.where(self.pattern.colour == colours, steps, 0)

    def sum_by_line(self, values: Array) -> Array:
        """Add values `(..., C, T)` over the terms of each parameter, to give `(..., n)`."""
        if self.pattern is None:
            return jnp.broadcast_to(values[..., 0], (*values.shape[:-2], len(self.origin)))
        owner, lead = self.pattern.owner, values.shape[:-2]
        columns = jnp.broadcast_to(values, (*lead, *owner.shape)).reshape(-1, owner.size).T
        sums = jax.ops.segment_sum(columns, owner.ravel(), len(self.origin))
        return sums.T.reshape(*lead, -1)

    def spread_to_terms(self, values: Array) -> Array:
        """Give each colour and term the value `(n,)` of its parameter, as `(C, T)`."""
        if self.pattern is None:
            return values[:, None]
        return values.at[self.pattern.owner].get(mode="clip")

    def find_owners(self, colours: Array) -> Array:
        """The parameters `(k, T)` that these k colours have in each term, or n for none."""
        return colours[:, None] if self.pattern is None else self.pattern.owner[colours]

    def vary(self, tree: Any) -> Any:
        """Make the first state of a loop depend on the origin, as its later states will.

        Under `shard_map`, JAX requires both to vary over the same axes of the mesh.
        """
        either = self.origin[0] > 0
        return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)
