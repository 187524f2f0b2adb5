"""Where array code runs for many fits: on the host with NumPy, or in compiled blocks.

Both take the same `Task`, give the same results to rounding, and pay from the same budget. The host
serves any function and compiles nothing. The blocks take seconds to compile, and then keep all the
work that grows with the number of fits on the device.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.checkpoint import digest
from jaxcov._evaluation.engines.compiled import CompiledEngine, floor_power_of_two
from jaxcov._evaluation.engines.runner import Blocks
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import device_budget, host_budget
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import BLOCK_NUMBERS, EPS, SINGLE_EPS, Array
from jaxcov._plain.inversion import MAX_SMALL_SIZE
from jaxcov._plain.model import Model, find_pattern, has_solver
from jaxcov._plain.objective import Edges, Objective, Pattern, Reduction
from jaxcov._problem.layout import is_key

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
    """The fits of a task, which may repeat, each with a point and perhaps with other bounds."""

    fits: Array
    origins: Array
    bounds: tuple[Array, Array] | None = None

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
        numbers = footprint.matrices * size**2 + size * (
            footprint.points * size + (size + 1) * outputs
        )
        width = max(min(BLOCK_NUMBERS, host_budget(self.problem) // 8) // numbers, 1)
        for start in range(0, len(at.fits), width):
            part = slice(start, min(start + width, len(at.fits)))
            yield (
                part,
                task.run(self.objective(at.take(part)), jax.tree.map(itemgetter(part), rows))[0],
            )

    def objective(self, at: Where) -> Objective:
        engine, (fits, origins, bounds) = self.evaluator.engine, at
        outputs = int(np.prod(engine.shape))
        group = max(BLOCK_NUMBERS // (len(fits) * max(outputs, origins.shape[1])), 1)

        def call(points: Array, reduce: Reduction) -> Array:
            pieces = (points[start : start + group] for start in range(0, len(points), group))
            return np.concatenate([reduce(self._evaluate(own, fits, outputs)) for own in pieces])

        domain = self.problem.domain.of_fits(fits)
        if bounds is not None:
            domain = replace(domain, lower=bounds[0], upper=bounds[1])
        edges = Edges.of(domain, np.float64)
        eps = SINGLE_EPS if engine.single_precision else EPS
        return Objective(call, origins, edges, eps, group, has_solver=has_solver(engine.program))

    def _evaluate(self, points: Array, fits: Array, outputs: int) -> Array:
        """A fit that has no calls left for its points gets NaN."""
        values = np.full((*points.shape[:2], outputs), np.nan)
        is_wanted = np.isfinite(points).all(axis=2)
        if is_wanted.any():
            found = self.evaluator.at_or_nan(points[is_wanted], fits[np.nonzero(is_wanted)[1]])
            values[is_wanted] = found.reshape(-1, outputs)
        return values


class Device:
    """Runs a task in compiled blocks, for a function that was traced in float64."""

    def __init__(self, evaluator: Evaluator, usable: Array) -> None:
        engine, problem = evaluator.engine, evaluator.problem
        assert isinstance(engine, CompiledEngine)
        self.evaluator, self.problem, self.runner = evaluator, problem, engine.runner
        self.model = Model.of(engine.program, problem.scale, self.runner.platform)
        self._ends, self._per_fit = usable[[0, -1]], engine.program.per_fit
        self._own = [
            None if not flag else leaf if is_key(leaf) else np.asarray(leaf)
            for leaf, flag in zip(engine.program.data, self._per_fit)
        ]
        self._common = tuple(None if flag else d for d, flag in zip(engine.data, self._per_fit))
        self._edges = Edges.of(problem.domain, np.float64)
        self._patterns: dict[int, Pattern | None] = {}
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
        model, pattern = self._model_for(task)
        domain, edges = self.problem.domain, self._edges
        if at.bounds is not None and edges is None:
            edges = Edges(domain.lower, domain.upper)
        # The bounds always go by row, so that the same program serves a fit and its profile.
        others = edges and edges._replace(lower=None, upper=None)
        shared = self._common, *self.runner.put((others, pattern and pattern._replace(count=None)))
        if (task.key, edges is None) not in self._blocks:
            width, lanes = self._choose_sizes(task)
            own, count = replace(model, lanes=lanes), pattern and pattern.count
            function = _BlockFunction(task.run, own, self._per_fit, count, width)
            key = task.key, own.key, count, width
            self._blocks[task.key, edges is None] = Blocks(
                self.runner, key, function, width, is_long=True
            )

        def inputs(chosen: Array) -> tuple[Any, Any]:
            fits, origins, bounds = at.take(chosen)
            if bounds is None and edges is not None:
                own = domain.of_fits(fits)
                bounds = (
                    np.broadcast_to(own.lower, origins.shape),
                    np.broadcast_to(own.upper, origins.shape),
                )
            data = tuple(None if leaf is None else leaf[fits] for leaf in self._own)
            has_own_patterns = model is not self.model and pattern is None
            patterns = self._stack_patterns(fits, origins) if has_own_patterns else None
            return (origins, data, bounds, patterns, jax.tree.map(itemgetter(chosen), rows)), shared

        return self._blocks[task.key, edges is None], inputs

    def _compute(self, task: Task, at: Where, rows: Any) -> Results:
        blocks, inputs = self.plan(task, at, rows)
        model, pattern = self._model_for(task)
        if model is not self.model and pattern is None:  # each fit's pattern is found as it goes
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
        (model, pattern), footprint = self._model_for(task), task.footprint
        n_fits, size = self.problem.origin.shape
        n_colours, n_terms = size, 2
        if model is not self.model:
            n_colours = self._max_colours if pattern is None else pattern.count
            n_terms = model.program.shape[0]
        evaluation = sum(model.program.intermediate_bytes)
        own = 8 * (footprint.matrices * size**2 + footprint.points * n_colours * (n_terms + size))
        own += footprint.evaluations * evaluation
        own += sum(leaf.nbytes // n_fits for leaf in self._own if leaf is not None)
        budget = device_budget(self.runner.placement.memory, self.runner.max_memory)
        if self.runner.platform == "cpu":
            # Our threads must not run batches of LAPACK calls side by side: see `factorise`.
            useful = min(task.max_cpu_fits if size <= MAX_SMALL_SIZE else 1, model.lanes)
            useful = min(useful, max(_CPU_BLOCK_BYTES // own, 1))
        else:
            useful = min(
                _DEVICE_BLOCK_FITS, -(-2 * n_fits // len(self.runner.placement.devices)) - 1
            )
        width = floor_power_of_two(min(useful, budget / (own + evaluation)))
        if own + evaluation > budget:
            return 0, 0
        lanes = int(min(model.lanes, (budget - width * own) // evaluation))
        is_one_point = self.runner.platform == "cpu" and width >= _MAX_CPU_FITS // 4
        return width, width if is_one_point else max(lanes, width)

    def _model_for(self, task: Task) -> tuple[Model, Pattern | None]:
        """The function or its terms, with their pattern if the fits seem to share one.

        A fit with another pattern than the first and the last is then not certified.
        """
        if not task.uses_terms or self.terms is None:
            return self.model, None
        first, last = map(self._pattern_of, self._ends)
        if first is not None and last is not None and np.array_equal(first.owner, last.owner):
            return self.terms, first
        return (self.terms if task.uses_terms == "any" else self.model), None

    @cached_property
    def terms(self) -> Model | None:
        """The function as its terms, if those of the first fit have a pattern that saves work."""
        return (
            None if self._split is None or self._pattern_of(self._ends[0]) is None else self._split
        )

    @cached_property
    def _split(self) -> Model | None:
        size = self.problem.origin.shape[1]
        can_pay = self.evaluator.budget.cap > 8 * size  # for two searches, each made up to twice
        is_sum = self.problem.scalar and size >= MIN_PARAMETERS and can_pay
        return self.model.split_into_terms(size) if is_sum else None

    @cached_property
    def _max_colours(self) -> int:
        found = filter(None, map(self._pattern_of, self._ends))
        return max(pattern.count for pattern in found) + _SPARE_COLOURS

    def _pattern_of(self, fit: int) -> Pattern | None:
        if fit not in self._patterns:
            self._patterns[fit], calls = self._find_pattern(fit, self.problem.origin[fit], True)
            self.evaluator.budget.charge(calls, np.array([fit]))
        return self._patterns[fit]

    def _find_pattern(
        self, fit: int, origin: Array, is_example: bool
    ) -> tuple[Pattern | None, int]:
        assert self._split is not None
        given = self.evaluator.engine.program.data  # type: ignore[union-attr]
        data = tuple(d if own is None else own[fit] for d, own in zip(given, self._own))
        edges = Edges.of(self.problem.domain.of_fits(fit), np.float64)
        with self.runner.session():
            data = self.runner.placement.put_locally(data)
            return find_pattern(self._split, origin, data, edges, is_example)

    def _stack_patterns(self, fits: Array, origins: Array) -> Pattern:
        """Each fit's own pattern, padded alike. One that has none gets another's, and so fails."""
        first = self._pattern_of(self._ends[0])
        assert first is not None
        size, found = origins.shape[1], {}
        owner = np.full((len(fits), self._max_colours, first.owner.shape[1]), size, np.int32)
        colour, count = np.empty(origins.shape, np.int32), np.empty(len(fits), np.int32)
        for row, fit in enumerate(fits.tolist()):
            if fit not in found:
                own = self._find_pattern(fit, origins[row], False)[0]
                found[fit] = first if own is None or own.count > self._max_colours else own
            colour[row], owner[row, : found[fit].count], count[row] = found[fit]
        return Pattern(colour, owner, count)


@dataclass(frozen=True)
class _BlockFunction:
    """A task as a function of one block. The model's lanes are for a block of `width`."""

    run: Callable[[Objective, Any], tuple[Any, Any]]
    model: Model
    per_fit: tuple[bool, ...]
    n_colours: int | None
    width: int

    def __call__(self, rows: Any, count: Any, shared: Any) -> Any:
        (origins, own, bounds, patterns, given), (common, edges, pattern) = rows, shared
        data = tuple(
            leaf if flag else other for leaf, other, flag in zip(own, common, self.per_fit)
        )
        if bounds is not None:
            edges = edges._replace(lower=bounds[0], upper=bounds[1])
        pattern = patterns or (pattern and pattern._replace(count=self.n_colours))
        model = replace(self.model, lanes=self.model.lanes * len(origins) // self.width)
        return self.run(model.objective(origins, data, edges, pattern, self.per_fit), given)
