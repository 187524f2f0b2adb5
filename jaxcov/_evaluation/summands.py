"""A program whose output is the terms of a traced scalar function, and an engine for it."""

import contextlib
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.failures import JAX_REFUSALS
from jaxcov._evaluation.engines.sizes import Sizes
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.splitting import find_terms

MIN_PARAMETERS = 32  # with fewer parameters, finding the pattern costs more than it could save
# The terms or coordinates of one call, which are allocated whole. On a CPU they stay in the cache,
# and on an accelerator they repay the round trip.
_CPU_CALL_NUMBERS, _DEVICE_CALL_NUMBERS = 2**17, 2**22
_LONG_PIECE = 256  # terms; a shorter array gains too little from a loop of its own


@dataclass(frozen=True)
class Summands(Program):
    """A program whose output is the terms of the scalar that its jaxpr computes."""

    whole_digest: bytes = b""

    def __call__(self, x: Any, data: tuple[Any, ...]) -> Any:
        return jnp.concatenate(_terms(self, x, data))

    def pieces(self, x: Any, data: tuple[Any, ...]) -> list[Any]:
        """Long arrays stay apart, since XLA does not vectorise a loop that joins them."""
        pieces: list[Any] = []
        for long, run in groupby(_terms(self, x, data), lambda piece: piece.size >= _LONG_PIECE):
            arrays = list(run)
            pieces += arrays if long else [jnp.concatenate(arrays)]
        return pieces

    @cached_property
    def digest(self) -> bytes:
        return self.whole_digest + b"terms"


def has_terms(whole: CompiledEngine) -> bool:
    problem = whole.problem
    if not problem.scalar or problem.per_fit is not None:
        return False
    return summands(whole.program, problem.origin.shape[1]).shape != (1,)


def terms_engine(whole: CompiledEngine) -> CompiledEngine:
    """Each of its points has a direction of its own, and a long value."""
    size = whole.problem.origin.shape[1]
    program = summands(whole.program, size)
    numbers = _CPU_CALL_NUMBERS if whole.runner.platform == "cpu" else _DEVICE_CALL_NUMBERS
    points = max(numbers // max(size, *program.shape), 1)
    lanes = min(whole.blocks.lanes, points)  # no wider than passed the check against direct calls
    loops = points // lanes
    table = 2 * loops * lanes * len(whole.runner.placement.devices)
    return whole.for_program(program, Sizes(lanes, loops, table))


def summands(program: Program, size: int) -> Summands:
    """The terms of `program`, a function of `size` parameters. What is no sum has one term."""

    def shape() -> tuple[int, ...]:
        # If JAX cannot take the walk, the function can still be taken whole.
        with contextlib.suppress(*JAX_REFUSALS), jax.enable_x64(program.x64):
            x = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
            pieces = jax.eval_shape(lambda x, data: _terms(program, x, data), x, inputs)
            return (sum(piece.size for piece in pieces),)
        return (1,)

    variables: list[Any] = [*program.jaxpr.constvars, *program.jaxpr.invars]
    del variables[program.constants]  # the parameters
    inputs = tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables)
    own = {entry.name: getattr(program, entry.name) for entry in fields(program)}
    own["shape"] = cached_kernel((program.digest, "shape of terms"), shape)
    return Summands(**own, whole_digest=program.digest)


def _terms(program: Program, x: Any, data: tuple[Any, ...]) -> list[Any]:
    split = program.constants
    pieces = find_terms(program.jaxpr, [*data[:split], x, *data[split:]], split)
    return [piece.astype(x.dtype) for piece in pieces]
