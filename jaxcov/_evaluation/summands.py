"""The terms of a traced scalar function: the arrays that its last operations add up.

Walking back from the output through operations that are linear in some operand gives each array
a weight, as in reverse-mode differentiation. Where the walk stops, weight times array are terms.
"""

import contextlib
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.kernel import Sizes
from jaxcov._evaluation.jaxprs import apply_equation
from jaxcov._evaluation.program import Program

LEAST_SIZE = 32  # with fewer parameters, finding the pattern costs more than it could save
_CALL_NUMBERS = 2**17  # terms or coordinates in one call, which are allocated whole
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_ADDITIONS = {"add", "add_any", "sub", "concatenate", "stack"}
_REARRANGEMENTS = {"neg", "reshape", "squeeze", "broadcast_in_dim", "transpose", "copy"}
_LONG_PIECE = 256  # terms; a shorter array gains too little from a loop of its own
_LONG_SUM = 8  # a shorter one is not multiplied out: (a - b) (a - b) would lose digits that way


@dataclass(eq=False)
class _Node:
    """An array of the computation. It is linear in the operands at the positions `through`."""

    value: Any
    varies: bool  # with the parameters
    equation: JaxprEqn | None = None
    operands: list["_Node"] = field(default_factory=list)
    through: list[int] = field(default_factory=list)
    count: int = 0  # about how many terms lie behind it; zero if the walk stops here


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
    points = max(_CALL_NUMBERS // max(size, *program.shape), 1)
    block = min(whole.sizes.block, points)  # no wider than passed the check against direct calls
    blocks = points // block
    table = 2 * blocks * block * len(whole.placement.devices)
    return whole.twin(program, Sizes(block, blocks, table))


def summands(program: Program, size: int) -> Summands:
    """The terms of `program`, a function of `size` parameters. What is no sum has one term."""

    def shape() -> tuple[int, ...]:
        # Whatever stops the walk, the function can still be taken whole.
        with contextlib.suppress(Exception), jax.enable_x64(program.x64):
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
    inputs = [_Node(value, False) for value in data]
    inputs.insert(program.constants, _Node(x, True))
    tape: list[_Node] = []
    (output,) = _forward(program.jaxpr, inputs, tape)
    weights = {output: jnp.ones_like(output.value)}
    for node in reversed(tape):
        if node.count and node in weights:
            for position, weight in zip(node.through, _pulled_back(node, weights.pop(node))):
                operand = node.operands[position]
                weights[operand] = weights[operand] + weight if operand in weights else weight
    pieces = []
    for node, weight in weights.items():
        # A branch that was not selected has no weight, and may be infinite.
        piece = jnp.where(weight == 0, 0, weight * node.value)
        pieces.append(jnp.ravel(piece).astype(x.dtype))
    return pieces


def _forward(jaxpr: Any, inputs: list[_Node], tape: list[_Node]) -> list[_Node]:
    """Evaluate a jaxpr, and the functions that it calls, noting each array on `tape`."""
    nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs))

    def read(var: Any) -> _Node:
        return _Node(var.val, False) if isinstance(var, Literal) else nodes[var]

    for equation in jaxpr.eqns:
        operands = [read(var) for var in equation.invars]
        if (key := _CALLS.get(equation.primitive.name)) is not None:
            called = equation.params[key]
            constants = [_Node(value, False) for value in called.consts]
            results = _forward(called.jaxpr, constants + operands, tape)
        else:
            values = apply_equation(equation, [operand.value for operand in operands])
            varies = any(operand.varies for operand in operands)
            results = [_Node(value, varies, equation, operands) for value in values]
            if varies and len(results) == 1 and all(map(_is_real, values)):
                results[0].through, results[0].count = _opening(results[0])
                tape.append(results[0])
        nodes.update(zip(equation.outvars, results))
    return [read(var) for var in jaxpr.outvars]


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.floating))


def _opening(node: _Node) -> tuple[list[int], int]:
    """The operands through which to walk back, and how many terms that would find."""
    assert node.equation is not None
    name, operands = node.equation.primitive.name, node.operands
    scalar = jnp.size(node.value) == 1
    counts = [operand.count or int(jnp.size(operand.value)) for operand in operands]
    beyond = any(operand.count for operand in operands)
    if name == "reduce_sum":
        return [0], counts[0]
    if name in _ADDITIONS and (scalar or beyond):
        return list(range(len(operands))), sum(counts)
    if name == "select_n" and scalar and beyond:
        return list(range(1, len(operands))), sum(counts[1:])
    if name in _REARRANGEMENTS or name == "convert_element_type":
        return [0], operands[0].count
    if name in ("mul", "div", "dot_general") and all(_is_real(o.value) for o in operands):
        longer = name != "div" and (operands[1].varies, counts[1]) > (operands[0].varies, counts[0])
        summed, factor = operands[longer], operands[not longer]
        if name == "dot_general" and scalar:
            return [int(longer)], counts[longer]
        if not factor.varies or summed.count >= _LONG_SUM:
            return [int(longer)], summed.count
    return [], 0


def _pulled_back(node: _Node, weight: Any) -> tuple[Any, ...]:
    """The weights of the operands in which `node` is linear, from its own."""

    def linear(*chosen: Any) -> Any:
        assert node.equation is not None
        given = dict(zip(node.through, chosen))
        values = [given.get(i, operand.value) for i, operand in enumerate(node.operands)]
        return apply_equation(node.equation, values)[0]

    return jax.vjp(linear, *(node.operands[i].value for i in node.through))[1](weight)
