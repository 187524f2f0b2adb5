"""Splits a traced scalar into its terms: the arrays that its last operations add up.

The jaxpr is first run forwards, noting for each array the operands in which it is linear. It is
then walked back from the output, as in reverse-mode differentiation, which gives each array a
weight. The walk stops where nothing is summed any more. There the terms are `weight * array`:

    f = sum(a) / s + b @ c      has the terms      a / s  and  b * c

The weights may vary with the parameters, so the terms add up to f at every point.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcov._evaluation.calls import JAX_REFUSALS
from jaxcov._evaluation.engines import CompiledEngine, Sizes
from jaxcov._evaluation.program import Program, apply_equation, equations_in, is_narrow
from jaxcov._evaluation.runner import cached_kernel

_CALLS = {  # primitives that call a jaxpr, with the parameter that holds it
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_ADDITIONS = {"add", "add_any", "sub", "concatenate", "stack"}
_REARRANGEMENTS = {"neg", "reshape", "squeeze", "broadcast_in_dim", "transpose", "copy"}
_SELECTIONS = {"slice", "dynamic_slice", "gather"}
_MIN_EXPANDED_SUM = 8  # a shorter one is not multiplied out: (a - b) (a - b) would lose digits


@dataclass(eq=False)
class _Node:
    """An array of the computation.

    Attributes:
        value: The array.
        varies: Whether it depends on the parameters.
        sources: The arrays in which it is linear, if it has a sum behind it.
        linear: That linear map, from the values of `sources` to this array.
        count: About how many terms lie behind it. Zero if the walk stops here.
        is_incidental: Whether all its sums are of the kinds that models also use for their
            predictions: scattered, cumulative or with a sparse matrix.
        is_square: Whether it is a product whose other factor has sums of its own, as in r @ r.
        active: Within a branch of a `cond`, whether that branch is the one taken.
        root: (c, s) if it equals c * sqrt(s), for an array s with a sum behind it.
    """

    value: Any
    varies: bool
    sources: list["_Node"] = field(default_factory=list)
    linear: Callable[..., Any] | None = None
    count: int = 0
    is_incidental: bool = False
    is_square: bool = False
    active: Any = None
    root: tuple[Any, "_Node"] | None = None

    @property
    def n_terms(self) -> int:
        """The terms that it would contribute."""
        return self.count or int(np.size(self.value))


class _Tape:
    """The arrays that have sums behind them, in the order in which they were computed."""

    def __init__(self) -> None:
        self._nodes: list[_Node] = []
        self._active: Any = None

    def run(self, jaxpr: Any, inputs: list[_Node]) -> list[_Node]:
        """Evaluate a jaxpr, given its constants and arguments, and the functions that it calls."""
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs))

        def read(var: Any) -> _Node:
            return _Node(var.val, False) if isinstance(var, Literal) else nodes[var]

        for equation in jaxpr.eqns:
            operands = [read(var) for var in equation.invars]
            nodes.update(zip(equation.outvars, self._apply(equation, operands)))
        return [read(var) for var in jaxpr.outvars]

    def walk_back(self, output: _Node) -> list[Any]:
        """The terms of `output`, as flat arrays."""
        weights, squared = {output: jnp.ones_like(output.value)}, set()
        for node in reversed(self._nodes):
            # In r @ r with r = y - A @ x, opening r would give terms no narrower, which cancel.
            if node not in weights or (node.is_incidental and node in squared):
                continue
            assert node.linear is not None
            pull_back = jax.vjp(node.linear, *(source.value for source in node.sources))[1]
            for source, weight in zip(node.sources, pull_back(weights.pop(node))):
                if node.active is not None:  # a branch that was not taken may give 0 * inf
                    weight = jnp.where(node.active, weight, 0)
                weights[source] = weights[source] + weight if source in weights else weight
            if node.is_square or node in squared:
                squared.update(node.sources)
        # What was not selected has no weight, and may be infinite.
        return [jnp.ravel(jnp.where(w == 0, 0, w * node.value)) for node, w in weights.items()]

    def _call(self, called: Any, operands: list[_Node]) -> list[_Node]:
        constants = [_Node(value, False) for value in getattr(called, "consts", ())]
        return self.run(getattr(called, "jaxpr", called), constants + operands)

    def _apply(self, equation: JaxprEqn, operands: list[_Node]) -> list[_Node]:
        name, varies = equation.primitive.name, any(operand.varies for operand in operands)
        if name in _CALLS:
            return self._call(equation.params[_CALLS[name]], operands)
        if varies and name == "cond" and _may_run_every_branch(equation):
            return self._apply_cond(equation, operands)
        if varies and name == "scan" and (totals := _find_running_totals(equation)):
            return self._apply_scan(equation, operands, totals)
        values = apply_equation(equation, [operand.value for operand in operands])
        results = [_Node(value, varies) for value in values]
        if varies and len(results) == 1 and _is_real(values[0]):
            _describe(results[0], equation, operands)
            self._note(results[0])
        return results

    def _note(self, node: _Node) -> None:
        if node.count:
            node.active = self._active
            self._nodes.append(node)

    def _apply_cond(self, equation: JaxprEqn, operands: list[_Node]) -> list[_Node]:
        """Every branch is run, as under `vmap`, and those not taken get no weight."""
        index, outer, branches = operands[0].value, self._active, []
        for number, branch in enumerate(equation.params["branches"]):
            self._active = index == number if outer is None else outer & (index == number)
            branches.append(self._call(branch, operands[1:]))
        self._active = outer

        def select(*values: Any) -> Any:
            return jax.lax.select_n(index, *values)

        results = []
        for cases in zip(*branches):
            result = _Node(select(*(case.value for case in cases)), True)
            if _is_real(result.value) and any(case.count for case in cases):
                _link(result, list(cases), select)
                self._note(result)
            results.append(result)
        return results

    def _apply_scan(
        self, equation: JaxprEqn, operands: list[_Node], totals: list[int]
    ) -> list[_Node]:
        """A running total is its start plus what each step adds, which the loop now returns too."""
        body, (constants, start, xs) = equation.params["jaxpr"], _split_operands(equation, operands)

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], Any]:
            # From a total of zero, the body gives just what this step adds.
            fresh = [jnp.zeros_like(c) if i in totals else c for i, c in enumerate(carry)]
            inputs = [_Node(constant.value, constant.varies) for constant in constants]
            inputs += [_Node(value, i not in totals) for i, value in enumerate(fresh)]
            inputs += [_Node(value, whole.varies) for value, whole in zip(x, xs)]
            tape = _Tape()
            outputs = tape._call(body, inputs)
            added = [
                jnp.concatenate(tape.walk_back(outputs[i]))
                if np.ndim(carry[i]) == 0
                else outputs[i].value
                for i in totals
            ]
            given = [*(constant.value for constant in constants), *carry, *x]
            values = jax.core.eval_jaxpr(body.jaxpr, body.consts, *given)
            return values[: len(carry)], (values[len(carry) :], added)

        end, (ys, increments) = jax.lax.scan(
            step,
            [node.value for node in start],
            [node.value for node in xs],
            length=equation.params["length"],
            reverse=equation.params["reverse"],
        )
        results = [_Node(value, True) for value in (*end, *ys)]
        for i, added in zip(totals, increments):
            _link(results[i], [start[i], _Node(added, True)], _add_increments)
            results[i].is_incidental = np.ndim(end[i]) > 0
            self._note(results[i])
        return results


def _add_increments(start: Any, increments: Any) -> Any:
    """The increments have a leading axis of steps and, for a scalar total, one of terms."""
    return start + increments.sum(axis=0 if np.ndim(start) else None).astype(start.dtype)


def _link(node: _Node, sources: list[_Node], linear: Callable[..., Any]) -> None:
    """Note that the node is a linear function of these, whose entries are then terms at most."""
    # A weight has the type of its array, so single-precision data would round it.
    sources = [
        _Node(source.value.astype(node.value.dtype), False)
        if not source.varies and is_narrow(source.value) and not is_narrow(node.value)
        else source
        for source in sources
    ]
    node.sources, node.linear = sources, linear
    node.count = sum(source.n_terms for source in sources)
    sums = [source for source in sources if source.count]
    is_array = np.size(node.value) > 1
    node.is_incidental = is_array and bool(sums) and all(each.is_incidental for each in sums)


def _describe(node: _Node, equation: JaxprEqn, operands: list[_Node]) -> None:
    """Fill in how a real array that one equation computes is linear in sums, if it is."""
    name, first = equation.primitive.name, operands[0]
    is_scalar, has_sums = np.size(node.value) == 1, any(operand.count for operand in operands)

    def link(*positions: int) -> None:
        def linear(*chosen: Any) -> Any:
            given = dict(zip(positions, chosen))
            values = [given.get(i, operand.value) for i, operand in enumerate(operands)]
            return apply_equation(equation, values)[0]

        _link(node, [operands[i] for i in positions], linear)

    node.root = _find_root(node, equation, operands)
    if square := _find_square_of_root(equation, operands):
        factor, radicand = square
        _link(node, [radicand], lambda value: (factor * value).astype(node.value.dtype))
    elif name == "reduce_sum":
        link(0)
        node.is_incidental = False
    elif name in ("scatter-add", "cumsum"):
        link(*((0, 2) if name == "scatter-add" else (0,)))
        node.is_incidental = True
    elif name == "bcoo_dot_general":
        _describe_sparse_product(node, equation, operands)
    elif name in _ADDITIONS and (is_scalar or has_sums):
        link(*range(len(operands)))
    elif name == "select_n" and is_scalar and has_sums:
        link(*range(1, len(operands)))
    elif ((name in _REARRANGEMENTS or name == "convert_element_type") and first.count) or (
        name in _SELECTIONS and first.count and (is_scalar or first.is_incidental)
    ):
        link(0)
    elif name in ("mul", "div", "dot_general") and all(_is_real(o.value) for o in operands):
        sizes = [(operand.varies, operand.n_terms) for operand in operands]
        longer = int(name != "div" and sizes[1] > sizes[0])
        summed, factor = operands[longer], operands[1 - longer]
        is_expanded = summed.count and (not factor.varies or summed.count >= _MIN_EXPANDED_SUM)
        if is_expanded or (name == "dot_general" and is_scalar):
            link(longer)
            node.is_square = factor.count > 0 and np.size(factor.value) > 1


def _find_root(node: _Node, equation: JaxprEqn, operands: list[_Node]) -> tuple[Any, _Node] | None:
    """(c, s) if the node is c sqrt(s) for a sum s, as a multiple of a norm is."""
    name = equation.primitive.name
    if name == "sqrt" and operands[0].count:
        return jnp.ones_like(node.value), operands[0]
    roots = [operand.root for operand in operands if operand.root]
    is_multiple = name in ("mul", "neg") or (name == "div" and not operands[1].root)
    if not is_multiple or len(roots) != 1 or np.shape(roots[0][0]) != np.shape(node.value):
        return None
    factors = [operand.root[0] if operand.root else operand.value for operand in operands]
    return apply_equation(equation, factors)[0], roots[0][1]


def _find_square_of_root(equation: JaxprEqn, operands: list[_Node]) -> tuple[Any, _Node] | None:
    """(c, s) if the equation computes c s from sqrt(s), as a squared norm does."""
    if not (equation.primitive.name == "mul" or _is_squaring(equation)):
        return None
    first = operands[0].root
    second = operands[1].root if equation.primitive.name == "mul" else first
    if first is None or second is None or first[1] is not second[1]:
        return None
    return jnp.where(first[1].value < 0, jnp.nan, first[0] * second[0]), first[1]


def _is_squaring(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "pow":
        exponent = equation.invars[1]
        return isinstance(exponent, Literal) and bool(np.all(exponent.val == 2))
    return name == "square" or (name == "integer_pow" and equation.params["y"] == 2)


def _describe_sparse_product(node: _Node, equation: JaxprEqn, operands: list[_Node]) -> None:
    """A BCOO matrix times a vector is linear in the matrix's entries, which gives a term each."""
    entries, indices, vector = operands
    (summed_axes, _), (batch_axes, _) = equation.params["dimension_numbers"]
    ranks = [np.ndim(array.value) for array in (entries, vector, node)]
    is_plain = ranks == [1, 1, 1] and len(summed_axes) == 1 and not batch_axes
    if not is_plain or np.shape(indices.value)[1] != 2 or not _is_real(entries.value):
        return
    columns, rows = (indices.value[:, axis] for axis in (summed_axes[0], 1 - summed_axes[0]))
    gathered = jnp.asarray(vector.value).at[columns].get(mode="fill", fill_value=0)

    def multiply(values: Any) -> Any:
        products = (values * gathered).astype(node.value.dtype)
        return jax.ops.segment_sum(products, rows, len(node.value))

    _link(node, [entries], multiply)
    node.is_incidental = True


