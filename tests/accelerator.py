"""A stand-in for an accelerator. The work runs on the CPU, which is made to behave like a GPU.

- The library is told of a GPU's platform and memory, and sizes its blocks for them.
- A traced function's values, terms and derivatives jitter in the last two bits, as sums by scatter
  and autotuned products do. They differ between kernels, and between two calls of one kernel.
- On request, blocks above some width run out of memory, in compiling or in running.

It shows nothing of a GPU's speed, nor of what XLA's compiler for one does with a program.
"""

import contextlib
import itertools
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives import autodiff
from jaxcov._evaluation import runner, summands, validation
from jaxcov._evaluation.memory import DeviceMemory
from jaxcov._evaluation.program import Program
from jaxcov._optimisation import objective

_JAX_SHARE = 0.75  # of a card's memory, which is what JAX takes by default
_BLOCKS_OF_FITS = ("search", "descend", "certify", "slopes")

_kernels: dict[Any, Any] = {}  # those that jitter are kept from test to test, apart from the rest
_tracing = threading.local()  # its `seed` is an argument of the block that is being traced


class Call(NamedTuple):
    """One call of a compiled block that evaluates the function."""

    work: str  # "points", "draws", or the name of a task for fits
    lanes: int  # the rows that it works on side by side
    rows: int  # those that are not padding
    dtype: Any  # its widest floating-point argument
    function: Any
    arguments: tuple[Any, ...]


@dataclass
class Accelerator:
    """Within `with Accelerator():`, the library's default device. Its fields may change meanwhile.

    Attributes:
        card_bytes: The card's memory.
        in_use: The bytes of it that are taken already.
        max_lanes: For each kind of `Call.work`, the widest block that does not run out of memory.
        fails_in: Whether a wider one does so in "compiling" or in "running".
        calls: Those that have succeeded.
        failures: The lanes of each block that has run out of memory.
    """

    card_bytes: float = 80e9
    in_use: float = 0
    has_float64: bool = True
    max_lanes: dict[str, int] = field(default_factory=dict)
    fails_in: str = "running"
    calls: list[Call] = field(default_factory=list)
    failures: list[int] = field(default_factory=list)

    def __enter__(self) -> "Accelerator":
        self._seeds, self._stack = itertools.count(), contextlib.ExitStack()
        cpu_options = runner.compiler_options("cpu")
        for owner, name, value in [
            (runner.Runner, "platform", property(self._platform)),
            (jax, "default_backend", lambda: "gpu"),  # from which `covariance_fn` takes its sizes
            (runner.DeviceMemory, "of", self._memory),
            (runner, "has_float64", lambda device: self.has_float64),
            (runner, "compiler_options", lambda *_: cpu_options),
            (autodiff, "compiler_options", lambda *_: cpu_options),
            (runner, "_kernels", _kernels),
            (validation, "_verdicts", {}),  # they remember how far a block was narrowed
            (runner.Runner, "compile", self._compiler(runner.Runner.compile)),
            (Program, "__call__", self._jittery_value(Program.__call__)),
            (summands, "_terms", self._jittery_terms(summands._terms)),
            (objective, "compile_derivative", self._jittery_gradient(objective.compile_derivative)),
        ]:
            self._stack.enter_context(mock.patch.object(owner, name, value))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def calls_for(self, work: str) -> list[Call]:
        return [call for call in self.calls if call.work == work]

    def _platform(self, own: runner.Runner) -> str:
        return "cpu" if own.passed_over else "gpu"

    def _memory(self, device: jax.Device) -> DeviceMemory:
        return DeviceMemory(int(_JAX_SHARE * self.card_bytes), int(self.in_use))

    def _compiler(self, compile_on_cpu):
        def compile(own, key, function, *arguments, **options):
            if (call := _describe(key, function, arguments)) is None:
                return compile_on_cpu(own, key, function, *arguments, **options)

            def seeded(seed, *arguments):
                _tracing.seed = seed
                try:
                    return function(*arguments)
                finally:
                    del _tracing.seed

            if self.fails_in == "compiling":
                self._allocate(call)
            if self._is_too_wide(call):  # it will never run, so the tests need not wait for it
                return _Kernel(self, call, None)
            return _Kernel(
                self, call, compile_on_cpu(own, key, seeded, np.uint32(0), *arguments, **options)
            )

        return compile

    def _is_too_wide(self, call: Call) -> bool:
        return call.lanes > self.max_lanes.get(call.work, np.inf)

    def _allocate(self, call: Call) -> None:
        if self._is_too_wide(call):
            self.failures.append(call.lanes)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    def _jitter(self, program: Program, values: jax.Array, x: jax.Array) -> jax.Array:
        """Two values in three move, by a hash of the point, the value, the kernel and the call."""
        kind = np.float32 if program.single_precision else values.dtype
        mixed = _bits(values) + _bits(x).sum(dtype=np.uint32) + np.uint32(next(self._seeds))
        mixed += getattr(_tracing, "seed", np.uint32(0))
        for odd in (0x9E3779B1, 0x85EBCA6B):
            mixed = (mixed ^ mixed >> 15) * np.uint32(odd)
        places = ((mixed >> 16) % 3).astype(kind) - 1
        return (values.astype(kind) * (1 + jnp.finfo(kind).eps * places)).astype(values.dtype)

    def _jittery_value(self, exact):
        return lambda program, x, data: self._jitter(program, exact(program, x, data), x)

    def _jittery_terms(self, exact):
        return lambda program, x, data: [
            self._jitter(program, piece, x) for piece in exact(program, x, data)
        ]

    def _jittery_gradient(self, compile_exactly):
        """That of a single fit is compiled outside the runner, and so has no seed for each call."""
        generator = np.random.default_rng(0)

        def compile(*arguments):
            exact = compile_exactly(*arguments)
            return exact and (
                lambda x: exact(x) * (1 + np.finfo(float).eps * generator.integers(-1, 2, len(x)))
            )

        return compile


class _Kernel:
    """A compiled block that gets a new seed for its jitter in every call."""

    def __init__(self, accelerator: Accelerator, call: Call, compiled: Any) -> None:
        self._accelerator, self._call, self._compiled = accelerator, call, compiled

    def __call__(self, *arguments: Any) -> Any:
        accelerator, call = self._accelerator, self._call
        accelerator._allocate(call)
        rows = call.rows if call.work == "draws" else int(arguments[1][0])
        accelerator.calls.append(call._replace(rows=rows))
        return self._compiled(np.uint32(next(accelerator._seeds)), *arguments)

    def memory_analysis(self) -> Any:
        return self._compiled and self._compiled.memory_analysis()

    @property
    def out_info(self) -> Any:
        return self._compiled.out_info


def _describe(key: Any, function: Any, arguments: tuple[Any, ...]) -> Call | None:
    """From the key under which a block is kept. None if it does not evaluate the function."""
    leaves, name = jax.tree.leaves(arguments), key
    while isinstance(name, tuple):
        name = name[0]
    rows = len(leaves[0])
    if name == "points":
        lanes = rows // key[-1]
    elif name in _BLOCKS_OF_FITS:
        lanes = rows
    elif getattr(name, "__name__", None) == "_draw_and_weigh":
        name, lanes = "draws", min(key[-1], rows)
    else:
        return None
    floats = (leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))
    return Call(name, lanes, rows, np.result_type(*floats), function, arguments)


def _bits(values: jax.Array) -> jax.Array:
    """The bits of each number, folded into 32."""
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), np.uint32)
    return words if words.ndim == values.ndim else words[..., 0] ^ words[..., 1]
