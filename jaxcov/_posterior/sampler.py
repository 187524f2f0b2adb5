"""Takes random numbers through a proposal and a density to weighted sums, a block at a time.

The draws of a `Run` fall into independent replicates, each with its own stream of uniform numbers:
one for a draw's radius, and one for each coordinate. A stream gives the same rows however they are
divided among its calls, so the answer for a seed does not depend on the size of the blocks.

A block has m draws of n parameters, and may hold parts of several replicates. `draw` and `weigh`
run on NumPy and JAX alike. `Host` calls them as they are, and `Device` compiles them. The
random numbers are the same, so the two differ only by rounding.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.calls import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines import CompiledEngine, device_lanes, floor_power_of_two
from jaxcov._evaluation.memory import device_budget
from jaxcov._linalg.array_library import branch, namespace
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.curved import Proposal
from jaxcov._posterior.proposal import LOG_ZERO, Draws, Gaussian, LogDensity, Variates
from jaxcov._problem.domain import Domain

# Streams of uniform numbers.

# From a count, that many further rows of numbers in (0, 1), of shape `(count, n + 1)`.
Stream = Callable[[int], Array]

_BITS = 30  # binary digits of a Sobol coordinate


def random_stream(size: int, generator: np.random.Generator) -> Stream:
    """Pseudo-random numbers for a proposal in `size` dimensions."""
    return lambda count: generator.random((count, size + 1)).clip(2.0**-53, None)


def sobol_stream(size: int, generator: np.random.Generator) -> Stream:
    """Scrambled Sobol points, each in the middle of its cell, so that none is zero."""
    from scipy.stats import qmc

    engine = qmc.Sobol(size + 1, bits=_BITS, rng=generator)

    def rows(count: int) -> Array:
        # SciPy warns unless a first call takes a power of two, but a replicate can span calls.
        return np.vstack([engine.random(1), engine.random(count - 1)]) + 2.0 ** -(_BITS + 1)

    return rows


# The weights and sums of one block.

PADDING = -1  # the replicate of a row that only fills out a block


class Labels(NamedTuple):
    """Which replicate each draw of a block belongs to. Any `PADDING` comes last."""

    of_draws: Array  # (m,)
    present: Array  # (r,): the replicates to sum over


class Control(NamedTuple):
    """A distribution whose moments are known, and are also estimated from the draws.

    Attributes:
        mean: `(n,)`, in the whitened coordinates z of the proposal's shape.
        root: `(n, n)`, a factor of its covariance in z.
        whitening: For a Gaussian, the matrix by which z - mean becomes standard normal. None if
            the control is the proposal itself, under which every draw has weight one.
        log_normaliser: That of the Gaussian, in z.
        is_standard: Whether z itself is standard normal under it, which spares a matrix product.
        coefficient: The multiple of its error to take from an estimate, or None to fit that.
    """

    mean: Array
    root: Array
    whitening: Array | None
    log_normaliser: float = 0.0
    is_standard: bool = False
    coefficient: float | None = None

    @classmethod
    def of(cls, gaussian: Gaussian, shape: Gaussian) -> "Control":
        size = len(shape.centre)
        log_normaliser = gaussian.log_volume - shape.log_volume + size / 2 * np.log(2 * np.pi)
        if gaussian is shape:
            return cls(np.zeros(size), np.eye(size), np.eye(size), log_normaliser, True)
        mean, root = shape.whiten_gaussian(gaussian)
        return cls(mean, root, gaussian.whiten(shape.factor).T, log_normaliser)

    def log_weight(self, draws: Draws) -> Any:
        if (whitening := self.whitening) is None:
            return 0.0
        white = branch(self.is_standard, lambda: draws.z, lambda: (draws.z - self.mean) @ whitening)
        return -(white * white).sum(axis=1) / 2 - self.log_normaliser - draws.log_density


class Sums(NamedTuple):
    """Weighted sums over draws, with y = x - centre and the weights w divided by exp(shift).

    The sums in y are kept for each of r replicates, whose scatter gives the Monte Carlo errors.
    The full matrix is summed over all of them, and in z, where it is well conditioned.
    """

    shift: Any  # the largest log weight, or LOG_ZERO if no draw has any weight
    total: Array  # (r,): of w
    first: Array  # (r, n): of w y
    second: Array  # (r, n): of w y^2
    white_first: Array  # (n,): of w z
    white_second: Array  # (n, n): of w z z'

    @classmethod
    def zeros(cls, replicates: int, size: int) -> "Sums":
        rows, matrix = np.zeros((replicates, size)), np.zeros((size, size))
        return cls(LOG_ZERO, np.zeros(replicates), rows, rows, np.zeros(size), matrix)

    @classmethod
    def of(cls, log_weight: Array, z: Array, y: Array, labels: Labels) -> "Sums":
        """The sums over one block, with a row for each replicate that is present."""
        xp, shift = namespace(z), log_weight.max(initial=LOG_ZERO)
        weight = xp.exp(log_weight - shift)
        by_replicate = xp.where(labels.present[:, None] == labels.of_draws, weight, 0)
        rooted = z * xp.sqrt(weight)[:, None]
        return cls(
            shift=shift,
            total=by_replicate.sum(axis=1),
            first=by_replicate @ y,
            second=by_replicate @ (y * y),
            white_first=weight @ z,
            white_second=rooted.T @ rooted,
        )

    def add(self, other: "Sums", replicates: Array) -> "Sums":
        """With further sums, whose rows are of the given replicates."""
        rows = np.arange(len(self.total))[:, None] == replicates
        placed = rows @ other.total, rows @ other.first, rows @ other.second, *other[4:]
        shift = max(self.shift, float(other.shift))
        ours, theirs = np.exp(self.shift - shift), np.exp(other.shift - shift)
        return Sums(shift, *(ours * old + theirs * new for old, new in zip(self[1:], placed)))

    def white_moments(self) -> tuple[Array, Array]:
        """The weighted mean and covariance of z."""
        mean = self.white_first / self.total.sum()
        return mean, self.white_second / self.total.sum() - np.outer(mean, mean)


class Weights(NamedTuple):
    """All that comes back to the host from a block, apart from any draws that are kept."""

    log_weight: Array  # (m,), with -inf outside the domain
    log_density: Array  # (m,): of z under the proposal
    extent: Array  # (m,): the largest square of a parameter's offset, in deviations
    sums: Sums
    control_sums: Sums | None


def draw(variates: Variates, proposal: Proposal) -> Draws:
    return proposal.draw(variates)


def weigh(
    draws: Draws, log_posterior: Array, labels: Labels, shape: Gaussian, control: Control | None
) -> Weights:
    """Weigh a block, given the log of the posterior at its draws and the proposal's `shape`."""
    xp, y = namespace(draws.z), draws.x - shape.centre
    is_draw = labels.of_draws != PADDING
    log_weight = log_posterior - draws.log_density
    log_weight = xp.where(is_draw & ~xp.isnan(log_weight), log_weight, -np.inf)
    control_sums = None
    if control is not None:
        control_weight = xp.where(is_draw, control.log_weight(draws), -np.inf)
        control_sums = Sums.of(control_weight, draws.z, y, labels)
    extent = xp.max((y / shape.deviation) ** 2, axis=1)
    sums = Sums.of(log_weight, draws.z, y, labels)
    return Weights(log_weight, draws.log_density, extent, sums, control_sums)


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (sum of w)^2 / sum of w^2."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