def _may_run_every_branch(cond: JaxprEqn) -> bool:
    """A `while` loop may never end where its branch was not meant to run."""
    return all(eqn.primitive.name != "while" for eqn in equations_in(cond.params["branches"]))


def _split_operands(scan: JaxprEqn, operands: list[Any]) -> tuple[list[Any], ...]:
    """Into a `scan`'s constants, its carries, and the others, which alone have an axis of steps."""
    body = scan.params["jaxpr"].jaxpr

    def count_unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    last = count_unstacked(scan.invars, body.invars)
    first = last - count_unstacked(scan.outvars, body.outvars)
    return operands[:first], operands[first:last], operands[last:]


def _find_running_totals(scan: JaxprEqn) -> list[int]:
    """The carries to which each step adds something that does not depend on any of them."""
    body = scan.params["jaxpr"].jaxpr
    carried, totals = _split_operands(scan, body.invars)[1], []
    for i, var in enumerate(carried):
        coefficients = _propagate(body, [int(other is var) for other in body.invars])
        is_real = jnp.issubdtype(var.aval.dtype, jnp.floating)
        is_used = any(coefficients[j] != 0 for j in range(len(carried)) if j != i)
        if is_real and coefficients[i] == 1 and not is_used:
            totals.append(i)
    return totals


