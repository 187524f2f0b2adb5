"""The devices in use, and how arrays reach them."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax import Device
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import (
    Mesh,
    NamedSharding,
    PartitionSpec,
    Sharding,
    get_abstract_mesh,
    make_single_device_sharding,
)

from jaxcov._evaluation.engines.kernel import AXIS
from jaxcov._linalg.arrays import Array
from jaxcov._problem.layout import is_key

_ALIGNMENT = 64  # bytes; JAX copies a NumPy argument that starts anywhere else


class Placement:
    """Several devices form a `mesh`, which may span processes. `local` is this process's first."""

    def __init__(self, devices: tuple[Device, ...] | None) -> None:
        self.devices = devices or _default_devices()
        self.mesh = Mesh(np.array(self.devices), (AXIS,)) if len(self.devices) > 1 else None
        self.local = next(d for d in self.devices if d.process_index == jax.process_index())

    def sharding(self, split: bool = False) -> Sharding:
        """A copy on every device, or with `split` a part of each block on each."""
        if self.mesh is None:
            return make_single_device_sharding(self.local)
        return NamedSharding(self.mesh, PartitionSpec(None, AXIS) if split else PartitionSpec())

    def put(self, tree: Any, split: bool = False) -> Any:
        sharding = self.sharding(split)
        if sharding.is_fully_addressable:
            return jax.device_put(jax.tree.map(_view_of, tree), sharding)

        def spread(leaf: Any) -> Any:
            if is_key(leaf):
                words = spread(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            array = np.array(leaf)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(spread, tree)

    def put_locally(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(_view_of, tree), self.local)


def aligned_empty(shape: tuple[int, int], dtype: type) -> Array:
    """An array that a CPU kernel reads where it lies."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Sets aside the user's `jax.set_mesh`: we shard the points, on devices of our choice."""
    return contextlib.nullcontext() if get_abstract_mesh().empty else jax.set_mesh(None)


def gather_sharded(leaf: Any) -> Any:
    """Data that the user has laid out on a mesh, as one whole array."""
    if not isinstance(leaf, jax.Array) or not isinstance(leaf.sharding, NamedSharding):
        return leaf
    if is_key(leaf):
        words = gather_sharded(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return np.asarray(leaf if leaf.is_fully_addressable else process_allgather(leaf, tiled=True))


def _view_of(leaf: Any) -> Any:
    """JAX remembers its conversion of an array by identity, whatever the precision in force."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _default_devices() -> tuple[Device, ...]:
    """All local accelerators, or one CPU device, whose cores are reached by threads."""
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(preferred, Device):
        return (preferred,)
    local = jax.local_devices(backend=preferred)
    return tuple(local[:1] if local[0].platform == "cpu" else local)
