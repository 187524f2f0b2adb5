"""Where array code runs for many fits: on the host with NumPy, or in compiled blocks.

Both take the same `Task`, give the same results to rounding, and pay from the same budget. The host
serves any function and compiles nothing. The blocks take seconds to compile, and then keep all the
work that grows with the number of fits on the device.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.sparsity.pattern import Colouring
from jaxcov._derivatives.sparsity.terms import NoStructure, find_slack
from jaxcov._evaluation.checkpoint import digest
from jaxcov._evaluation.engines import FULL_DEVICE_BYTES, CompiledEngine, floor_power_of_two
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import device_budget, host_budget
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.runner import Blocks, cached_kernel
from jaxcov._evaluation.summands import MIN_PARAMETERS, summands
from jaxcov._linalg.arrays import BLOCK_NUMBERS, EPS, SINGLE_EPS, Stream, irregular
from jaxcov._plain.inversion import MAX_SMALL_SIZE
from jaxcov._plain.objective import Array, Edges, Objective, Pattern, Reduction
from jaxcov._problem.trees import is_key

# From the user's traced function, its data and its domain, to an `Objective` in JAX.

_CACHE_BYTES = 2**18  # of the largest intermediate on a CPU, which then stays in the cache
_MIN_CPU_LANES = 64  # with fewer points, the loops within one vectorise better without vmap
_MIN_PRODUCT_LANES = 4  # unless they can share a pass over a matrix


@dataclass(frozen=True)
class Model:
    """What a compiled program needs to know of the function. It holds no data, so it can be kept.

    Attributes:
        program: The function, or its terms or residuals, of the free parameters and its data.
        scale: The factor that makes its values those of minus a log-likelihood.
        lanes: The most points to evaluate side by side, over all the fits of a block.
    """

    program: Program
    scale: float
    lanes: int

    @classmethod
    def of(cls, program: Program, scale: float, platform: str) -> "Model":
        room = _CACHE_BYTES if platform == "cpu" else FULL_DEVICE_BYTES
        lanes = room // max(program.intermediate_bytes)
        least = _MIN_PRODUCT_LANES if program.matrix_product_bytes else _MIN_CPU_LANES
        if program.has_callback or lanes < (least if platform == "cpu" else 1):
            lanes = 1
        return cls(replace(program, data=()), scale, lanes)

    @property
    def key(self) -> Hashable:
        """Equal for models that can share a compiled program."""
        own = self.program
        return own.digest, own.constants, own.per_fit, own.shape, self.scale, self.lanes

    def split_into_terms(self, size: int) -> "Model | None":
        """The same function as its terms, unless it is no sum or has too few parameters to gain."""
        if size < MIN_PARAMETERS or (terms := summands(self.program, size)).shape == (1,):
            return None
        return replace(self, program=terms)

    def objective(
        self,
        origin: Array,
        data: tuple[Any, ...],
        edges: Edges | None,
        pattern: Pattern | None,
        per_fit: tuple[bool, ...] | None = None,
    ) -> Objective:
        """For the fits at `origin` `(F, n)`. The `data` that are `per_fit` have a leading axis.

        The function is traced once, however many stages of the work evaluate it. It is never
        called outside the domain or with a NaN, not even for a value that is not used.
        """
        axes = tuple(0 if flag else None for flag in per_fit or (False,) * len(data))
        is_single = self.program.single_precision or origin.dtype != np.float64
        safe = jnp.where(jnp.isfinite(origin), origin, 0)
        safe = safe if edges is None else jnp.clip(safe, edges.lower, edges.upper)

        def of_one_fit(x: Array, own: tuple[Any, ...]) -> Array:
            return self.scale * self.program(x, own).reshape(-1)

        @jax.jit
        def of_one_point(x: Array) -> Array:
            if len(x) > 1:
                return jax.vmap(of_one_fit, (0, axes))(x, data)
            # XLA makes better loops without a batch axis of one.
            own = tuple(d if axis is None else d[0] for d, axis in zip(data, axes))
            return of_one_fit(x[0], own)[None]

        def call(points: Array, reduce: Reduction) -> Array:
            def at(x: Array) -> Array:
                inside = jnp.isfinite(x).all(axis=1) & (edges is None or edges.contains(x))
                outputs = of_one_point(jnp.where(inside[:, None], x, safe))
                outputs = reduce(jnp.where(inside[:, None], outputs, np.nan))
                return jnp.where(jnp.isfinite(outputs), outputs, np.nan)

            return _map_in_groups(at, points, max(self.lanes // len(origin), 1))

        return Objective(
            call,
            origin,
            edges,
            eps=SINGLE_EPS if is_single else EPS,
            group=max(self.lanes, _CACHE_BYTES // (origin.shape[1] + math.prod(self.program.shape)))
            // len(origin),
            pattern=pattern,
            of_one_point=of_one_point,
            has_solver=has_solver(self.program),
        )


def has_solver(program: Program | None) -> bool:
    """Whether the function has a loop that runs until some condition is met."""
    return program is not None and program.uses("while")


def _map_in_groups(function: Reduction, points: Array, group: int) -> Array:
    """`function` of each of the points, for at most `group` of them side by side."""
    if group == 1:
        return jax.lax.map(function, points)
    n_groups = -(-len(points) // group)
    if n_groups == 1:
        return jax.vmap(function)(points)
    # Equal groups, since a shorter last one would be another copy of the function.
    width = -(-len(points) // n_groups)
    padded = jnp.pad(points, ((0, n_groups * width - len(points)), (0, 0), (0, 0)), "edge")
    values = jax.lax.map(jax.vmap(function), padded.reshape(n_groups, width, *points.shape[1:]))
    return values.reshape(n_groups * width, *values.shape[2:])[: len(points)]


# The pattern of which terms depend on which parameters, found by moving each parameter alone.
#
# That is n evaluations in compiled calls, which is little beside the dense inverse that follows. A
# dependence that is missed makes no result wrong, since the matrix then fails its confirmation.

_START = 2.0**-10  # of a parameter's size; a b at (0, 0) changes with neither alone
_MOVE = 2.0**-4  # the same, and long enough to show in float32
_MAX_FLAGS = 2**24  # of terms that changed, fetched from the device at once


def find_pattern(
    model: Model,
    origin: Array,
    data: tuple[Any, ...],
    limits: Edges | None,
    is_example: bool = False,
) -> tuple[Pattern | None, int]:
    """The pattern of the model's terms, or None if it would save nothing; and the calls it took.

    An example stands for other data too. So a term that depends on no parameter, as under a weight
    of zero, is tried again with ones in place of the data's zeros.
    """
    from scipy.sparse import csc_array

    size, (n_terms,) = len(origin), model.program.shape
    term, parameter, n_evals = _find_entries(model, origin, data, limits)
    if is_example and (is_idle := np.bincount(term, minlength=n_terms) == 0).any():
        filled = tuple(map(_fill_zeros, data))
        more_terms, more_parameters, calls = _find_entries(model, origin, filled, limits)
        is_new, n_evals = is_idle[more_terms], n_evals + calls
        term = np.concatenate([term, more_terms[is_new]])
        parameter = np.concatenate([parameter, more_parameters[is_new]])
    if not term.size:
        return None, n_evals
    try:
        flags = np.ones(len(term), dtype=bool), (term, parameter)
        colouring = Colouring(csc_array(flags, shape=(n_terms, size)))
    except NoStructure:
        return None, n_evals
    owner = np.full((colouring.count, n_terms), size, np.int32)
    owner[colouring.colour[colouring.parameter], colouring.term] = colouring.parameter
    return Pattern(colouring.colour.astype(np.int32), owner, colouring.count), n_evals


def _fill_zeros(leaf: Any) -> Any:
    """Whole numbers are left alone, since they may be indices."""
    dtype = jax.typeof(leaf).dtype
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.bool_)):
        return leaf
    return np.where(np.asarray(leaf) == 0, 1, np.asarray(leaf)).astype(dtype)


def _find_entries(
    model: Model, origin: Array, data: tuple[Any, ...], limits: Edges | None
) -> tuple[Array, Array, int]:
    """The (term, parameter) entries, of which there are none if the terms are not finite."""
    size, (n_terms,) = len(origin), model.program.shape
    lengths = np.maximum(np.abs(origin), 1) * irregular(size, Stream.PATTERN_MOVES)
    if limits is not None:
        above, below = limits.upper - origin, origin - limits.lower
        lengths = np.where(above > below, 1, -1) * np.fmin(np.abs(lengths), np.fmax(above, below))
    width = min(max(_MAX_FLAGS // n_terms, 1), size)

    def probe(start: Any, moves: Any, first: Any, data: Any, limits: Any) -> Any:
        """Move `width` parameters from the `first`, and last of all none, twice."""
        moved = jnp.append(first + np.arange(width), np.array([-1, -1]))[:, None] == np.arange(size)
        objective = model.objective(start[None], data, limits, None)
        values = objective.evaluate(jnp.where(moved, moves, 0)[:, None])[0][:, 0]
        eps = SINGLE_EPS if model.program.single_precision else EPS
        slack = find_slack(values[-1], jnp.abs(values[-2] - values[-1]).max(), eps)
        return ~(jnp.abs(values[:-2] - values[-1]) <= slack), jnp.isfinite(values[-1]).all()

    compiled = cached_kernel((model.key, size, "pattern"), lambda: jax.jit(probe))
    n_evals = 0
    for start in (origin + _START * lengths, origin):
        inputs = start.astype(origin.dtype), (_MOVE * lengths).astype(origin.dtype)
        entries = []
        for first in range(0, size, width):
            changed, is_finite = compiled(*inputs, first, data, limits)
            entries.append(np.flatnonzero(np.asarray(changed)[: size - first]) + first * n_terms)
            n_evals += width + 2
        if is_finite:
            parameter, term = np.divmod(np.concatenate(entries), n_terms)
            return term, parameter, n_evals
    return np.empty(0, int), np.empty(0, int), n_evals


# Tasks, and the two places that run them.

_MAX_CPU_FITS = 256  # in a block; by then the cost of a call is spread thinly enough
_CPU_BLOCK_BYTES = 2**25  # of a block's own arrays; with more, they are always far from the core
_DEVICE_BLOCK_FITS = 2**15  # fill an accelerator; with more, the last few fits of a round cost more
_SPARE_COLOURS = 3  # beyond those of the patterns seen; a fit that needs more is not certified
_PROGRESS_STEP = 0.01  # of the fits; a charge to the budget takes time in proportion to them all


class Footprint(NamedTuple):
    """What a task holds at its peak for each fit, apart from the evaluation of a group of points.

    Attributes:
        matrices: Arrays of n by n.
        points: For each colour, the points that are held at once, with their terms.
        evaluations: Copies of the function's own arrays, as for derivatives.
    """

    matrices: int
    points: int
    evaluations: int


class Task(NamedTuple):
    """A computation for some fits.

    Attributes:
        key: Equal for tasks that compute the same thing. Its `repr` names them in a checkpoint.
        run: From an objective and a tree of arrays with a row for each fit, to another such tree
            and the counts of evaluations.
        footprint: From which the blocks are sized.
        uses_terms: Whether it gains from a pattern of terms: one that all fits "share", or "any".
        max_cpu_fits: Of a block on a CPU. A light task needs more to repay a call.
    """

    key: Hashable
    run: Callable[[Objective, Any], tuple[Any, Any]]
    footprint: Footprint
    uses_terms: str = ""
    max_cpu_fits: int = _MAX_CPU_FITS


class Where(NamedTuple):
    """The fits of a task, each with its point."""

    fits: Array
    origins: Array

    def take(self, rows: Array | slice) -> "Where":
        return jax.tree.map(itemgetter(rows), self)


Results = Iterator[tuple[slice, Any]]  # successive runs of the fits, each with its tree of arrays


def gather(results: Results) -> Any:
    """The trees of all runs as one."""
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *(found for _, found in results))


class Host:
    """Runs a task in NumPy, with values from the evaluator."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem

    def run(self, task: Task, at: Where, rows: Any) -> Results:
        size, footprint = at.origins.shape[1], task.footprint
        outputs = int(np.prod(self.evaluator.engine.shape))
        numbers = (footprint.matrices + footprint.points) * size**2 + size * (size + 1) * outputs
        width = max(min(BLOCK_NUMBERS, host_budget(self.problem) // 8) // numbers, 1)
        for start in range(0, len(at.fits), width):
            part = slice(start, min(start + width, len(at.fits)))
            own = jax.tree.map(itemgetter(part), rows)
            yield part, task.run(self.objective(at.take(part)), own)[0]

    def objective(self, at: Where) -> Objective:
        engine, (fits, origins) = self.evaluator.engine, at
        outputs = int(np.prod(engine.shape))
        group = max(BLOCK_NUMBERS // (len(fits) * max(outputs, origins.shape[1])), 1)

        def evaluate(points: Array) -> Array:
            """A fit that has no calls left for its points gets NaN."""
            values = np.full((*points.shape[:2], outputs), np.nan)
            if (is_wanted := np.isfinite(points).all(axis=2)).any():
                found = self.evaluator.at_or_nan(points[is_wanted], fits[np.nonzero(is_wanted)[1]])
                values[is_wanted] = found.reshape(-1, outputs)
            return values

        def call(points: Array, reduce: Reduction) -> Array:
            pieces = (points[start : start + group] for start in range(0, len(points), group))
            return np.concatenate([reduce(evaluate(own)) for own in pieces])

        edges = Edges.of(self.problem.domain.of_fits(fits), np.float64)
        eps = SINGLE_EPS if engine.single_precision else EPS
        return Objective(call, origins, edges, eps, group, has_solver=has_solver(engine.program))


class Terms(NamedTuple):
    """A batch's function as the terms of its sum, with the pattern of the first fit.

    If the last fit has that pattern too, it `is_shared`, and a fit with another is not certified.
    Otherwise each fit's own is found, and padded to `n_colours`.
    """

    model: Model
    pattern: Pattern
    is_shared: bool
    n_colours: int


class Device:
    """Runs a task in compiled blocks, for a function that was traced in float64."""

    def __init__(self, evaluator: Evaluator, usable: Array) -> None:
        engine, problem = evaluator.engine, evaluator.problem
        assert isinstance(engine, CompiledEngine)
        self.evaluator, self.problem, self.runner = evaluator, problem, engine.runner
        self.model = Model.of(engine.program, problem.scale, self.runner.platform)
        self._ends, self._data = np.unique(usable[[0, -1]]), engine.program.data
        self._own = [
            None if not flag else leaf if is_key(leaf) else np.asarray(leaf)
            for leaf, flag in zip(engine.program.data, engine.program.per_fit)
        ]
        self._common = tuple(d if own is None else None for d, own in zip(engine.data, self._own))
        self._blocks: dict[Hashable, Blocks] = {}

    def can_trace(self, task: Task, at: Where, rows: Any) -> bool:
        """False if the task needs a derivative that JAX does not have for this function."""
        blocks, inputs = self.plan(task, at, rows)
        try:
            blocks.compile(inputs)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True

    def width(self, task: Task) -> int:
        """The fits in a block on each device: a power of two, or zero if even one is too large."""
        return self._choose_sizes(task)[0]

    def run(self, task: Task, at: Where, rows: Any) -> Results:
        """As `Host.run`. The results of a checkpoint are read from it, and new ones written."""
        budget, journal = self.evaluator.budget, self.evaluator.budget.session.checkpoint
        fits = at.fits
        counts, n_charged = np.zeros(len(fits), np.int64), 0
        results = self._compute if journal is None else self._compute_or_replay
        for part, (found, counts[part]) in results(task, at, rows):
            if part.stop - n_charged >= _PROGRESS_STEP * len(fits) or part.stop == len(fits):
                budget.charge(counts[n_charged : part.stop], fits[n_charged : part.stop])
                n_charged = part.stop
            yield part, found

    def plan(self, task: Task, at: Where, rows: Any) -> tuple[Blocks, Any]:
        """The blocks of a task, and what gives their inputs."""
        terms, domain = self._terms_for(task), self.problem.domain
        pattern = terms.pattern if terms and terms.is_shared else None
        edges = Edges.of(domain, np.float64)
        # The bounds always go by row, so that the same program serves a fit and its profile.
        others = edges and edges._replace(lower=None, upper=None)
        shared = self._common, *self.runner.put((others, pattern and pattern._replace(count=None)))
        if (name := (task.key, edges is None)) not in self._blocks:
            (width, lanes), count = self._choose_sizes(task), pattern and pattern.count
            model = replace(terms.model if terms else self.model, lanes=lanes)
            function = partial(_run_block, task.run, model, count, width)
            key = task.key, model.key, count, width
            self._blocks[name] = Blocks(self.runner, key, function, width, is_long=True)

        def inputs(chosen: Array) -> tuple[Any, Any]:
            (fits, origins), bounds = at.take(chosen), None
            if edges is not None:
                own = domain.of_fits(fits)
                lower, upper, _ = np.broadcast_arrays(own.lower, own.upper, origins)
                bounds = lower, upper
            data = tuple(None if leaf is None else leaf[fits] for leaf in self._own)
            patterns = self._stack_patterns(terms, fits, origins) if terms and not pattern else None
            return (origins, data, bounds, patterns, jax.tree.map(itemgetter(chosen), rows)), shared

        return self._blocks[name], inputs

    def _compute(self, task: Task, at: Where, rows: Any) -> Results:
        blocks, inputs = self.plan(task, at, rows)
        terms = self._terms_for(task)
        if terms and not terms.is_shared:  # patterns are found as it goes
            self.evaluator.budget.charge(at.origins.shape[1] + 1, at.fits)
        return blocks.run(inputs, len(at.fits))

    def _compute_or_replay(self, task: Task, at: Where, rows: Any) -> Results:
        """A record holds some fits of one round, so the width of the blocks does not matter."""
        journal, fits = self.evaluator.budget.session.checkpoint, at.fits
        assert journal is not None
        blocks, inputs = self.plan(task, at, rows)
        leaves, structure = jax.tree.flatten(blocks.compile(inputs).out_info)
        name = repr((task.key, self.problem.scale, [leaf.shape[1:] for leaf in leaves]))
        key = digest([np.frombuffer(name.encode(), np.uint8), *jax.tree.leaves((at, rows))])
        ends = np.cumsum([np.prod(leaf.shape[1:], dtype=int) for leaf in leaves])
        table = np.empty((len(fits), ends[-1]))
        if done := len(fits) - len(journal.replay(key, table)):
            columns = zip(np.split(table[:done], ends[:-1], axis=1), leaves)
            stored = [c.reshape(done, *leaf.shape[1:]).astype(leaf.dtype) for c, leaf in columns]
            yield slice(0, done), jax.tree.unflatten(structure, stored)
        if done < len(fits):
            rest = jax.tree.map(itemgetter(slice(done, None)), (at, rows))
            for part, found in self._compute(task, *rest):
                places = done + np.arange(part.start, part.stop)
                flat = [leaf.reshape(len(places), -1) for leaf in jax.tree.leaves(found)]
                journal.record(key, places, np.hstack(flat, dtype=float))
                yield slice(done + part.start, done + part.stop), found

    def _choose_sizes(self, task: Task) -> tuple[int, int]:
        """The fits in a block, and the points of them all that are evaluated side by side.

        Half of the memory is for each. A CPU's blocks stay near its cache, and an accelerator's are
        as large as the batch, up to what fills it.
        """
        terms, footprint = self._terms_for(task), task.footprint
        n_fits, size = self.problem.origin.shape
        model, n_colours, n_terms = self.model, size, 2
        if terms is not None:
            model, n_colours, n_terms = terms.model, terms.n_colours, terms.model.program.shape[0]
        evaluation = sum(model.program.intermediate_bytes)
        own = 8 * (footprint.matrices * size**2 + footprint.points * n_colours * (n_terms + size))
        own += footprint.evaluations * evaluation
        own += sum(leaf.nbytes // n_fits for leaf in self._own if leaf is not None)
        budget = device_budget(self.runner.memory, self.runner.max_memory)
        if self.runner.platform == "cpu":
            # Our threads must not run batches of LAPACK calls side by side: see `factorise`.
            useful = min(task.max_cpu_fits if size <= MAX_SMALL_SIZE else 1, model.lanes)
            useful = min(useful, max(_CPU_BLOCK_BYTES // own, 1))
        else:
            n_devices = len(self.runner.devices)
            useful = min(_DEVICE_BLOCK_FITS, -(-2 * n_fits // n_devices) - 1)
        if own + evaluation > budget:
            return 0, 0
        width = floor_power_of_two(min(useful, budget / (own + evaluation)))
        lanes = int(min(model.lanes, (budget - width * own) // evaluation))
        is_one_point = self.runner.platform == "cpu" and width >= _MAX_CPU_FITS // 4
        return width, width if is_one_point else max(lanes, width)

    def _terms_for(self, task: Task) -> Terms | None:
        terms = self.terms if task.uses_terms else None
        return terms if terms and (terms.is_shared or task.uses_terms == "any") else None

    @cached_property
    def terms(self) -> Terms | None:
        """None unless the terms of the first fit have a pattern that saves work."""
        origin, budget = self.problem.origin, self.evaluator.budget
        can_pay = budget.cap > 8 * origin.shape[1]  # for two searches, each made up to twice
        model = self.problem.scalar and can_pay and self.model.split_into_terms(origin.shape[1])
        if not model:
            return None

        def find(fit: int) -> Pattern | None:
            pattern, calls = self._find_pattern(model, fit, origin[fit], is_example=True)
            budget.charge(calls, fit)
            return pattern

        if (first := find(self._ends[0])) is None:
            return None
        last = find(self._ends[1]) if len(self._ends) > 1 else first
        if last is not None and np.array_equal(first.owner, last.owner):
            return Terms(model, first, True, first.count)
        return Terms(model, first, False, max(first.count, (last or first).count) + _SPARE_COLOURS)

    def _find_pattern(
        self, model: Model, fit: int, origin: Array, is_example: bool = False
    ) -> tuple[Pattern | None, int]:
        data = tuple(d if own is None else own[fit] for d, own in zip(self._data, self._own))
        edges = Edges.of(self.problem.domain.of_fits(fit), np.float64)
        with self.runner.session():
            return find_pattern(model, origin, self.runner.put_locally(data), edges, is_example)

    def _stack_patterns(self, terms: Terms, fits: Array, origins: Array) -> Pattern:
        """Each fit's own pattern, padded alike. One that has none gets another's, and so fails."""
        shape, found = (len(fits), terms.n_colours, *terms.model.program.shape), {}
        owner = np.full(shape, origins.shape[1], np.int32)
        colour, count = np.empty(origins.shape, np.int32), np.empty(len(fits), np.int32)
        for row, fit in enumerate(fits.tolist()):
            if fit not in found:
                own = self._find_pattern(terms.model, fit, origins[row])[0]
                found[fit] = terms.pattern if own is None or own.count > terms.n_colours else own
            colour[row], owner[row, : found[fit].count], count[row] = found[fit]
        return Pattern(colour, owner, count)


def _run_block(
    run: Any, model: Model, n_colours: int | None, width: int, rows: Any, count: Any, shared: Any
) -> Any:
    """A task's `run` as a function of one block. The model's lanes are for a block of `width`."""
    (origins, own, bounds, patterns, given), (common, edges, pattern) = rows, shared
    data = tuple(other if leaf is None else leaf for leaf, other in zip(own, common))
    if bounds is not None:
        edges = edges._replace(lower=bounds[0], upper=bounds[1])
    pattern = patterns or (pattern and pattern._replace(count=n_colours))
    model = replace(model, lanes=model.lanes * len(origins) // width)
    return run(model.objective(origins, data, edges, pattern, model.program.per_fit), given)