def _propagate(jaxpr: Any, inputs: list[int | None]) -> list[int | None]:
    """The coefficient of some total t in each output, given that in each input.

    It is 0 for an array that does not depend on t, 1 for t plus such an array, and otherwise None.
    """
    known = dict(zip(jaxpr.invars, inputs))

    def read(var: Any) -> int | None:
        return 0 if isinstance(var, Literal) else known.get(var, 0)

    for equation in jaxpr.eqns:
        operands = [read(var) for var in equation.invars]
        if any(operand != 0 for operand in operands):
            known.update(zip(equation.outvars, _propagate_once(equation, operands)))
    return [read(var) for var in jaxpr.outvars]


def _propagate_once(equation: JaxprEqn, operands: list[int | None]) -> list[int | None]:
    name = equation.primitive.name
    if name in _CALLS:
        called = equation.params[_CALLS[name]]
        return _propagate(getattr(called, "jaxpr", called), operands)
    if name == "cond" and operands[0] == 0:
        cases = [_propagate(branch.jaxpr, operands[1:]) for branch in equation.params["branches"]]
        return [each[0] if len(set(each)) == 1 else None for each in zip(*cases)]
    if name == "scan":
        totals = _find_running_totals(equation)
        constants, start, xs = _split_operands(equation, operands)
        if set(constants + xs + [c for i, c in enumerate(start) if i not in totals]) <= {0}:
            return [*start, *[None] * (len(equation.outvars) - len(start))]
    result: Any = equation.outvars[0].aval
    avals: list[Any] = [var.aval for var in equation.invars]
    keeps_total = (
        (name in ("add", "add_any") and operands in ([0, 1], [1, 0]))
        or (name in ("sub", "scatter-add") and operands[0] == 1 and set(operands[1:]) == {0})
        or (name == "select_n" and operands[0] == 0 and set(operands[1:]) == {1})
        or (name in ("copy", "convert_element_type") and operands == [1])
    )
    if keeps_total and avals[operands.index(1)].shape == result.shape:
        return [1 if jnp.issubdtype(result.dtype, jnp.floating) else None]
    return [None] * len(equation.outvars)


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.floating))


