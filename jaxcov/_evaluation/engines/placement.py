"""The devices in use, and how arrays reach them."""

import contextlib
from functools import cache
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

from jaxcov._evaluation.engines.failures import is_out_of_memory
from jaxcov._evaluation.memory import DeviceMemory
from jaxcov._problem.layout import is_key

AXIS = "rows"

_MIN_SHARED_WORK = 2**20  # fits times parameters squared: less is over before a second device helps


class Placement:
    """Several devices form a `mesh`, which may span processes. `local` is this process's first.

    Unless `devices` are given, work of this `shape`, (fits, parameters), gets the default device.
    If it is large it gets all the local accelerators. A CPU's cores are reached by threads.

    Attributes:
        passed_over: The kind of a device that has no float64, and so has given way to the CPU.
    """

    def __init__(self, devices: tuple[Device, ...] | None, shape: tuple[int, ...] = (1, 1)) -> None:
        chosen, self.passed_over = devices or _default_devices(shape), None
        local = next(d for d in chosen if d.process_index == jax.process_index())
        if not has_float64(local):
            self.passed_over, local = local.device_kind, jax.local_devices(backend="cpu")[0]
            chosen = (local,)
        self.devices, self.local = chosen, local
        self.mesh = Mesh(np.array(chosen), (AXIS,)) if len(chosen) > 1 else None

    @property
    def platform(self) -> str:
        return self.local.platform

    @property
    def memory(self) -> DeviceMemory | None:
        """That of an accelerator as it is now. None for a CPU, which uses the host's."""
        return None if self.platform == "cpu" else DeviceMemory.of(self.local)

    def sharding(self, split: bool = False) -> Sharding:
        """A copy on every device, or with `split` a share of the rows on each."""
        if self.mesh is None:
            return make_single_device_sharding(self.local)
        return NamedSharding(self.mesh, PartitionSpec(AXIS) if split else PartitionSpec())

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


@cache
def has_float64(device: Device) -> bool:
    """Whether it keeps all 53 bits. A TPU makes do with pairs of float32, and Metal refuses."""
    if device.platform == "cpu":
        return True
    try:
        with jax.enable_x64(True), jax.transfer_guard("allow"), jax.core.eval_context():
            third = jax.device_put(np.float64(1 / 3), device)
            return float(third + third) == 2 / 3
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False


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


def _default_devices(shape: tuple[int, ...]) -> tuple[Device, ...]:
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(preferred, Device):
        return (preferred,)
    local = jax.local_devices(backend=preferred)
    is_shared = local[0].platform != "cpu" and shape[0] * shape[1] ** 2 >= _MIN_SHARED_WORK
    return tuple(local if is_shared else local[:1])
