"""The engine for a traced function that calls back into Python."""

from dataclasses import replace
from typing import Any

import jax

from jaxcov._evaluation.engines.calls import Caller, first_usable_call
from jaxcov._evaluation.engines.placement import Placement, without_mesh
from jaxcov._evaluation.engines.serial import SerialEngine
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem


class CallbackEngine(SerialEngine):
    """Compiled, but one point a call: a callback may raise for any one point."""

    def __init__(self, problem: Problem, program: Program) -> None:
        placement = Placement(problem.resources.devices)
        if len(problem.resources.devices or ()) > 1:
            raise ValueError("a callback runs one point at a time, so it can use only one device")
        self.n_calls = 0
        compiled: Any = jax.jit(lambda x, *data: program(x, data))

        def call(x: Array, *data: jax.Array) -> jax.Array:
            self.n_calls += 1
            with without_mesh():
                return compiled(x, *data)

        with jax.enable_x64(program.x64), without_mesh():
            data = placement.put_locally(program.data)
        per_fit = program.per_fit if any(program.per_fit) else None
        own = replace(problem, args=data, per_fit=per_fit)
        super().__init__(own, *first_usable_call(own, Caller(call, x64=program.x64)))
        self.single_precision |= program.single_precision
        if problem.resources.backend == "jax":
            self.backend = "jax"
        self._compiled = compiled

    def close(self) -> None:
        """Drop the trace, which may hold float64 conversions."""
        self._compiled.clear_cache()
        del self.caller, self._compiled
