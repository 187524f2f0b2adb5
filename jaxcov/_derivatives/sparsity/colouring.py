"""The terms of a sum, and the colours of the parameters that can move together among them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.engines import CompiledEngine, Points
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import require_matrices
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array, run_starts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The terms of a sum, or the components of a vector, at points around the base point.
#
# A point and its terms may each hold millions of numbers. So moves are built, evaluated and handed
# on a few at a time, and callers reduce each row of terms as it arrives.

_CACHED_NUMBERS = 2**18  # terms or coordinates in one batch: about what a processor's cache takes
_PARALLEL_NUMBERS = 2**24  # the same for workers, devices or a stream, which need many points
_MIN_BATCH = 4  # points, so that every core has work however long the sum
_KEPT_BYTES = 2**24  # more than a batch of terms holds, and within what glibc will adapt to
_REPEATED_TERMS = 5000  # values that are compared: enough to see one in a thousand differ
_MAX_REPEATS = 4  # calls, which is 2% of the cheapest measurement
_LAST_PLACES = 4  # by which any term may differ between two calls, however seldom
_SCATTER_MARGIN = 8  # a few repeats show only the order of the differences
_MAX_SCATTER = 1e5  # last places of the largest term; more is noise, which must hide no dependence


class NoStructure(Exception):
    """The terms are of no use. The message says why, as the end of a sentence."""


class PivotsFailed(Exception):
    """The work is to go on in the usual chart, from the parameters that a search has `reached`."""

    def __init__(self, base: BasePoint) -> None:
        problem = base.evaluator.problem
        has_moved = not np.array_equal(base.origins, problem.origin)
        self.reached = problem.chart.points(base.origins)[0] if has_moved else None


def require_dense_route(base: BasePoint, reason: object) -> None:
    """Return if dense matrices are to serve at `base`, and refuse the problem if they do not fit.

    `reason` says why the terms do not serve, as a `NoStructure` does. Pivots would make those
    matrices cost far more than trades do, so a chart that was chosen for the terms is given up.
    """
    problem = base.evaluator.problem
    if problem.chart.for_release:
        raise PivotsFailed(base)
    require_matrices(problem, f"The function cannot be treated as sparse: {reason}. ")


class Terms:
    """The terms that `evaluator` gives, around the point of `whole`, which has a single fit.

    Attributes:
        follow: How k released pivots (k, n) follow the coordinates of `whole`. Usually k is zero.
            Otherwise the evaluator's own origin is that point, in its n + k coordinates.
        base: The point in the evaluator's coordinates.
        origin: Its coordinates (size,).
        value: The terms there (count,).
        single: Whether every term so far has been a float32 number.
    """

    def __init__(self, whole: BasePoint, evaluator: Evaluator, follow: Array | None = None) -> None:
        self.whole, self.base, self.evaluator = whole, whole, evaluator
        self.follow = np.empty((0, whole.origin.shape[1])) if follow is None else follow
        if len(self.follow):
            self.base = replace(whole, evaluator=evaluator, origins=evaluator.problem.origin)
        self.origin = self.base.origin[0]
        self.size, (self.count,) = len(self.origin), evaluator.engine.shape
        self._batch_size = _batch_size(evaluator, self.size, self.count)
        self.single = True
        # glibc returns freed memory at once until it has freed a larger block, such as this one.
        # Without it, the page faults of the batches take a sixth of a league's time.
        np.empty(_KEPT_BYTES, np.uint8)
        (self.value,) = self.at([np.zeros(self.size)])

    def measure_scatter(self, move: Array, value: Array) -> None:
        """Find whether the terms repeat to the bit, given their `value` after `move`.

        On an accelerator they may not, since it can add in another order each time. This is tried
        once for each function, with more repeats if the terms are few.
        """
        whole = self.whole.evaluator
        if whole.scatter is None:
            repeats = min(-(-_REPEATED_TERMS // self.count), _MAX_REPEATS)
            gaps = (
                np.nan_to_num(np.abs(again - value)).max() for again in self.at([move] * repeats)
            )
            whole.scatter = float(max(gaps))

    def slack(self, value: Array) -> Array | float:
        """How far each term may stray from `value` although none of its parameters has moved."""
        if not (scatter := self.whole.evaluator.scatter):
            return 0.0
        eps = SINGLE_EPS if self.single or self.evaluator.engine.single_precision else EPS
        return np.asarray(find_slack(np.nan_to_num(value), np.float64(scatter), eps))

    def at(self, moves: Iterable[Array]) -> Iterator[Array]:
        """The terms after each move (size,) from the origin. Moves are drawn a batch at a time."""
        remaining = iter(moves)
        while len(batch := np.array(list(islice(remaining, self._batch_size)))):
            yield from self._evaluate(batch)

    def _evaluate(self, moves: Array) -> Iterator[Array]:
        rows = np.arange(len(moves))
        points = Points.along(self.origin[None], moves, 0 * rows, rows, np.ones(len(rows)))
        for _, values in self.evaluator.runs(points):
            if self.single:
                self.single = bool(np.all(self.base.are_single(values) | np.isnan(values)))
            yield from values

    def follow_in(self, steps: Array) -> Array:
        """`follow`, with the coordinates and the pivots in units of `steps` (size,)."""
        own, of_pivots = np.split(steps, [self.follow.shape[1]])
        return np.asarray(self.follow * own / of_pivots[:, None])

    def allows(self, moves: Array, which: Array | slice = slice(None)) -> Array:
        """Whether each move keeps its own parameter, one of `which`, within the bounds."""
        problem, moved = self.evaluator.problem, self.origin[which] + moves
        return (moved >= problem.lower[which]) & (moved <= problem.upper[which])


def find_slack(value: Any, scatter: Any, eps: float) -> Any:
    """The last places of each term, and the `scatter` of a repeat, which cancellation can raise.

    The arrays may be NumPy's or JAX's.
    """
    sizes, allowed = abs(value), _SCATTER_MARGIN * scatter
    return _LAST_PLACES * eps * sizes + allowed.clip(max=_MAX_SCATTER * eps * sizes.max())


def turn_inward(base: BasePoint, steps: Array) -> Array:
    """The steps, each reversed or shortened if need be so that twice it stays within the bounds."""
    problem, origin = base.evaluator.problem, base.origin[0]
    above, below = problem.upper - origin, origin - problem.lower
    turned = np.where(above > below, 1, -1) * np.fmin(np.abs(steps), np.fmax(above, below) / 4)
    reached = origin + 2 * steps
    return np.where((reached >= problem.lower) & (reached <= problem.upper), steps, turned)


def _batch_size(evaluator: Evaluator, size: int, count: int) -> int:
    """The most points of a batch, each with `size` coordinates and `count` terms."""
    resources, engine = evaluator.problem.resources, evaluator.engine
    is_parallel = resources.executor is not None or resources.devices is not None
    is_parallel |= isinstance(engine, CompiledEngine) and engine.runner.platform != "cpu"
    coordinates = _PARALLEL_NUMBERS if is_parallel else _CACHED_NUMBERS
    terms = _PARALLEL_NUMBERS if evaluator.streams else coordinates
    points = min(coordinates // size, terms // max(count, 1))
    # A compiled call takes half as many, so an odd point would need a call of its own.
    return max(points - points % 2, _MIN_BATCH)


# Colours, such that no term holds two parameters of one; and the pairs, listed by colours.
#
# All the parameters of a colour can move in one call, and each term then shows the effect of just
# one of them. In the same way, two colours that move together give a mixed difference for every
# pair of their parameters that share a term.

_MAX_WIDTH = 256  # parameters of one term; the calls grow as the square of this
_MASK_BITS = 63  # colours that a signed 64-bit integer can mark
_RECOLOURINGS = 2  # these often save a colour in a league, and further ones seldom do
_MAX_KEPT_INDICES = 2**24  # in the blocks that are kept; the others are built anew when wanted

Index = Array | slice


def max_width(size: int) -> int:
    """The most parameters, out of `size`, that one term may have."""
    return min(size // 2, _MAX_WIDTH)


def too_wide(size: int) -> NoStructure:
    return NoStructure(
        f"some of its terms depend on too many parameters (the limit is {max_width(size)})"
    )


class Members(NamedTuple):
    """The parameters of one colour that are in any term, and their entries in the pattern."""

    parameters: Array
    entries: slice
    starts: Array  # of each parameter's entries, within that slice
    terms: Index  # the term of each entry


class Block(NamedTuple):
    """The terms that hold a parameter of each of two colours, sorted by that pair."""

    pairs: Array  # (2, pairs)
    starts: Array  # of each pair's terms
    terms: Index
    first: Index  # for each of these terms, its place among the entries of the first colour
    second: Index


@dataclass(eq=False)
class Colouring:
    """A `pattern` (terms, parameters) with a `colour` for each parameter.

    Entry e says that `term[e]` depends on `parameter[e]`. The entries are sorted by colour, and
    then by parameter.
    """

    pattern: "csc_array"
    colour: Array
    term: Array
    parameter: Array
    _kept: dict[tuple[int, int], Block] = field(default_factory=dict)
    _kept_indices: int = 0

    @classmethod
    def of(cls, pattern: "csc_array") -> "Colouring":
        """Raises `NoStructure` if the colours would be too many to save any calls."""
        limit = max_width(pattern.shape[1])
        width = np.bincount(pattern.indices).max(initial=0)
        if width > limit:
            raise too_wide(pattern.shape[1])
        colour = greedy_colours(pattern, enough=width)  # no colouring has fewer
        if colour.max() >= limit:
            raise NoStructure(
                "too many of its parameters share terms with one another (they cannot be put "
                f"into {limit} groups in which no two share a term)"
            )
        order = np.argsort(colour, kind="stable")
        arranged = pattern[:, order]
        term = arranged.indices.astype(np.intp)
        return cls(pattern, colour, term, np.repeat(order, np.diff(arranged.indptr)))

    @cached_property
    def count(self) -> int:
        return int(self.colour.max()) + 1

    @cached_property
    def members(self) -> list[Members]:
        """Those of each colour."""
        limits = np.searchsorted(self.colour[self.parameter], np.arange(self.count + 1))
        found = []
        for entries in (slice(*ends) for ends in pairwise(limits)):
            own = self.parameter[entries]
            starts = run_starts(own)[:-1]
            found.append(Members(own[starts], entries, starts, _as_slice(self.term[entries])))
        return found

    def block(self, a: int, b: int) -> Block:
        """The pairs of colours `a` and `b` that share a term, with those terms.

        The terms of all the pairs together may be far more than the pattern has entries: 200,000
        rows with 20 covariates make 42 million. So blocks are kept only up to a limit.
        """
        if (a, b) in self._kept:
            return self._kept[a, b]
        own, other = self.members[a], self.members[b]
        place = np.full(self.pattern.shape[0], -1)  # of each term among the entries of colour a
        place[own.terms] = np.arange(own.entries.stop - own.entries.start)
        first = place[other.terms]
        second = np.flatnonzero(first >= 0)
        first = first[second]
        of_first, of_second = self.parameter[own.entries], self.parameter[other.entries]
        keys = of_second[second] * len(self.colour) + of_first[first]
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, first, second = keys[order], first[order], second[order]
        starts = run_starts(keys)[:-1]
        pairs = np.array([of_first[first[starts]], of_second[second[starts]]])
        indices = self.term[other.entries][second], first, second
        block = Block(pairs, starts, *map(_as_slice, indices))
        if self._kept_indices < _MAX_KEPT_INDICES:
            self._kept[a, b] = block
            self._kept_indices += sum(each.size for each in block if not isinstance(each, slice))
        return block


def _as_slice(index: Array) -> Index:
    """A slice for consecutive indices, as a shared parameter has. It reads without a copy."""
    if index.size and index[-1] - index[0] + 1 == index.size and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def greedy_colours(pattern: "csc_array", enough: float = np.inf) -> Array:
    """Each parameter takes the first colour that none of its terms has, the busiest first.

    If that makes more than `enough`, they choose again, taking the old colours in reverse
    (Culberson's iterated greedy). This never adds a colour and may save one, and the calls grow as
    the square of their number.
    """
    counts = np.diff(pattern.indptr)
    order = np.argsort(-counts, kind="stable")
    colour, masks = np.zeros(len(order), dtype=int), np.zeros(pattern.shape[0], dtype=np.int64)
    # Any two parameters that are each in most terms share one, so their colours need no search.
    common, rest = np.split(order, [min(np.sum(2 * counts > len(masks)), _MASK_BITS)])
    colour[common] = np.arange(len(common))
    for own in common:
        masks[pattern.indices[pattern.indptr[own] : pattern.indptr[own + 1]]] |= 1 << colour[own]
    for _ in range(1 + _RECOLOURINGS):
        colour[rest] = _take_first_free(pattern[:, rest], masks.tolist())
        if colour.max() < enough:
            break
        rest = rest[np.argsort(-colour[rest], kind="stable")]
    return colour


def _take_first_free(pattern: "csc_array", taken: list[int]) -> list[int]:
    """A colour for each column in turn. `taken` has, for each term, a bit for each colour in it.

    The search is sequential, and Python's lists and integers are the quickest for it.
    """
    terms, chosen = pattern.indices.tolist(), []
    for start, stop in pairwise(pattern.indptr.tolist()):
        own, used = terms[start:stop], 0
        for term in own:
            used |= taken[term]
        lowest_free = ~used & (used + 1)
        chosen.append(lowest_free.bit_length() - 1)
        for term in own:
            taken[term] |= lowest_free
    return chosen
