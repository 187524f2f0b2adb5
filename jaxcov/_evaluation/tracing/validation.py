"""Checks that a faster route computes what the user's own call of the function does."""

import contextlib
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.engines.calls import Caller, is_domain_error
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine, Points
from jaxcov._evaluation.engines.runner import (
    Placement,
    cached_kernel,
    lowering_settings,
    without_mesh,
)
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, has_terms, terms_engine
from jaxcov._evaluation.tracing.caches import abandon_traces
from jaxcov._evaluation.tracing.trace import (
    UntraceableError,
    copy_constants,
    find_indexing,
    indices_in_range,
    record,
    widen,
    with_checks_as_nan,
    with_full_precision,
)
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array, Stream, irregular
from jaxcov._problem.problem import Problem
from jaxcov._problem.reader import ByKeyword, find_jitted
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
    return [
        _probe_beside(problem, fit, _NEAR) for fit in sorted({usable[0], usable[-1], *suspects})
    ]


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


def explain_differences(
    problem: Problem, program: Program, probes: list[Probe], run: Run
) -> float | None:
    """The relative difference from direct calls that rounding explains, or None if it is larger.

    `probes` lie near the origin. Others are added further off, unless the function has a callback,
    which may object to a point that no method would visit.

    A direct call may run jitted code that JAX cached before a change to its settings. So after a
    mismatch the calls are made again, apart from anything cached for another program.
    """
    far = [] if program.has_callback else [far_probe(problem, fit) for fit, _ in probes]
    for cache_key in (None, program.cache_key):
        check = Check(problem, program, probes + far, cache_key)
        if not np.isfinite(check.values[0]).all():  # it lies outside the domain
            check.add([_probe_beside(problem, probes[0].fit, step) for step in (_NEAREST, 0.0)])
        if (rounding := check.explain(run(check.probes))) is not None:
            return rounding
    return None


class Check:
    """The values of direct calls at a few probes, and how a program's differ from them.

    Attributes:
        values: For each of `probes`, the flat value of the direct call.
    """

    def __init__(
        self, problem: Problem, program: Program, probes: list[Probe], cache_key: str | None = None
    ) -> None:
        if program.has_callback and program.x64:
            problem = replace(problem, fun=partial(_call_with_wide_callbacks, problem.fun))
        self._problem, self._program = problem, program
        # NumPy would take a JAX sparse matrix for a sequence, and read it element by element.
        jax_input = problem.call.jax_params or program.has_sparse_matrix
        jax_input |= program.has_callback and not program.x64  # its result may be typed like x
        self._make_reference = partial(Reference, problem, program.x64, jax_input, cache_key)
        self._reference = self._make_reference()
        self.probes: list[Probe] = []
        self.values = np.empty((0, int(np.prod(program.shape))))
        self.add(probes)

    def add(self, probes: list[Probe]) -> None:
        self.probes += probes
        self.values = np.vstack([self.values, self._call(self._reference, probes)])

    def difference(self, found: Array) -> float:
        """The largest relative difference of `found`, whose rows go round and round the probes."""
        return _relative_difference(found, np.resize(self.values, found.shape), 0.0)

    def explain(self, found: Array) -> float | None:
        """The relative difference that rounding explains, or None if that of `found` is larger.

        Compiled code differs as much as a change in the last bits of x does. The user's own call
        may also work on narrow data where we have widened it, or round such data in another way.
        That can shift all the values of a fit by much, as in the `gammaln` of large counts.
        """
        program = self._program
        is_narrow = not program.x64 or program.has_narrow_arithmetic or program.widens_integers
        usual = _SINGLE_ROUNDING if is_narrow else _ROUNDING
        if (difference := self.difference(found)) <= usual:
            return usual
        own, exact, allowance = (np.resize(a, found.shape) for a in (self.values, *self._exact))
        exact = self._shift(exact, found) if is_narrow else exact
        if _relative_difference(found, exact, allowance) > usual:
            return None
        if _relative_difference(found, self._shift(own, found), allowance) > _SINGLE_ROUNDING:
            return None
        return min(_NUDGE_MARGIN * difference, _SINGLE_ROUNDING)

    def _shift(self, expected: Array, found: Array) -> Array:
        """`expected`, moved to agree with `found` at one probe of each fit that has several."""
        fits = np.resize([fit for fit, _ in self.probes], len(found))
        gaps, shifted = found - expected, expected.copy()
        for fit in set(fits):
            own = gaps[: len(self.probes)][fits[: len(self.probes)] == fit]
            is_known = np.isfinite(own).all(axis=1)
            if is_known.sum() > 1:
                shifted[fits == fit] += own[is_known][0]
        return shifted

    @cached_property
    def _exact(self) -> tuple[Array, Array]:
        """Direct values from data in the working precision, and how far rounding moves them."""
        problem, reference = self._problem, self._make_reference(widened=True)

        def evaluate(factor: Array | float) -> Array:
            moved = [_within_domain(problem, fit, x * factor) for fit, x in self.probes]
            return self._call(reference, moved)

        exact, eps = evaluate(1.0), EPS if self._program.x64 else SINGLE_EPS
        nudges = 1 + _NUDGE * eps * irregular((_NUDGES, problem.origin.shape[1]), Stream.THIRD)
        change = np.fmax.reduce([np.abs(evaluate(nudge) - exact) for nudge in nudges])
        return exact, _NUDGE_MARGIN * np.nan_to_num(change, posinf=0)

    def _call(self, reference: "Reference", probes: list[Probe]) -> Array:
        # As in the program, a float32 product must keep all its bits.
        is_narrow = self._program.has_narrow_arithmetic and jax.default_backend() != "cpu"
        with jax.default_matmul_precision("highest") if is_narrow else contextlib.nullcontext():
            return np.array([np.broadcast_to(reference(p), self.values.shape[1]) for p in probes])


