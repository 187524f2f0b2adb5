"""The covariances of many fits of one model, each by the cheapest route that can answer for it.

    certify in compiled blocks -> the pipeline, many fits together -> the pipeline, one at a time

The first takes the plain fits of a traced function, if there are enough to repay a compilation.
The last takes the fits that need something of their own: the coordinates of a corner, or a
pattern of terms.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from jaxcov._batch.assembly import Part, assemble_batch
from jaxcov._covariance.diagnosis import explain_lopsided
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import EdgeLocator, covariance_at, solve
from jaxcov._covariance.report import report_batch
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import LOPSIDED, Diagnostic, list_names
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import format_bytes, host_budget, host_memory, require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import Array
from jaxcov._plain.blocks import BlockRunner, Patterns, Task
from jaxcov._plain.certificate import METHODS, Certificate, Details, Plan, certify
from jaxcov._plain.model import Model
from jaxcov._plain.objective import Objective, Pattern
from jaxcov._plain.patterns import find_pattern
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.elimination import find_nearly_active
from jaxcov._problem.problem import FlatFunction, Problem

# The host's work that is worth a compilation. That takes a few seconds, but serves later calls too.
MIN_SECONDS = 1.5

_SPARE_COLOURS = 3  # beyond those of the patterns seen; a fit that needs more goes to the host
_HOST_NUMBERS = 28, 800  # alive at the peak of a fit on the host: n^2 and n times these
_MAX_HOST_BYTES = 2**28  # of the fits that go through the pipeline together; more is no faster
_RESULT_NUMBERS = 4, 120  # of a fit's result while it is put together: n^2 and n times these
_VALUE_ROUNDING = 1e3  # times the rounding: two programs may add the same terms in other orders


def require_batch_memory(problem: Problem) -> None:
    """Refuse a batch if one fit exceeds `max_memory`, or all the results the machine's memory."""
    require_matrices(problem.single_fit(0))
    n_fits, size = problem.params.shape
    if (needed := n_fits * _bytes(_RESULT_NUMBERS, size)) > host_memory():
        raise ValueError(
            f"the results of {n_fits:,} fits of {size:,} parameters need about "
            f"{format_bytes(needed)} of memory, but this machine has "
            f"{format_bytes(host_memory())}. Split the batch."
        )


def _bytes(numbers: tuple[int, int], size: int) -> int:
    return 8 * (numbers[0] * size**2 + numbers[1] * size)


