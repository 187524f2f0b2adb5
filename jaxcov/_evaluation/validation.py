"""Checks that a faster route computes what the user's own call of the function does."""

import contextlib
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.calls import Caller, is_domain_error
from jaxcov._evaluation.engines import CallbackEngine, CompiledEngine, Engine, Points
from jaxcov._evaluation.program import Program, find_indexing, indices_in_range, make_program
from jaxcov._evaluation.runner import Runner, cached_kernel, lowering_settings, view_of
from jaxcov._evaluation.summands import MIN_PARAMETERS, has_terms, terms_engine
from jaxcov._evaluation.tracing import UntraceableError, abandon_traces, find_code, record, widen
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array, Stream, irregular
from jaxcov._problem.problem import Problem
from jaxcov._problem.reader import find_jitted
from jaxcov._problem.trees import map_leaves

# The user's own call of the function, against which any faster route is judged.
#
# A trace can differ from a direct call: JAX clamps an index that NumPy refuses, code can branch on
# the type of an array, data can be narrowed, and a random number is frozen. The compiler can be at
# fault too. So a program's values are compared with those of direct calls at a few probes.

_NEAR = 1e-3  # relative; most parameters stay in the domain, and the value keeps its size
_FAR = 1e-2  # of a parameter or of one, which shows the curvature even beside zero
_NEAREST = 1e-6  # relative, for a point close to an edge

_NUDGE = 4  # units in the last place of a point, by which it is moved to see the rounding
_NUDGES = 3  # fewer could all miss the function's rounding by chance
_NUDGE_MARGIN = 30  # a few samples show only the order of a function's rounding
_ROUNDING = 1e-11  # relative; a long float64 sum in another order
_SINGLE_ROUNDING = 1e-4  # the same in float32
_MIN_SIZE = 1e-3  # a smaller value is taken for a difference of terms of this size


class Probe(NamedTuple):
    """A point `x`, of shape `(n_free,)`, at which the function of one fit is checked."""

    fit: int
    x: Array


Run = Callable[[list[Probe]], Array]  # a program's flat values, with a row for each probe


def near_probes(problem: Problem, suspects: Sequence[int] = ()) -> list[Probe]:
    """A point off every symmetry beside the origin, for the outer usable fits and these."""
    usable = np.flatnonzero(np.isfinite(problem.origin).all(axis=1)).tolist() or [0]
    fits = sorted({usable[0], usable[-1], *suspects})
    return [_probe_beside(problem, fit, _NEAR) for fit in fits]


def far_probe(problem: Problem, fit: int) -> Probe:
    origin = problem.origin[fit]
    size = np.abs(irregular(len(origin), Stream.STEP_SIZES)) * np.maximum(np.abs(origin), 1)
    return _within_domain(problem, fit, origin + _FAR * np.copysign(size, origin))


def _probe_beside(problem: Problem, fit: int, step: float) -> Probe:
    origin = problem.origin[fit]
    move = step * irregular(len(origin), Stream.SECOND) * np.where(origin == 0, 1, origin)
    return _within_domain(problem, fit, origin + move)


def _within_domain(problem: Problem, fit: int, x: Array) -> Probe:
    return Probe(fit, problem.domain.of_fits(fit).clip(x, problem.origin[fit]))


def agrees(problem: Problem, program: Program, near: list[Probe], run: Run) -> bool:
    """Whether `run` gives the values of direct calls, at probes `near` the origin and further off.

    There are none further off for a callback, which may object to a point that no method would
    visit. A direct call may run jitted code that JAX cached before a change to its settings. So
    after a mismatch the calls are made again, apart from anything cached for another program.
    """
    probes = near if program.has_callback else near + [far_probe(problem, fit) for fit, _ in near]
    references = (Reference(problem, program, key) for key in (None, program.cache_key))
    return any(_agrees_at(call, probes, run) for call in references)


def _agrees_at(call: "Reference", probes: list[Probe], run: Run) -> bool:
    """Whether rounding explains the difference at these probes, or nearer if the domain ends.

    Compiled code differs as much as a change in the last bits of x does. The user's own call may
    also work on narrow data where we have widened it, or round such data in another way. That can
    shift all the values of a fit by much, as in the `gammaln` of large counts.
    """
    problem, program, own = call.problem, call.program, call(probes)
    if not np.isfinite(own[0]).all():
        nearer = [_probe_beside(problem, probes[0].fit, step) for step in (_NEAREST, 0.0)]
        probes, own = probes + nearer, np.vstack([own, call(nearer)])
    is_narrow = not program.x64 or program.has_narrow_arithmetic or program.widens_integers
    found, usual = run(probes), _SINGLE_ROUNDING if is_narrow else _ROUNDING
    if _relative_difference(found, own) <= usual:
        return True

    def widely(factor: Array | float) -> Array:
        """Direct values from data in the working precision, with the probes times `factor`."""
        moved = [_within_domain(problem, fit, x * factor) for fit, x in probes]
        return call(moved, widened=program.x64)

    exact, eps = widely(1.0), EPS if program.x64 else SINGLE_EPS
    nudges = 1 + _NUDGE * eps * irregular((_NUDGES, problem.origin.shape[1]), Stream.THIRD)
    change = np.fmax.reduce([np.abs(widely(nudge) - exact) for nudge in nudges])
    allowance = _NUDGE_MARGIN * np.nan_to_num(change, posinf=0)
    exact = _shift(exact, found, probes) if is_narrow else exact
    return (
        _relative_difference(found, exact, allowance) <= usual
        and _relative_difference(found, _shift(own, found, probes), allowance) <= _SINGLE_ROUNDING
    )


