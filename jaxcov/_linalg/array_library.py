"""What differs between NumPy and JAX, so that array code is written once for both.

Such code asks an argument for its library with `xp = namespace(array)`. Under JAX its arrays are
traced, so it may branch in Python only on shapes and on what is None, and it never writes into an
array. Other branches, loops and writes go through the functions here.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._linalg.arrays import Array

State = TypeVar("State")


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array, and otherwise `numpy`."""
    return np if type(array) is np.ndarray or not isinstance(array, jax.Array) else jnp


def special_functions(array: Any) -> Any:
    """`jax.scipy.special` for a JAX array, and otherwise `scipy.special`."""
    return import_module("jax.scipy.special" if isinstance(array, jax.Array) else "scipy.special")


def solve_lower(triangle: Any, columns: Any) -> Any:
    """Solve `triangle @ result = columns`, for a lower triangular matrix."""
    if isinstance(columns, jax.Array):
        return import_module("jax.scipy.linalg").solve_triangular(triangle, columns, lower=True)
    from scipy.linalg import solve_triangular

    return solve_triangular(triangle, columns, lower=True, check_finite=False)


def branch(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """Compute only one of two results, which have the same shapes."""
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def fold_over(mask: Array, step: Callable[[Any, State], State], state: State) -> State:
    """Run `state = step(k, state)` for each k at which `mask` is true, in rising order."""
    if isinstance(mask, jax.Array):
        indices = jnp.flatnonzero(mask, size=len(mask))
        return jax.lax.fori_loop(0, mask.sum(), lambda i, state: step(indices[i], state), state)
    for k in np.flatnonzero(mask):
        state = step(k, state)
    return state


def repeat_while(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, like: Array
) -> State:
    """Run `state = step(state)` for as long as `goes_on(state)`, in the library of `like`."""
    if isinstance(like, jax.Array):
        return jax.lax.while_loop(goes_on, step, _varying_as(like, state))
    while goes_on(state):
        state = step(state)
    return state


def repeat(count: Any, step: Callable[[Any, State], State], state: State, like: Array) -> State:
    """Run `state = step(k, state)` for each k below `count`, in the library of `like`."""
    if isinstance(like, jax.Array):
        return jax.lax.fori_loop(0, count, step, _varying_as(like, state))
    for k in range(count):
        state = step(k, state)
    return state


def if_any(
    mask: Array, compute: Callable[[Array], State], operand: Array, otherwise: State
) -> State:
    """`compute(operand)`, only if the mask has a true entry.

    It is a loop that runs at most once, since `cond` fails under `vmap` within `shard_map`. Adding
    its counter, which is zero, keeps XLA from moving the work out of the loop.
    """
    count = mask.any().astype(np.int32)
    return repeat(count, lambda k, _: compute(operand + k), otherwise, mask)


def _varying_as(like: jax.Array, state: State) -> State:
    """Make the first state of a loop depend on `like`, as its later states will.

    Under `shard_map`, JAX requires both to vary over the same axes of the mesh.
    """
    either = like.ravel()[0] > 0
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), state)


def select(which: Array, chosen: State, otherwise: State) -> State:
    """Take the rows `which` from every array of one tree, and the other rows from another."""
    xp = namespace(which)
    return jax.tree.map(
        lambda a, b: xp.where(which.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise
    )


def add_at(array: Array, index: tuple[Any, ...], values: Array) -> Any:
    """The array with `values` added at `index`, which may repeat. A NumPy array is overwritten."""
    if isinstance(array, jax.Array):
        return array.at[index].add(values)
    np.add.at(array, index, values)
    return array


def round_to_bits(values: Array, bits: int) -> Any:
    """Keep so many bits after the leading one."""
    if isinstance(values, jax.Array):
        return jax.lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, bits)
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(fraction, bits + 1)), exponent - bits - 1)


def set_column(matrix: Array, k: Any, column: Array) -> Any:
    """The matrix with column k replaced. A NumPy matrix is overwritten."""
    if isinstance(matrix, jax.Array):
        return matrix.at[:, k].set(column)
    matrix[:, k] = column
    return matrix
