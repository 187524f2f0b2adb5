"""The devices in use, and how arrays reach them."""

from typing import Any

import jax
import numpy as np
from jax import Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from jaxcov._evaluators.engines.kernel import AXIS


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
            return jax.device_put(jax.tree.map(_unshared, tree), sharding)

        def spread(leaf: Any) -> Any:
            array = np.array(leaf)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(spread, tree)

    def put_locally(self, tree: Any) -> Any:
        return jax.device_put(jax.tree.map(_unshared, tree), self.local)


def _unshared(leaf: Any) -> Any:
    """JAX remembers its conversion of an array by identity, whatever the precision in force."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _default_devices() -> tuple[Device, ...]:
    """All local accelerators, or one CPU device, whose cores are reached by threads."""
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(preferred, Device):
        return (preferred,)
    local = jax.local_devices(backend=preferred)
    return tuple(local[:1] if local[0].platform == "cpu" else local)