# A program whose output is the terms of a traced scalar function, and an engine for it.

MIN_PARAMETERS = 32  # with fewer parameters, finding the pattern costs more than it could save
# The terms or coordinates of one call, which are allocated whole. On a CPU they stay in the cache,
# and on an accelerator they repay the round trip.
_CPU_CALL_NUMBERS, _DEVICE_CALL_NUMBERS = 2**17, 2**22
_LONG_PIECE = 256  # terms; a shorter array gains too little from a loop of its own


@dataclass(frozen=True)
class Summands(Program):
    """A program whose output is the terms of the scalar that its jaxpr computes."""

    digest: bytes = b""  # given, since its jaxpr is that of the whole function

    def __call__(self, x: Any, data: tuple[Any, ...]) -> Any:
        return jnp.concatenate(_terms(self, x, data))

    def pieces(self, x: Any, data: tuple[Any, ...]) -> list[Any]:
        """Long arrays stay apart, since XLA does not vectorise a loop that joins them."""
        pieces: list[Any] = []
        for long, run in groupby(_terms(self, x, data), lambda piece: piece.size >= _LONG_PIECE):
            arrays = list(run)
            pieces += arrays if long else [jnp.concatenate(arrays)]
        return pieces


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
    table = 2 * loops * lanes * len(whole.runner.devices)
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
    return Summands(**own, digest=program.digest + b"terms")


def _terms(program: Program, x: Any, data: tuple[Any, ...]) -> list[Any]:
    """Flat arrays whose entries add up to the program's value."""
    inputs, tape = [_Node(value, False) for value in data], _Tape()
    inputs.insert(program.constants, _Node(x, True))
    (output,) = tape.run(program.jaxpr, inputs)
    return [piece.astype(x.dtype) for piece in tape.walk_back(output)]