def _relative_difference(found: Array, expected: Array, allowance: Array | float) -> float:
    """The largest beyond `allowance`. It is infinite where just one of the two is finite."""
    size = np.maximum(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), _MIN_SIZE)
    excess = np.nan_to_num((np.abs(found - expected) - allowance) / size, nan=np.inf)
    return float(excess[np.isfinite(found) | np.isfinite(expected)].max(initial=0))


class _Form(NamedTuple):
    """How a direct call is made: with a JAX array for x, and with each argument converted so."""

    jax_input: bool
    convert: Callable[[Any], Any]


class Reference:
    """Direct calls of the function, with the arrays that the user gave.

    Args:
        problem: The function and its arguments.
        x64: Whether JAX works in float64 during the calls.
        jax_input: Whether to begin with the parameters as a JAX array, and not as NumPy's.
        cache_key: If given, JAX shares compiled code only with calls that have it.
        widened: Whether single-precision arguments are first made double.
    """

    def __init__(
        self,
        problem: Problem,
        x64: bool,
        jax_input: bool,
        cache_key: str | None = None,
        widened: bool = False,
    ) -> None:
        self._problem, self._widened = problem, widened and x64
        self._caller = Caller(problem.fun, x64=x64, cache_key=cache_key)
        # Code written for `jit` may work on JAX arrays alone, as when it indexes data in a loop.
        self._forms = [
            _Form(jax_input, _view_of),
            _Form(not jax_input, _view_of),
            _Form(True, _array_in_jax),
            _Form(True, _number_in_jax),
        ]

    def __call__(self, probe: Probe) -> Array | float:
        """The flat value, NaN outside the domain. Any other error is the user's to see."""
        messages = []
        for form in self._forms:
            try:
                with self._caller.session(), jax.debug_nans(False), jax.debug_infs(False):
                    value = np.asarray(self._call(probe, form), np.float64).ravel()
            except Exception as error:
                abandon_traces(error)
                if is_domain_error(error):
                    return np.nan
                if not isinstance(error, TypeError | AttributeError):
                    raise
                messages.append(str(error))
            else:
                self._forms = [form]
                return value
        raise TypeError(messages[0])

    def _call(self, probe: Probe, form: _Form) -> Any:
        args = self._problem.args_of(probe.fit)
        args = map_leaves(form.convert, map_leaves(widen, args) if self._widened else args)
        return replace(self._caller, jax_input=form.jax_input).raw(probe.x, args)


def _call_with_wide_callbacks(fun: Callable[..., Any], *inputs: Any) -> Any:
    """`fun(*inputs)`, with JAX's part of the work recorded first, so that callbacks get 64 bits."""
    closed, _, error = record(lambda: fun(*inputs), (), cache_key=object())
    jaxpr = with_full_precision(with_checks_as_nan(closed.jaxpr))
    constants = copy_constants(closed.consts)
    del closed  # a traceback holds this frame, which must not hold the trace
    if error is not None:
        raise error
    return jax.jit(partial(jax.core.eval_jaxpr, jaxpr))(constants)[0]