def _shift(expected: Array, found: Array, probes: list[Probe]) -> Array:
    """`expected`, moved to agree with `found` at one probe of each fit that has several."""
    fits = np.array([fit for fit, _ in probes])
    gaps, shifted = found[: len(probes)] - expected, expected.copy()
    for fit in set(fits):
        known = gaps[(fits == fit) & np.isfinite(gaps).all(axis=1)]
        if len(known) > 1:
            shifted[fits == fit] += known[0]
    return shifted


def _relative_difference(found: Array, expected: Array, allowance: Array | float = 0.0) -> float:
    """The largest beyond `allowance`. It is infinite where just one of the two is finite.

    The rows of `found` go round and round those of the others.
    """
    expected, allowance = np.resize(expected, found.shape), np.resize(allowance, found.shape)
    size = np.maximum(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), _MIN_SIZE)
    excess = np.nan_to_num((np.abs(found - expected) - allowance) / size, nan=np.inf)
    return float(excess[np.isfinite(found) | np.isfinite(expected)].max(initial=0))


class Reference:
    """Direct calls of the function that `program` stands for, with the arrays that the user gave.

    With a `cache_key`, JAX shares compiled code only with calls that have it.
    """

    def __init__(self, problem: Problem, program: Program, cache_key: str | None = None) -> None:
        self.problem, self.program, fun = problem, program, problem.fun
        if program.has_callback and program.x64:
            fun = partial(_call_with_wide_callbacks, fun)
        self._caller = Caller(fun, x64=program.x64, cache_key=cache_key)
        # NumPy would take a JAX sparse matrix for a sequence, and read it element by element.
        jax_input = problem.call.jax_params or program.uses("bcoo", "bcsr")
        jax_input |= program.has_callback and not program.x64  # its result may be typed like x
        # Whether x is a JAX array, and how each argument is converted. Code written for `jit` may
        # work on JAX arrays alone, as when it indexes data in a loop.
        self._forms = [(own, view_of) for own in (jax_input, not jax_input)]
        self._forms += [(True, _array_in_jax), (True, _number_in_jax)]

    def __call__(self, probes: list[Probe], widened: bool = False) -> Array:
        """A flat value for each probe. If `widened`, single-precision arguments are made double."""
        values = np.empty((len(probes), int(np.prod(self.program.shape))))
        # As in the program, a float32 product must keep all its bits.
        is_narrow = self.program.has_narrow_arithmetic and jax.default_backend() != "cpu"
        precision = (
            jax.default_matmul_precision("highest") if is_narrow else contextlib.nullcontext()
        )
        with self._caller.session(), precision, jax.debug_nans(False), jax.debug_infs(False):
            for row, (fit, x) in zip(values, probes):
                args = self.problem.args_of(fit)
                row[:] = self._value(x, map_leaves(widen, args) if widened else args)
        return values

    def _value(self, x: Array, args: tuple[Any, ...]) -> Array | float:
        """By the first form that works, and NaN outside the domain. Other errors are the user's."""
        messages = []
        for jax_input, convert in self._forms:
            try:
                value = replace(self._caller, jax_input=jax_input).raw(x, map_leaves(convert, args))
                value = np.asarray(value, np.float64).ravel()
            except Exception as error:
                abandon_traces(error)
                if is_domain_error(error):
                    return np.nan
                if not isinstance(error, TypeError | AttributeError):
                    raise
                messages.append(str(error))
            else:
                self._forms = [(jax_input, convert)]
                return value
        raise TypeError(messages[0])


