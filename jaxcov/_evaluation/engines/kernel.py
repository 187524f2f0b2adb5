"""The one compiled program that evaluates every batch."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped

from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program

AXIS = "points"

Limits = tuple[jax.Array, jax.Array] | None
Data = tuple[jax.Array, ...]

# Without YNN fusion, jaxlib 0.10.2 no longer miscompiles large batches (jax#39103).
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}


class Sizes(NamedTuple):
    """The static shapes of a kernel."""

    block: int  # points evaluated together under vmap, on each device
    blocks: int  # most blocks in one call, on each device
    table: int  # most directions in one call
    short: "Sizes | None" = None  # of a second kernel, for batches of few points


def make_kernel(program: Program, sizes: Sizes, mesh: Mesh | None) -> Wrapped:
    """A jitted function that builds points on the device and evaluates `count` blocks of them.

    The count is a run-time value, so a short batch does not pay for the padding of a call.
    `index` holds each point's fit and two rows of `table`. `limits` is None or (lower, upper).
    """

    def value(x: jax.Array, fit: jax.Array, limits: Limits, data: Data) -> list[jax.Array]:
        own = tuple(leaf[fit] if flag else leaf for leaf, flag in zip(data, program.per_fit))
        if limits is None:
            return program.pieces(x, own)
        clipped = jnp.clip(x, *limits)
        inside = jnp.all(clipped == x)
        return [jnp.where(inside, piece, jnp.nan) for piece in program.pieces(clipped, own)]

    def block_values(x: jax.Array, fit: jax.Array, limits: Limits, data: Data) -> list[jax.Array]:
        if sizes.block == 1:  # XLA makes better loops without a batch axis of one
            return [piece[None] for piece in value(x[0], fit[0], limits, data)]
        return jax.vmap(value, (0, 0, None, None))(x, fit, limits, data)

    def kernel(
        count: Any, index: Any, weights: Any, origin: Any, table: Any, limits: Any, data: Any
    ) -> Any:
        def step(number: jax.Array, values: jax.Array) -> jax.Array:
            own, scale = (
                jax.lax.dynamic_index_in_dim(
                    a, number, keepdims=False, allow_negative_indices=False
                )
                for a in (index, weights)
            )
            x: Any = Points(origin, table, own[:, 0], own[:, 1:], scale).coordinates()
            return _write_block(values, number, block_values(x, own[:, 0], limits, data))

        empty = jnp.zeros(index.shape[:2] + program.shape, table.dtype)
        return jax.lax.fori_loop(0, count, step, empty)

    return jax.jit(kernel) if mesh is None else _shard(kernel, mesh)


def _write_block(values: jax.Array, number: jax.Array, pieces: list[jax.Array]) -> jax.Array:
    """`values` with the pieces end to end in its block `number`."""
    zero, offset = jnp.zeros_like(number), 0
    for piece in pieces:
        corner = (number, zero, zero + offset)[: values.ndim]
        values = jax.lax.dynamic_update_slice(
            values, piece[None], corner, allow_negative_indices=False
        )
        offset += piece.shape[-1]
    return values


def _shard(kernel: Callable[..., Any], mesh: Mesh) -> Wrapped:
    """Each device takes its part of every block; all processes get all the values."""
    whole, split = PartitionSpec(), PartitionSpec(None, AXIS)
    specs = (whole, split, split, whole, whole, whole, whole)
    mapped = jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))


def compiler_options(platform: str) -> dict[str, Any]:
    return dict(_supported_cpu_options()) if platform == "cpu" else {}


@cache
def _supported_cpu_options() -> tuple[tuple[str, Any], ...]:
    """Options come and go between releases of JAX, and an unknown one raises."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        identity = jax.jit(lambda x: x).lower(np.float32(0))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            identity.compile(options)
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return tuple(_CPU_OPTIONS.items())
    return tuple(item for item in _CPU_OPTIONS.items() if accepted(dict([item])))