# Sampling, block by block.

REPLICATES = 32  # at least, and under twice that; their spread gives an error good to an eighth
_HOST_BLOCK_NUMBERS = 2**18  # coordinates in a block, so that its arrays stay near the cache
_MIN_HOST_ROWS = 2**7  # with fewer, adding up the n-by-n sums would cost more than making them
_MAX_HOST_ROWS = 2**13  # more would spare no overhead that matters
_ROWS_PER_REPLICATE = 2**7  # the shortest replicates of a usual sample; shorter ones end a block
_MIN_PRESENT = 4  # replicates that one block can hold

RandomBlock = tuple[Variates, Labels]
WeighedBlock = tuple[Draws, Weights, Labels]  # the draws stay where they were made


class LogPosterior:
    """f(base point) - f(x), for the user's function f, with -inf outside its domain.

    A fitted regression's f holds its scale at an estimate. If its errors are Student's, the scale
    is integrated out under the prior 1 / scale, which makes a linear model's posterior that t.
    `degrees_of_scale` are those of such a scale, and otherwise infinite.
    """

    def __init__(self, base: BasePoint) -> None:
        self.base, problem = base, base.evaluator.problem
        fitted = problem.provenance
        is_estimated = fitted.held_scale is not None and fitted.scales
        self.degrees_of_scale = fitted.student_degrees(problem.chart) if is_estimated else np.inf

    def __call__(self, x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[finite] = self.of_values(self.base.evaluator.at(x if finite.all() else x[finite]))
        return np.where(np.isnan(values), -np.inf, values)

    def of_values(self, values: Array) -> Array:
        """From the values of f."""
        problem, rise = self.base.evaluator.problem, values - self.base.value[0]
        if np.isinf(df := self.degrees_of_scale):
            return np.asarray(-rise)
        return np.asarray(-(df + len(problem.free)) / 2 * np.log1p(2 * rise / df))


class Host:
    """The place for Python functions, the curved proposal, and small problems."""

    pads = False  # whether every block must have the same shapes, as compiled code needs

    def block_rows(self, size: int) -> int:
        """The most draws of `size` parameters in one block. It is even."""
        rows = floor_power_of_two(max(_HOST_BLOCK_NUMBERS / size, _MIN_HOST_ROWS))
        return min(rows, _MAX_HOST_ROWS)

    def call(self, function: Callable[..., Any], rows: Any, *shared: Any) -> Any:
        """`function(rows, *shared)`, whose result stays at this place."""
        return function(rows, *shared)

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        """`function(*block, *shared)` for each block, with the results on the host.

        A block is a tuple of arrays that each have a row for every draw.
        """
        return [function(*block, *shared) for block in blocks]

    def fetch(self, arrays: Any) -> Any:
        """Bring arrays to the host. They may be read-only."""
        return arrays

    def weigh_blocks(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[WeighedBlock]:
        """Draw, evaluate and weigh each block in turn. The density is not called for padding."""
        for variates, labels in blocks:
            draws, count = self.call(draw, variates, proposal), np.sum(labels.of_draws != PADDING)
            values = _pad(density(self.fetch(draws.x)[:count]), len(draws.x), -np.inf)
            weights = self.call(weigh, draws, values, labels, proposal.shape, control)
            yield draws, self.fetch(weights), labels


HOST = Host()


@dataclass(frozen=True)
class Rows:
    """A matrix `(m, n)` with a row for each draw, held in blocks at the place that made them.

    The functions that are given to it are array code for NumPy and JAX alike. In each block the
    draws come first, and `counts` says how many there are before the padding.
    """

    place: Host
    blocks: Sequence[Array]
    counts: Sequence[int]

    def map(self, function: Callable[..., Any], *shared: Any) -> Any:
        """`function(block, *shared)`, whose results have a row for each draw, joined."""

        def join(*parts: Array) -> Array:
            return np.concatenate([part[:count] for part, count in zip(parts, self.counts)])

        return jax.tree.map(join, *self.place.map(function, zip(self.blocks), shared))

    def reduce(
        self, function: Callable[..., Any], values: Array, *shared: Any, fill: float = 0.0
    ) -> list[Any]:
        """`function(block, its rows of values, *shared)` for each block. Padding has `fill`."""
        parts = np.split(values, np.cumsum(self.counts)[:-1])
        padded = (_pad(part, len(block), fill) for block, part in zip(self.blocks, parts))
        return self.place.map(function, zip(self.blocks, padded), shared)


class Run:
    """Independent replicates from one proposal, one for each stream, to which draws can be added.

    Attributes:
        max_kept: The most draws that fit in memory. With more, none is kept.
        counts: The draws in each replicate so far.
        log_weights, log_densities, extents: For each draw, as in `Weights`.
        kept: The draws in blocks, as they were made, or None.
    """

    def __init__(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        streams: Sequence[Stream],
        max_kept: float = np.inf,
    ) -> None:
        self.density, self.proposal, self.control = density, proposal, control
        self.streams, self.max_kept = streams, max_kept
        self.counts = np.zeros(len(streams), dtype=int)
        self.sums = self.control_sums = Sums.zeros(len(streams), len(proposal.shape.centre))
        self.log_weights = self.log_densities = self.extents = np.empty(0)
        self.kept: list[Array] | None = []

    @property
    def draws(self) -> int:
        return int(self.counts.sum())

    def extend(self, place: Host, counts: Sequence[int]) -> None:
        """Add this many draws to each replicate. Only the last count may be odd."""
        if self.draws + sum(counts) > self.max_kept:
            self.kept = None
        for draws, count in self.add_blocks(place, counts):
            if self.kept is not None:
                self.kept.append(place.fetch(draws.x)[:count])

    def add_blocks(self, place: Host, counts: Sequence[int]) -> Iterator[tuple[Draws, int]]:
        """Extend it, but leave each block at its place, and give it with its number of draws."""
        self.counts += counts
        by_draw = [[self.log_weights, self.log_densities, self.extents]]
        blocks = self._make_blocks(place, counts)
        for draws, found, labels in place.weigh_blocks(
            self.density, self.proposal, self.control, blocks
        ):
            self.sums = self.sums.add(found.sums, labels.present)
            if found.control_sums is not None:
                self.control_sums = self.control_sums.add(found.control_sums, labels.present)
            count = int(np.sum(labels.of_draws != PADDING))
            by_draw.append([own[:count] for own in found[:3]])
            yield draws, count
        self.log_weights, self.log_densities, self.extents = map(np.concatenate, zip(*by_draw))

    def _make_blocks(self, place: Host, counts: Sequence[int]) -> Iterator[RandomBlock]:
        """Lay the replicates end to end, and cut them into blocks."""
        rows = place.block_rows(len(self.proposal.shape.centre))
        most_present = int(np.clip(rows // _ROWS_PER_REPLICATE, _MIN_PRESENT, 2 * REPLICATES))
        left = np.repeat(np.arange(len(counts)), counts)
        while len(left):
            present, taken = (a[:most_present] for a in np.unique(left[:rows], return_counts=True))
            own, left = np.split(left, [taken.sum()])
            pairs = ((taken + 1) // 2).tolist()  # after an odd count, the last draw is padding
            uniform = np.vstack([self.streams[i](count) for i, count in zip(present, pairs)])
            if place.pads:
                uniform, present = _pad(uniform, rows // 2, 0.5), _pad(present, most_present)
            labels = Labels(_pad(own, 2 * len(uniform)), present)
            yield self.proposal.plain.make_variates(uniform), labels


def _pad(array: Array, length: int, fill: float = PADDING) -> Array:
    return np.concatenate([array, np.full((length - len(array), *array.shape[1:]), fill)])


# The same in compiled calls. The sizes below count coordinates: draws times parameters.

_MIN_TOTAL_NUMBERS = 2**23  # NumPy takes about as long over these as XLA takes to compile
_MIN_BLOCK_NUMBERS = 2**15  # with fewer, the launch of a call costs more than its work
_MIN_CPU_ROWS = 2**10  # half of the smallest pilot, so that one compiled call serves all stages
_MIN_ACCELERATOR_ROWS = 2**12  # about its lanes
_ACCELERATOR_BLOCK_NUMBERS = 2**19  # enough work to hide a launch and a transfer
_BLOCK_ARRAYS = 16  # of a block's size, alive at the peak of a call


def choose_place(base: BasePoint, draws: int, total_draws: int) -> Host:
    """Where to make `draws` from the plain proposal, in a call that makes `total_draws` in all.

    The choice depends on sizes alone, never on timings or on what is compiled already, so a
    repeat call gives the same bits and the processes of a cluster agree. A program that must run
    in float32 stays on the host, where the draws and sums keep their digits.
    """
    engine, size = base.evaluator.engine, base.origin.shape[1]
    if not isinstance(engine, CompiledEngine) or not engine.program.x64:
        return HOST
    if total_draws * size < _MIN_TOTAL_NUMBERS or draws * size < _MIN_BLOCK_NUMBERS:
        return HOST
    return Device(base, engine)


class _Target(NamedTuple):
    """The log posterior, as the arguments of a compiled call: `peak - scale * f(x)` in a domain."""

    peak: float
    scale: float
    origin: Array  # a point of the domain, at which f is evaluated in place of any outside it
    domain: tuple[Array, ...]  # the fields of a `Domain`
    data: tuple[Any, ...]  # of f


class Device(Host):
    """The place for a traced function and the plain proposal.

    One compiled call takes a block from its random numbers to its weighted sums. Only those and a
    few numbers for each draw come back, and the draws themselves if they are kept. On a CPU the
    blocks are shared among the cores. With several devices, they share the rows of each block.

    Some values must pass through the host: those that a checkpoint records, those of a posterior
    that is divided among modes, and those of a block in which the function raised. The block then
    takes the steps of `Host`. It is drawn in one call and weighed in another.
    """

    pads = True

    def __init__(self, base: BasePoint, engine: CompiledEngine) -> None:
        self._base, self._engine, self._runner = base, engine, engine.runner
        self._compiling = threading.Lock()  # so that one thread compiles, and the rest wait for it
        self._lanes = engine.blocks.lanes  # the draws that are evaluated side by side
        if self._runner.platform != "cpu" and self._lanes > 1:
            rows = self.block_rows(base.origin.shape[1]) // len(self._runner.devices)
            self._lanes = min(device_lanes(engine.problem, engine.program, self._runner), rows)

    def block_rows(self, size: int) -> int:
        devices = len(self._runner.devices)
        if self._runner.platform == "cpu":
            rows = max(_MIN_CPU_ROWS, _MIN_BLOCK_NUMBERS / size) / devices
        else:
            rows = max(_MIN_ACCELERATOR_ROWS, _ACCELERATOR_BLOCK_NUMBERS / size)
        budget = device_budget(self._runner.memory, self._runner.max_memory)
        return devices * floor_power_of_two(max(min(rows, budget / (_BLOCK_ARRAYS * 8 * size)), 2))

    def call(
        self, function: Callable[..., Any], rows: Any, *shared: Any, name: Hashable = None
    ) -> Any:
        """The compiled code is kept under the `name`, which by default is the function itself."""
        arguments = self._put(rows, split=True), *self._put(shared)
        with self._compiling:
            compiled = self._runner.compile(name or function, function, *arguments)
        with self._runner.session():
            return compiled(*arguments)

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        def run(block: tuple[Any, ...]) -> Any:
            found = self.call(lambda a, b: function(*a, *b), block, shared, name=function)
            return self.fetch(found)

        shared = self._put(shared)
        return list(self._runner.in_order(partial(run, block) for block in blocks))

    def fetch(self, arrays: Any) -> Any:
        return self._runner.fetch(arrays)

    def weigh_blocks(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[WeighedBlock]:
        base, evaluator = self._base, self._base.evaluator
        proposal, control = self._put((proposal, control))
        in_steps = partial(super().weigh_blocks, density, proposal, control)
        is_plain = isinstance(density, LogPosterior) and np.isinf(density.degrees_of_scale)
        if not is_plain or evaluator.budget.session.checkpoint is not None:
            yield from in_steps(blocks)
            return
        domain = evaluator.problem.domain
        fields = domain.lower, domain.upper, domain.normals, domain.offsets, domain.magnitudes
        target = base.value[0], evaluator.problem.scale, base.origin[0], fields, self._engine.data
        shared = proposal, control, self._put(_Target(*target))
        tasks = (partial(self._call_whole, block, shared) for block in blocks)
        for (variates, labels), draws, found in self._runner.in_order(tasks):
            if draws is None:
                yield from in_steps([(variates, labels)])
                continue
            weights, values, calls = found
            evaluator.budget.charge(int(calls))
            is_penalty = evaluator.find_penalties(values, partial(self._fetch_point, draws))
            if is_penalty.any():
                cleaned = np.where(is_penalty, -np.inf, weights.log_weight + weights.log_density)
                weights = self.call(weigh, draws, cleaned, labels, proposal.shape, control)
            yield draws, self.fetch(weights), labels

    def _call_whole(
        self, block: RandomBlock, shared: tuple[Any, ...]
    ) -> tuple[RandomBlock, Draws | None, Any]:
        """The block and the results of its one compiled call, or None for them if that failed.

        Whenever memory runs out, in compiling or in running, it is tried with half the lanes.
        """
        program = self._engine.program
        while True:
            evaluate = self._runner.over_devices(partial(_evaluate, program, lanes := self._lanes))
            kernel = partial(_draw_and_weigh, evaluate)
            name = _draw_and_weigh, program.digest, lanes
            try:
                draws, found = self.call(kernel, *block, *shared, name=name)
                return block, draws, self.fetch(found)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if is_out_of_memory(error) and lanes > 1:
                    self._lanes = min(self._lanes, lanes // 2)
                elif is_out_of_memory(error) or is_failed_check(error):
                    return block, None, None
                else:
                    raise

    def _fetch_point(self, draws: Draws, row: int) -> Array:
        return np.asarray(self.fetch(draws.x)[row])

    def _put(self, tree: Any, split: bool = False) -> Any:
        """Copy what is on the host to every device, or with `split` share out its rows."""

        def put(leaf: Any) -> Any:
            is_there = isinstance(leaf, jax.Array)
            return leaf if is_there else self._runner.put(np.asarray(leaf), split)

        return jax.tree.map(put, tree)


def _evaluate(program: Callable[..., Any], lanes: int, x: Any, data: tuple[Any, ...]) -> Any:
    batch_size = min(lanes, len(x)) if lanes > 1 else None
    return jax.lax.map(lambda row: program(row, data), x, batch_size=batch_size)


def _draw_and_weigh(
    evaluate: Callable[[Any, tuple[Any, ...]], Any],
    variates: Variates,
    labels: Labels,
    proposal: Proposal,
    control: Control | None,
    target: _Target,
) -> tuple[Draws, tuple[Weights, Any, Any]]:
    """The whole work of one block. The function never sees a point outside the declared domain.

    Returns:
        The draws, and then what the host needs: their weights, the function's own values with NaN
        where it has none, and the number of draws for which it was called.
    """
    draws, domain = proposal.draw(variates), Domain(*target.domain)
    x: Any = draws.x
    within_bounds = jnp.isfinite(x) & (x >= domain.lower) & (x <= domain.upper)
    reached = x @ domain.normals.T + domain.margin(abs(x) @ abs(domain.normals).T)
    is_called = within_bounds.all(axis=1) & (reached <= domain.offsets).all(axis=1)
    is_called &= labels.of_draws != PADDING
    found = evaluate(jnp.where(is_called[:, None], x, target.origin), target.data)
    values: Any = jnp.where(is_called & jnp.isfinite(found), found, jnp.nan)
    weights = weigh(draws, target.peak - target.scale * values, labels, proposal.shape, control)
    return draws, (weights, values, is_called.sum())