class Batch:
    """Gathers the results of a batch as its fits are settled, by whatever route.

    Attributes:
        origins: The coordinates `(n_fits, n)` at which each fit is to be measured.
        usable: The numbers of the fits whose given point and value are finite.
    """

    def __init__(self, evaluator: Evaluator, method: Method, locate_edges: EdgeLocator) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self.method, self.locate_edges = method, locate_edges
        self.origins = self.problem.origin
        is_usable = np.isfinite(evaluator.value) & np.isfinite(self.origins).all(axis=1)
        self.usable = np.flatnonzero(is_usable)
        self._parts: list[Part] = []
        self._transfers = np.zeros(len(is_usable), dtype=np.int64)
        self._patterns: dict[int, Pattern | None] = {}

    def result(self) -> CovarianceBatch:
        evaluator, problem = self.evaluator, self.problem
        value, n_evals = evaluator.value / problem.scale, evaluator.budget.n_evals + self._transfers
        backend = evaluator.engine.backend
        return assemble_batch(problem, self._parts, value, n_evals, self.method.name, backend)

    def measure(self, fits: Array) -> None:
        """Settle these fits at their given points."""
        if self.method.name in METHODS and self._repays_compiling(len(fits)):
            found, details = self.certify(fits)
            # The evaluator's values have been checked against the user's own calls.
            gap = np.abs(details.value - self.evaluator.value[fits])
            agrees = gap <= _VALUE_ROUNDING * details.rounding + RESOLVED * details.noise
            fits = self.accept(fits, found._replace(ok=found.ok & agrees), details)
        self.measure_on_host(fits)

    @cached_property
    def runner(self) -> BlockRunner | None:
        """None unless the function is compiled in float64, and one fit is within `max_memory`."""
        engine = self.evaluator.engine
        if not isinstance(engine, CompiledEngine) or engine.single_precision:
            return None
        runner = BlockRunner(self.evaluator)
        return runner if runner.width(runner.model, self.origins.shape[1]) else None

    def certify(self, fits: Array) -> tuple[Certificate, Details]:
        """Run the traced covariance on these fits. It is not yet a part of the result."""
        runner, task = self.runner, Task(("certify", self._plan), self._certify_one)
        assert runner is not None
        terms = self._terms
        ends = [] if terms is None else [self._pattern_of(fit) for fit in self.usable[[0, -1]]]
        n_colours = max((each.count for each in ends if each is not None), default=0)
        if terms is None or not runner.width(terms, n_colours + _SPARE_COLOURS):
            return runner.run(task, runner.model, fits, self.origins[fits])
        own = Patterns(self._search_pattern, n_colours + _SPARE_COLOURS)
        first, last = ends
        if first is None or last is None or not np.array_equal(first.owner, last.owner):
            return runner.run(task, terms, fits, self.origins[fits], own)
        # A fit with another pattern than these two is not certified, and then goes to the host.
        shared = Patterns(lambda fit: (first, 0), first.count)
        return runner.run(task, terms, fits, self.origins[fits], shared)

    def accept(self, fits: Array, found: Certificate, details: Details) -> Array:
        """Keep the fits of which the pipeline would have no more to say, and return the others."""
        noise = Noise.constant(details.noise)._replace(rounding=details.rounding)
        factor, bound = _to_parameters(found, self.problem.chart)
        is_kept = found.ok & ~noise.excessive & (bound.max(axis=1) <= self._plan.goal)
        if is_kept.any():
            found = found._replace(factor=factor, stderr_rel_error=bound)
            if not is_kept.all():
                found, details = jax.tree.map(lambda field: field[is_kept], (found, details))
            self._parts.append(self._certified_part(fits[is_kept], found, details))
        return fits[~is_kept]

    def measure_on_host(self, fits: Array) -> None:
        """Take these fits through the pipeline, which diagnoses them."""
        if not fits.size:
            return
        is_single = np.full(len(fits), self._gains_from_terms)
        if (domain := self.problem.domain).slanted:
            is_single |= [
                find_nearly_active(domain.normals, domain.offsets, x).size > 0
                for x in self.origins[fits]
            ]
        singles, together = [*fits[is_single]], fits[~is_single]
        base = BasePoint.of(self.evaluator)
        if self.origins is not self.problem.origin and together.size:
            base = base.only(together).moved_to(self.origins[together])
        room = min(host_budget(self.problem), _MAX_HOST_BYTES)
        width = max(room // _bytes(_HOST_NUMBERS, self.origins.shape[1]), 1)
        for start in range(0, len(together), width):
            block = together[start : start + width]
            base = replace(base, fits=block, known_noise=np.zeros(len(block)))
            solution = solve(base, self.method, dense=True)
            result = report_batch(base, solution, self.method.accuracy)
            self._parts.append(Part.of(block, result))
            singles += [*block[_may_be_in_corner(base, solution)]]
        for fit in singles:
            self.settle_singly(
                fit, lambda base: covariance_at(base, self.method, self.locate_edges)
            )

    def settle_singly(self, fit: int, work: Callable[[BasePoint], Covariance]) -> None:
        """Make one fit a problem of its own, and keep what `work` gives for it."""
        problem, budget = self.problem.single_fit(fit), self.evaluator.budget
        if self.origins is not self.problem.origin:
            problem = problem.moved_to(self.origins[fit])
        if self.evaluator.engine.backend == "python":  # tracing has been tried
            problem = replace(problem, resources=replace(problem.resources, backend="python"))
        before = budget.spent
        with open_evaluator(problem, budget) as evaluator:
            self._parts.append(Part.of(np.array([fit]), work(BasePoint.of(evaluator))))
        # The budget has charged a lone problem's calls to the first fit.
        self._transfers[0] -= budget.spent - before
        self._transfers[fit] += budget.spent - before

    @cached_property
    def _plan(self) -> Plan:
        accuracy = self.method.accuracy
        name = self.method.name if self.method.name in METHODS else "adaptive"
        return Plan.of(name, accuracy.rtol if accuracy.requested else None)

    def _certify_one(self, objective: Objective) -> tuple[tuple[Certificate, Details], Array]:
        found, details, n_evals = certify(objective, self._plan)
        return (found, details), n_evals

    def _repays_compiling(self, n_fits: int) -> bool:
        """Compare with the seconds that the host spends on a fit, apart from its evaluations."""
        size = self.origins.shape[1]
        each = 3e-5 * size + 4e-6 * size**2
        if self._gains_from_terms:
            each = 0.03 + 3e-4 * size
        return n_fits * each >= MIN_SECONDS and self.runner is not None

    @cached_property
    def _gains_from_terms(self) -> bool:
        if self.origins.shape[1] < MIN_PARAMETERS or not self.method.steps.can_be_sparse:
            return False
        if self.runner is not None:
            return self._terms is not None
        fun = self.problem.fun
        return self.evaluator.engine.program is not None or (
            isinstance(fun, FlatFunction) and fun.summed
        )

    @cached_property
    def _terms(self) -> Model | None:
        """The function as its terms, if those of the first fit have a pattern that saves work."""
        if not self.method.steps.can_be_sparse or self._split_model is None:
            return None
        return None if self._pattern_of(self.usable[0]) is None else self._split_model

    @cached_property
    def _split_model(self) -> Model | None:
        assert self.runner is not None
        return self.runner.model.split_into_terms(self.origins.shape[1])

    def _pattern_of(self, fit: int) -> Pattern | None:
        if fit not in self._patterns:
            self._patterns[fit], n_evals = self._search_pattern(fit, is_example=True)
            self.evaluator.budget.charge(n_evals, np.array([fit]))
        return self._patterns[fit]

    def _search_pattern(self, fit: int, is_example: bool = False) -> tuple[Pattern | None, int]:
        runner, model = self.runner, self._split_model
        assert runner is not None and model is not None
        with runner.engine.session():
            return find_pattern(
                model, self.origins[fit], runner.data_of(fit), runner.limits, is_example
            )

    def _certified_part(self, fits: Array, found: Certificate, details: Details) -> Part:
        """`found` has its factor and its bounds over all the parameters."""
        problem, chart = self.problem, self.problem.chart

        def place(values: Array) -> Array:
            if len(chart.free) == len(problem.names):
                return values
            placed = np.zeros((len(fits), len(problem.names), values.shape[2]))
            placed[:, chart.free] = values
            return placed

        zeros = np.zeros(found.stderr_rel_error.shape)
        no_columns = np.zeros((*zeros.shape, 0))
        is_given = self.origins is problem.origin
        return Part(
            fits,
            params=(problem.params if is_given else chart.points(self.origins))[fits],
            value=details.value / problem.scale,
            hessian=chart.hessian_to_parameters(found.hessian / problem.scale),
            stderr_rel_error=found.stderr_rel_error,
            diagnostics=_note_lopsided(
                chart.mask_to_parameters(details.is_lopsided), problem.names
            ),
            spread=Spread(found.factor, no_columns, no_columns, zeros, zeros),
            steps=StepRecord(*map(place, details.steps)),
        )


def _to_parameters(found: Certificate, chart: Chart) -> tuple[Array, Array]:
    """The factors and the bounds over all the parameters, from those over the coordinates."""
    factor = chart.moves_to_parameters(found.factor, 1)
    if not isinstance(chart, ConstrainedChart):
        return factor, chart.moves_to_parameters(found.stderr_rel_error, 1)
    # The root of a variance's error is a norm, so that of a combination is at most its parts' sum.
    roots = np.sqrt(found.stderr_rel_error) * np.linalg.norm(found.factor, axis=2)
    stderr = np.linalg.norm(factor, axis=2)
    return factor, (chart.sizes_to_parameters(roots, 1) / np.where(stderr == 0, 1, stderr)) ** 2


def _note_lopsided(flags: Array, names: tuple[str, ...]) -> Array:
    """Each fit's diagnostics, from flags `(fits, n_params)`. Fits that are alike share a tuple."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    rows = packed.view(f"V{packed.shape[1]}" if packed.shape[1] > 1 else np.uint8).ravel()
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)
    notes = np.empty(len(first), dtype=object)
    for number, fit in enumerate(first):
        chosen = tuple(names[i] for i in np.flatnonzero(flags[fit]))
        note = Diagnostic(LOPSIDED, explain_lopsided(list_names(chosen)), chosen, serious=False)
        notes[number] = (note,) if chosen else ()
    return notes[kind]


def _may_be_in_corner(base: BasePoint, solution: Solution) -> Array:
    """The fits that may be on a slanted edge which the user did not declare."""
    problem, origin = base.evaluator.problem, base.origin
    is_inside = (origin > problem.lower) & (origin < problem.upper)
    on_edge = (solution.findings.open_side != 0) & is_inside
    is_blocked = (on_edge.sum(axis=1) > 1) | solution.measurement.dense.failed.any(axis=1)
    return is_blocked & (origin.shape[1] > 1)