def _view_of(leaf: object) -> object:
    """A view is new to JAX, which remembers its conversion of an array by identity."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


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


@dataclass(frozen=True)
class _Verdict:
    """What the checks of one kernel have found.

    Attributes:
        block: The widest block whose lanes were all right.
        rounding: The relative difference from direct calls that rounding was shown to explain.
        witness: Who last passed the check, and need not take it again.
    """

    block: int
    rounding: float
    witness: Hashable = None


_verdicts: dict[Hashable, _Verdict] = {}
_repeatable: deque[str] = deque(maxlen=_KEPT_VERDICTS)  # keys of programs that traced alike twice


def require_repeatable(program: Program, retrace: Callable[[], Program]) -> None:
    """Refuse a program into which numbers drawn from `np.random` were frozen."""
    if program.cache_key in _repeatable:
        return
    again = retrace()
    is_same_data = again.constants_digest == program.constants_digest or (
        again.portable_constants_digest == program.portable_constants_digest
    )
    if not is_same_data or again.literals != program.literals:
        raise UntraceableError("it is another function each time that it is traced")
    _repeatable.append(program.cache_key)


def kernel_agrees(engine: CompiledEngine, problem: Problem, call: Hashable) -> bool:
    """Whether the engine gives the values of direct calls of `problem.fun`.

    If only `vmap` is at fault, the engine is left without it. A function is checked once in each
    public `call`, however many of its fits then get an engine of their own. If a direct call of it
    may compile, it is checked once for all, unless new data take an index out of range.
    """
    program, key = engine.program, (engine.key(), lowering_settings())
    verdict = _verdicts.get(key)
    compiles = program.has_bare_control_flow or find_jitted(problem.call.reader.fun) is not None
    witness = (
        _find_code(problem.call.reader.fun),
        problem.call.jax_params,
        None if compiles else call,
    )
    is_batch = problem.per_fit is not None
    suspects = _find_bad_indices(problem, program) if compiles or is_batch else []
    probes = near_probes(problem, suspects)
    if verdict is not None:
        engine.blocks.narrow(verdict.block)
        is_trusted = verdict.witness == witness and not suspects
        if not is_trusted and not _passes_briefly(engine, problem, probes, verdict.rounding):
            verdict = None
    verdict = verdict or _check_thoroughly(engine, problem, probes)
    if verdict is None:
        return False
    if len(_verdicts) > _KEPT_VERDICTS:
        _verdicts.clear()
    _verdicts[key] = replace(verdict, witness=witness)
    return True


def callbacks_agree(engine: Engine, problem: Problem, program: Program) -> bool:
    """The same for a program with a callback, whose engine is compiled anew in every call."""
    suspects = [] if problem.per_fit is None else _find_bad_indices(problem, program)
    probes, run = near_probes(problem, suspects), partial(_run, engine, problem)
    return explain_differences(problem, program, probes, run) is not None


def _find_code(fun: Any) -> Hashable:
    """What runs when `fun` is called, without the data that it may hold."""
    if isinstance(fun, partial):
        return _find_code(fun.func)
    if hasattr(fun, "__wrapped__") or isinstance(fun, ByKeyword):
        return _find_code(fun.fun if isinstance(fun, ByKeyword) else fun.__wrapped__)
    code: Hashable = getattr(fun, "__code__", None) or fun.__class__
    return code


def _find_bad_indices(problem: Problem, program: Program) -> list[int]:
    """The first fit, if there is one, that has an index out of range at its origin."""
    if not find_indexing(program):
        return []

    def in_range(origin: jax.Array, data: tuple[Any, ...]) -> jax.Array:
        def of_fit(fit: jax.Array) -> jax.Array:
            own = tuple(leaf[fit] if flag else leaf for leaf, flag in zip(data, program.per_fit))
            return indices_in_range(program, origin[fit], own)

        return jax.lax.map(of_fit, np.arange(len(origin)), batch_size=_INDEX_BLOCK)

    with jax.enable_x64(program.x64), without_mesh():
        placement = Placement(problem.resources.devices)
        inputs = placement.put_locally((problem.origin, program.data))
        types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
        key = "indices", program.digest, program.per_fit, types, placement.local
        kernel = cached_kernel(key, lambda: jax.jit(in_range).lower(*inputs).compile())
        is_bad = ~np.asarray(kernel(*inputs)) & np.isfinite(problem.origin).all(axis=1)
    return list(np.flatnonzero(is_bad)[:1].tolist())


def _passes_briefly(
    engine: CompiledEngine, problem: Problem, near: list[Probe], rounding: float
) -> bool:
    check = Check(problem, engine.program, [far_probe(problem, fit) for fit, _ in near])
    if not np.isfinite(check.values).all():
        check.add(near)
    is_seen = bool(np.isfinite(check.values).any())
    return is_seen and check.difference(_run(engine, problem, check.probes)) <= rounding


def _check_thoroughly(
    engine: CompiledEngine, problem: Problem, probes: list[Probe]
) -> _Verdict | None:
    """The direct calls are made while the kernel compiles. It is run on more than one block."""
    compiling = engine.runner.in_background(partial(_compile, engine))

    def run(probes: list[Probe]) -> Array:
        compiling.result()
        return _run(engine, problem, probes, engine.blocks.width // engine.blocks.loops + 1)

    rounding = explain_differences(problem, engine.program, probes, run)
    if rounding is None and engine.blocks.lanes > 1:
        engine.blocks.narrow(1)
        rounding = explain_differences(problem, engine.program, probes, run)
    return None if rounding is None else _Verdict(engine.blocks.lanes, rounding)


def _compile(engine: CompiledEngine) -> None:
    """The direct calls take longer than one kernel, so there is time for that of the terms."""
    engine.compile()
    if (
        engine.runner.threads > 1
        and engine.problem.origin.shape[1] >= MIN_PARAMETERS
        and has_terms(engine)
    ):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a method may not want the terms
            terms_engine(engine).compile()


def _run(engine: Engine, problem: Problem, probes: list[Probe], count: int = 0) -> Array:
    """The engine's flat values at the probes, which are repeated to make at least `count`."""
    rows = np.arange(max(count, len(probes))) % len(probes)
    fits, table = (np.array(column) for column in zip(*probes))
    points = Points.along(
        np.zeros_like(problem.origin), table, fits[rows], rows, np.ones(len(rows))
    )
    return np.concatenate([values for _, values in engine.run(points)]).reshape(len(rows), -1)