def _call_with_wide_callbacks(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    """`fun(x, *args)`, with JAX's part of it recorded first, so that callbacks get 64 bits."""
    closed, error = record(lambda _: fun(x, *args), [0.0], cache_key=object())
    if error is not None:
        del closed  # a traceback holds this frame, which must not hold the trace
        raise error
    program = make_program(closed, ())
    del closed
    return jax.jit(partial(program.run, program.jaxpr))(0.0, program.data)[0]


def _array_in_jax(leaf: object) -> object:
    is_numeric = type(leaf) is np.ndarray and leaf.dtype.kind in "biufc"
    return jax.device_put(np.array(leaf)) if is_numeric else leaf


def _number_in_jax(leaf: object) -> object:
    return jax.device_put(leaf) if type(leaf) in (int, float) else _array_in_jax(leaf)


# The check that an engine computes what the user's own call of the function does.
#
# A new kernel gets a thorough check, of every lane. Its verdict is kept, and a later public call
# makes just one direct call for each fit that is worth checking, unless that disagrees.

_KEPT_VERDICTS = 256  # several times the kept kernels
_INDEX_BLOCK = 256  # fits whose indices are tested side by side

# For each kernel: the most lanes that were all right, and who last passed its check.
_verdicts: dict[Hashable, tuple[int, Hashable]] = {}
_repeatable: deque[str] = deque(maxlen=_KEPT_VERDICTS)  # keys of programs that traced alike twice


def require_repeatable(program: Program, retrace: Callable[[], Program]) -> None:
    """Refuse a program into which numbers drawn from `np.random` were frozen."""
    if program.cache_key in _repeatable:
        return
    again = retrace()
    if again.cache_key != program.cache_key and again.portable_digest != program.portable_digest:
        raise UntraceableError("it is another function each time that it is traced")
    _repeatable.append(program.cache_key)


def kernel_agrees(engine: CompiledEngine, problem: Problem, call: Hashable) -> bool:
    """Whether the engine gives the values of direct calls of `problem.fun`.

    If only `vmap` is at fault, the engine is left without it. A function is checked once in each
    public `call`, however many of its fits then get an engine of their own. If a direct call of it
    may compile, it is checked once for all, unless new data take an index out of range.
    """
    program, fun = engine.program, problem.call.reader.fun
    key = engine.key(), lowering_settings()
    # A loop or a branch outside any `jit` is compiled anew by each direct call.
    compiles = any(eqn.primitive.name in ("scan", "while", "cond") for eqn in program.jaxpr.eqns)
    compiles |= find_jitted(fun) is not None
    witness = find_code(fun), problem.call.jax_params, None if compiles else call
    is_batch = problem.per_fit is not None
    suspects = _find_bad_indices(problem, program, engine.runner) if compiles or is_batch else []
    near, has_passed = near_probes(problem, suspects), False
    if verdict := _verdicts.get(key):
        engine.blocks.narrow(verdict[0])
        far, run = [far_probe(problem, fit) for fit, _ in near], partial(_run, engine, problem)
        has_passed = verdict[1] == witness and not suspects
        has_passed = has_passed or _agrees_at(Reference(problem, program), far, run)
    if not has_passed and not _agrees_in_every_lane(engine, problem, near):
        return False
    if len(_verdicts) > _KEPT_VERDICTS:
        _verdicts.clear()
    _verdicts[key] = engine.blocks.lanes, witness
    return True


def callbacks_agree(engine: CallbackEngine, problem: Problem, program: Program) -> bool:
    """The same for a program with a callback, whose engine is compiled anew in every call."""
    suspects = _find_bad_indices(problem, program, engine.runner) if problem.per_fit else []
    return agrees(problem, program, near_probes(problem, suspects), partial(_run, engine, problem))


def _find_bad_indices(problem: Problem, program: Program, runner: Runner) -> list[int]:
    """The first fit, if there is one, that has an index out of range at its origin."""
    if not find_indexing(program):
        return []

    def in_range(origin: jax.Array, data: tuple[Any, ...]) -> jax.Array:
        def of_fit(fit: jax.Array) -> jax.Array:
            return indices_in_range(program, origin[fit], program.data_of(fit, data))

        return jax.lax.map(of_fit, np.arange(len(origin)), batch_size=_INDEX_BLOCK)

    with runner.session():
        inputs = runner.put_locally((problem.origin, program.data))
        types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
        key = "indices", program.digest, program.per_fit, types, runner.local
        kernel = cached_kernel(key, lambda: jax.jit(in_range).lower(*inputs).compile())
        is_bad = ~np.asarray(kernel(*inputs)) & np.isfinite(problem.origin).all(axis=1)
    return list(np.flatnonzero(is_bad)[:1].tolist())


def _agrees_in_every_lane(engine: CompiledEngine, problem: Problem, near: list[Probe]) -> bool:
    """The direct calls are made while the kernel compiles. It is run on more than one block."""
    compiling = engine.runner.in_background(partial(_compile, engine))

    def run(probes: list[Probe]) -> Array:
        compiling.result()
        return _run(engine, problem, probes, engine.blocks.width // engine.blocks.loops + 1)

    has_passed = agrees(problem, engine.program, near, run)
    if not has_passed and engine.blocks.lanes > 1:
        engine.blocks.narrow(1)
        has_passed = agrees(problem, engine.program, near, run)
    return has_passed


def _compile(engine: CompiledEngine) -> None:
    """The direct calls take longer than one kernel, so there is time for that of the terms."""
    engine.compile()
    is_large = engine.problem.origin.shape[1] >= MIN_PARAMETERS
    if engine.runner.threads > 1 and is_large and has_terms(engine):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a method may not want the terms
            terms_engine(engine).compile()


def _run(engine: Engine, problem: Problem, probes: list[Probe], count: int = 0) -> Array:
    """The engine's flat values at the probes, which are repeated to make at least `count`."""
    rows = np.arange(max(count, len(probes))) % len(probes)
    fits, table = (np.array(column) for column in zip(*probes))
    zero = np.zeros_like(problem.origin)
    points = Points.along(zero, table, fits[rows], rows, np.ones(len(rows)))
    return np.concatenate([values for _, values in engine.run(points)]).reshape(len(rows), -1)
