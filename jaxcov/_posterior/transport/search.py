"""Chooses between the plain proposal and curved ones, and looks for mass that the choice misses.

A curved proposal draws up to three parameters, its leaders, from their marginal distribution on a
grid, and the others, its followers, from a Gaussian that depends on them. Leaders are found by
forward selection:

1. `bending.rank_leaders` nominates the parameters that bend the rest. With none, the search ends.
2. Each nominee gets a trial: a grid along it alone, and a sample drawn along that grid. The sample
   reaches where the plain proposal may not, so it is kept as a reference for judging proposals.
3. The nominee is held from then on. If the best proposal so far is not good on all the references,
   it becomes a leader, and the curved proposal with these leaders competes with the best.

A proposal is judged by points that were drawn from another, and so may lie where it never goes.
The criterion is the cost of a proposal q for the posterior p. With s a parameter in standard units,
h = 1 + s^2, and N the usual number of draws, it is the largest over the parameters of

    (E_p[h^2 p / q; reached] + N E_p[h; not reached]^2) / 6.

That is N times the mean squared error of the mean of h, relative to exact draws from a Gaussian,
which cost one. The region that N draws do not reach adds bias, and the rest adds variance.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.modes import Start
from jaxcov._posterior.proposal.adaptation import (
    Pilot,
    Round,
    adapt,
    choose_control,
    first_proposal,
)
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Proposal
from jaxcov._posterior.proposal.sampler import HOST, Place, Rows, random_stream
from jaxcov._posterior.transport.bending import (
    MILD_BEND,
    SLIGHT_BEND,
    STRONG_BEND,
    is_explained,
    rank_leaders,
)
from jaxcov._posterior.transport.conditional import Structure, Unbounded, find_interactions
from jaxcov._posterior.transport.curved import CurvedProposal, TransportMap
from jaxcov._posterior.transport.grid import Reach, build_grid, is_affordable

# The cost of a proposal.

_MAX_LOG_WEIGHT = 300.0  # either way; it only keeps the arithmetic finite
_GAUSSIAN_COST = 6.0  # E (1 + s^2)^2
MIN_EXPECTED_DRAWS = 2.0  # in a region that is reached; fewer show no error among the replicates
_USUAL_DRAWS = 2**15  # costs are for a sample of the default size


class Missed(NamedTuple):
    """A share of the mass, and what leaving it out does to means and deviations, in deviations."""

    mass: float
    mean: Array
    deviation: Array


@dataclass(frozen=True)
class ReferenceSample:
    """m weighted points of the posterior, against which proposals are judged.

    Attributes:
        log_posterior: At the points, `(m,)`.
        leaders: The parameters whose grid it was drawn along. Empty for a plain pilot.
        held: The parameters that were held, if it is a sample of a slice of the posterior.
        log_evidence: The log of its mean weight. A slice has none, and is taken to be typical.
    """

    x: Rows
    log_posterior: Array
    log_weights: Array
    leaders: tuple[int, ...]
    held: tuple[int, ...]
    log_evidence: float | None

    @classmethod
    def of_points(
        cls,
        x: Array,
        log_posterior: Array,
        log_weights: Array,
        leaders: tuple[int, ...],
        held: tuple[int, ...] = (),
    ) -> "ReferenceSample | None":
        """None if no point was in the domain."""
        if not (kept := np.isfinite(log_weights)).any():
            return None
        log_evidence = None if held else float(logsumexp(log_weights[kept]) - np.log(len(x)))
        rows = Rows.on_host(x[kept])
        return cls(rows, log_posterior[kept], log_weights[kept], leaders, held, log_evidence)

    @classmethod
    def of_pilot(cls, pilot: Pilot) -> "ReferenceSample | None":
        """From a pilot of the plain proposal. None if no point was in the domain."""
        if not np.isfinite(pilot.log_weight).any():
            return None
        log_weights = pilot.log_weight + pilot.shape.log_volume
        log_evidence = float(logsumexp(log_weights) - np.log(len(log_weights)))
        return cls(pilot.x, pilot.log_weight + pilot.log_density, log_weights, (), (), log_evidence)

    @property
    def log_weight_spread(self) -> float:
        """A range between quantiles, which tells proposals apart even when both are poor."""
        return float(np.subtract(*np.quantile(self.log_weights, [0.9, 0.25])))

    @cached_property
    def own_cost(self) -> float:
        """The cost of the proposal that it was drawn from."""
        terms = len(self.x) * self._weights**2
        _, (square,), (fourth,) = self._sum_powers(terms)
        return float(np.max(terms.sum() + 2 * square + fourth) / _GAUSSIAN_COST)

    def costs(self, proposal: Proposal, log_evidence: float) -> Array:
        """A proposal's cost for each parameter, given its own estimate of the evidence."""
        mass, weights, is_lost = self._judge(proposal, log_evidence, _USUAL_DRAWS)
        reached, lost = np.where(is_lost, 0, mass * weights), np.where(is_lost, mass, 0)
        _, square, fourth = self._sum_powers(reached, lost)
        variance, bias = reached.sum() + 2 * square[0] + fourth[0], lost.sum() + square[1]
        return (variance + _USUAL_DRAWS * bias**2) / _GAUSSIAN_COST

    def missed(self, proposal: Proposal, log_evidence: float, draws: int) -> Missed:
        """The part of the posterior that so many draws from the proposal would not reach."""
        mass, _, is_lost = self._judge(proposal, log_evidence, draws)
        lost = np.where(is_lost, mass, 0)
        (first,), (square,), _ = self._sum_powers(lost)
        is_free = self._standard_units[1] > 0
        return Missed(float(lost.sum()), np.abs(first), np.abs(square - is_free * lost.sum()) / 2)

    def _judge(
        self, proposal: Proposal, log_evidence: float, draws: int
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, its weight had the proposal drawn it, and whether it is out of reach.

        `log_evidence` is the proposal's own estimate, and so the log of its mean weight.
        """
        with np.errstate(all="ignore"):
            log_weights = self.log_posterior - self.x.map(_log_density, proposal) - log_evidence
        weights = np.exp(np.fmin(log_weights, _MAX_LOG_WEIGHT).clip(-_MAX_LOG_WEIGHT))
        mass = self._weights
        if self.log_evidence is not None:  # one that found less mass speaks for that much only
            mass = mass * np.exp(min(0.0, self.log_evidence - log_evidence))
        # A point stands for a region whose probability under the proposal is its mass over weight.
        order, is_lost = np.argsort(-weights), np.empty(len(weights), dtype=bool)
        is_lost[order] = np.cumsum((mass / weights)[order]) * draws < MIN_EXPECTED_DRAWS
        return mass, weights, is_lost

    @cached_property
    def _weights(self) -> Array:
        return softmax(self.log_weights)

    @cached_property
    def _standard_units(self) -> tuple[Array, Array]:
        """Each parameter's mean, and the reciprocal of its deviation, or zero if it is held."""
        mean = sum(self.x.reduce(_sum_points, self._weights))
        variance = sum(self.x.reduce(_sum_squares, self._weights, mean))
        scale = 1 / np.sqrt(variance).clip(1e-150)
        scale[list(self.held)] = 0
        return np.asarray(mean), scale

    def _sum_powers(self, *weights: Array) -> Array:
        """The sums of w s, w s^2 and w s^4 for each of k vectors w, of shape `(3, k, n)`."""
        columns = np.column_stack(weights)
        return np.sum(self.x.reduce(_sum_standard_powers, columns, *self._standard_units), axis=0)


# What follows runs on the blocks of points, under NumPy or JAX. The clips keep squares finite.


def _log_density(x: Array, proposal: Proposal) -> Array:
    return proposal.log_density(x)


def _sum_points(x: Array, weights: Array) -> Array:
    return weights @ x


def _sum_squares(x: Array, weights: Array, mean: Array) -> Array:
    return weights @ (x - mean).clip(-1e150, 1e150) ** 2


def _sum_standard_powers(x: Array, weights: Array, mean: Array, scale: Array) -> Array:
    standard = ((x - mean).clip(-1e150, 1e150) * scale).clip(-1e30, 1e30)
    squares = standard * standard
    return namespace(x).stack([weights.T @ power for power in (standard, squares, squares**2)])


# The search.

_GOOD_COST = 4.0  # the default draws then give the deviations to 0.8%
_POOR_COST = 12.0  # and then to 1.4%
_MAX_LAST_TRIAL_COST = 2 * _POOR_COST  # adaptation usually halves a trial's cost at least
_MIN_GAIN = 1.5  # in cost, that other leaders must bring, since pilots are noisy
_MAX_TRIALS = 2  # for each parameter that is held
_MAX_LEADERS = 3  # the nodes of a grid grow about eightfold with each
_MAX_HELD = 6  # parameters tried in turn, each with those before it held
_MAX_SMALL_SIZE = 16  # parameters, up to which a grid along two costs less than the draws
_FIRST_ROUNDS = 4  # of plain adaptation; if it needs more, a curved proposal is the likelier cure
_MAX_CURVED_ROUNDS = 3  # a curved proposal that needs more lacks a leader
_TRIAL_DRAWS = 1024  # enough to show a region with a thousandth of the mass, or of a variance
_MAX_CHEAP_PAIRS = 1000  # in a node's Hessian; with more, a trial first does without them


class Choice(NamedTuple):
    """A proposal, and what was learned on the way to it. The estimators know no more of it.

    Attributes:
        control: A Gaussian to serve as a control variate, if one suits.
        log_evidence: The estimate from its pilot.
        references: Samples along parameters that it does not follow.
        has_endless_tail: Whether a grid ran out along a leader while the density hardly fell.
        unexplored: Parameters that bend the rest strongly, but that no grid could follow.
        tail_axes: A centre `(n,)` and columns `(n, k)`, along which the far tails remain to be
            tested. A grid has tested those of its leaders.
    """

    proposal: Proposal
    control: Gaussian | None
    log_evidence: float
    references: list[ReferenceSample]
    has_endless_tail: bool
    unexplored: frozenset[int]
    tail_axes: tuple[Array, Array]


class _Candidate(NamedTuple):
    """A proposal after adaptation. `pilot` is None if no draw of it was in the domain."""

    proposal: Proposal
    leaders: tuple[int, ...]
    pilot: ReferenceSample | None
    last: Round

    @classmethod
    def plain(cls, last: Round) -> "_Candidate":
        return cls(last.proposal, (), ReferenceSample.of_pilot(last.pilot), last)

    @property
    def log_evidence(self) -> float:
        found = None if self.pilot is None else self.pilot.log_evidence
        return -np.inf if found is None else found


class _Trial(NamedTuple):
    """A grid along one parameter and a sample from it, or None for both if the grid failed."""

    parameter: int
    transport: TransportMap | None = None
    sample: ReferenceSample | None = None

    @property
    def cost(self) -> float:
        return np.inf if self.sample is None else self.sample.own_cost

    @property
    def misfit(self) -> float:
        """How far from Gaussian it leaves the followers."""
        return np.inf if self.sample is None else self.sample.log_weight_spread


class _Selection(NamedTuple):
    """The state of forward selection. `gaussian` describes the bulk, in unbounded coordinates."""

    gaussian: Gaussian
    held: tuple[int, ...] = ()
    leaders: tuple[int, ...] = ()  # among the held


@dataclass
class Search:
    """The search for one mode's proposal.

    Attributes:
        max_calls: The most evaluations that any one grid may take.
        best: The best proposal so far.
        references: Every sample that was drawn along a grid.
        required: The parameters along which some grid must get through, if the draws are to be
            trusted to cover the mass.
        reach: For each parameter that has had a grid, the most that any of them established.
    """

    density: LogDensity
    start: Start
    space: Unbounded
    max_calls: int
    generator: np.random.Generator
    best: _Candidate
    references: list[ReferenceSample]
    required: set[int]
    reach: dict[int, Reach]

    @classmethod
    def run(
        cls,
        place: Place,
        density: LogDensity,
        start: Start,
        max_calls: int,
        generator: np.random.Generator,
    ) -> "Search":
        """Search. The plain proposal's pilots are drawn at `place`, and all else on the host."""
        rounds = adapt(place, density, start.gaussian, start.bounds, generator)
        plain = _Candidate.plain(_last_of(islice(rounds, _FIRST_ROUNDS))[0])
        space = Unbounded.near(start.gaussian, start.bounds)
        search = cls(density, start, space, max_calls, generator, plain, [], set(), {})
        search._select_leaders(start.gaussian)
        if search.best is not plain and search._cost(search.best) <= _POOR_COST:
            return search
        for last in _last_of(rounds):
            search._offer(plain := _Candidate.plain(last))
        # Far from a mode, the bulk may bend where the start does not.
        if not start.is_near_mode and not search.references:
            search._select_leaders(plain.last.proposal.shape)
        return search

    def first_choice(self) -> Choice:
        """The proposal of least cost."""
        return self._describe(self.best)

    def second_choice(self) -> Choice:
        """The proposal for a second sample, when the weights of the first had a heavy tail.

        Pilots are too small to show such a tail, so this one gives up efficiency for safety: it
        has heavier tails in every coordinate. And a parameter can have a long tail with hardly
        any bend, as when either of two variances can vanish but not both. So in a small model
        the parameters whose own cost is highest become leaders, if that gives a good proposal.
        """
        best, size = self.best, len(self.start.gaussian.centre)
        count = size if size <= _MAX_LEADERS else 2
        if best.pilot is not None and 1 < size <= _MAX_SMALL_SIZE and len(best.leaders) < count:
            costs = best.pilot.costs(best.proposal, best.log_evidence)
            dearest = np.argsort(-costs, kind="stable").tolist()
            leaders = tuple(dict.fromkeys([*best.leaders, *dearest]))[:count]
            transport = self._build_transport(self._bulk_of(best), leaders)
            if transport is not None and not self._has_endless_tail():
                other = self._adapt_curved(transport)
                best = other if self._cost(other) <= _GOOD_COST else best
        choice = self._describe(best)
        return choice._replace(proposal=choice.proposal.with_heavier_tails())

    # Forward selection.

    def _select_leaders(self, gaussian: Gaussian) -> None:
        """Hold one parameter after another, until none is left that bends the rest."""
        selection = _Selection(self.space.image(gaussian))
        while len(selection.held) < _MAX_HELD and (trial := self._try_nominees(selection)):
            selection = selection._replace(held=(*selection.held, trial.parameter))
            if self._unexplored() or self._cost(self.best) > _GOOD_COST:
                selection = self._add_leader(selection, trial)

    def _try_nominees(self, selection: _Selection) -> _Trial | None:
        """The trial of the parameter to hold next, or None if no parameter bends the rest."""
        gaussian, held, leaders = selection
        # A slight bend is worth a trial only while something is wrong that a leader could mend.
        is_wanting = self._unexplored() or (held == leaders and self._cost(self.best) > _POOR_COST)
        min_bend = SLIGHT_BEND if is_wanting else MILD_BEND
        nominees, largest_bend = rank_leaders(self._unbounded_density, gaussian, held, min_bend)
        if not nominees:
            return None
        if largest_bend > STRONG_BEND:
            self.required.add(nominees[0])
        trials = []
        for parameter in nominees[:_MAX_TRIALS]:
            trials.append(self._try_parameter(gaussian, parameter, held))
            if trials[-1].cost <= _GOOD_COST:
                break  # no rival could do much better
        # A blocked grid is no evidence against the first nominee, since what blocked it may be
        # the funnel of the next leader. A grid along both may yet get through.
        if nominees[0] in self._unexplored():
            return _Trial(nominees[0])
        best = min(trials, key=lambda trial: trial.misfit)
        if best.sample is not None:
            self.required.add(best.parameter)
        return best

    def _try_parameter(self, gaussian: Gaussian, parameter: int, held: tuple[int, ...]) -> _Trial:
        """Lay a grid along one parameter, and keep a sample from it as a reference."""
        structures = [self._find_structure(gaussian, (parameter,), held)]
        if len(structures[0].pairs[0]) > _MAX_CHEAP_PAIRS:
            structures.insert(0, Structure.of(gaussian, (parameter,), held, None))
        trial = _Trial(parameter)
        for structure in structures:
            transport = self._lay_grid(gaussian, structure)
            if transport is not None and (sample := self._sample_along(transport)) is not None:
                trial = _Trial(parameter, transport, sample)
            if trial.cost <= _POOR_COST:
                break
        if trial.sample is not None:
            self.references.append(trial.sample)
        return trial

    def _add_leader(self, selection: _Selection, trial: _Trial) -> _Selection:
        """Make a leader of the parameter held last, if there is room, and offer the proposal."""
        gaussian, held, leaders = selection
        for leader in leaders:  # an earlier one may only have stood in for this one
            others = tuple(i for i in leaders if i != leader)
            if is_explained(self._unbounded_density, gaussian, leader, others, trial.parameter):
                leaders = others
                self.required.discard(leader)
        # The last leader is the dearest, so it is taken only if it leaves little to follow.
        room = _MAX_LEADERS if trial.cost <= _MAX_LAST_TRIAL_COST else _MAX_LEADERS - 1
        if len(leaders) >= room:
            return _Selection(gaussian, held, leaders)
        leaders += (trial.parameter,)
        # Only the first trial is of the whole posterior. The later ones are of slices.
        transport = trial.transport if len(held) == 1 else self._build_transport(gaussian, leaders)
        if transport is None:
            return _Selection(gaussian, held, leaders)
        self._offer(self._adapt_curved(transport))
        return _Selection(transport.bulk, held, leaders)

    # Grids, and the proposals on them.

    def _unbounded_density(self, y: Array) -> Array:
        return self.density(self.space.parameters(y)) + self.space.log_slopes(y).sum(axis=1)

    def _find_structure(
        self, gaussian: Gaussian, leaders: tuple[int, ...], held: tuple[int, ...]
    ) -> Structure:
        hessian = self.start.hessian
        linked = find_interactions(self._unbounded_density, gaussian, hessian, leaders + held)
        return Structure.of(gaussian, leaders, held, linked)

    def _build_transport(self, gaussian: Gaussian, leaders: tuple[int, ...]) -> TransportMap | None:
        """A map of the whole posterior. If need be, the followers keep their correlations."""
        structure = self._find_structure(gaussian, leaders, ())
        if not is_affordable(structure, self.max_calls):
            structure = Structure.of(gaussian, leaders, (), None)
        return self._lay_grid(gaussian, structure)

    def _lay_grid(self, gaussian: Gaussian, structure: Structure) -> TransportMap | None:
        grid = build_grid(self._unbounded_density, gaussian, structure, self.space, self.max_calls)
        for leader, reach in grid.reach.items():
            self.reach[leader] = max(reach, self.reach.get(leader, Reach.BLOCKED))
        return None if grid.line is None else TransportMap(structure, grid.line, self.space)

    def _sample_along(self, transport: TransportMap) -> ReferenceSample | None:
        proposal, structure = first_proposal(transport.standard, None), transport.structure
        uniform = random_stream(len(proposal.shape.centre), self.generator)(_TRIAL_DRAWS // 2)
        _, u, log_density = proposal.draw(proposal.make_variates(uniform))
        x, log_jacobian, _ = transport.forward(u)
        values, leaders = self.density(x), tuple(structure.leaders.tolist())
        log_weights = values + log_jacobian - log_density
        return ReferenceSample.of_points(x, values, log_weights, leaders, structure.held)

    def _adapt_curved(self, transport: TransportMap) -> _Candidate:
        """Adapt the plain proposal in the map's coordinates. Its last pilot becomes a reference."""
        target = transport.pull_back(self.density)
        rounds = adapt(HOST, target, transport.standard, None, self.generator)
        (last,) = _last_of(islice(rounds, _MAX_CURVED_ROUNDS))
        pilot, leaders = last.pilot, tuple(transport.structure.leaders.tolist())
        x, log_jacobian, log_tilt = transport.forward(pilot.x.fetch())
        log_weights = pilot.log_weight - log_tilt
        values = log_weights + pilot.log_density - log_jacobian
        sample = ReferenceSample.of_points(x, values, log_weights + pilot.shape.log_volume, leaders)
        if sample is not None:
            self.references.append(sample)
        return _Candidate(CurvedProposal(transport, last.proposal), leaders, sample, last)

    def _bulk_of(self, candidate: _Candidate) -> Gaussian:
        if isinstance(candidate.proposal, CurvedProposal):
            return candidate.proposal.transport.bulk
        return self.space.image(candidate.proposal.shape)

    # Judging proposals.

    def _references_for(self, candidate: _Candidate) -> list[ReferenceSample]:
        """Those that went where its own pilot may not have."""
        return [own for own in self.references if not set(own.leaders) <= set(candidate.leaders)]

    def _cost(self, candidate: _Candidate) -> float:
        """The worst over the parameters, on its own pilot and on those references."""
        if candidate.pilot is None:
            return np.inf
        samples = candidate.pilot, *self._references_for(candidate)
        return max(own.costs(candidate.proposal, candidate.log_evidence).max() for own in samples)

    def _offer(self, candidate: _Candidate) -> None:
        """A later round replaces an earlier one, and any other proposal must do clearly better."""
        is_later_round = candidate.leaders == self.best.leaders
        if is_later_round or _MIN_GAIN * self._cost(candidate) < self._cost(self.best):
            self.best = candidate

    def _unexplored(self) -> frozenset[int]:
        return frozenset(i for i in self.required if self.reach[i] is Reach.BLOCKED)

    def _has_endless_tail(self) -> bool:
        return Reach.ENDLESS in self.reach.values()

    def _describe(self, candidate: _Candidate) -> Choice:
        proposal, start = candidate.proposal, self.start
        if isinstance(proposal, CurvedProposal):
            control, tail_axes = None, proposal.transport.follower_axes
        else:
            control = choose_control(candidate.last, start.gaussian, start.bounds)
            tail_axes = start.laplace.centre, start.laplace.factor
        return Choice(
            proposal=proposal,
            control=control,
            log_evidence=candidate.log_evidence,
            references=self._references_for(candidate),
            has_endless_tail=self._has_endless_tail(),
            unexplored=self._unexplored(),
            tail_axes=tail_axes,
        )


def _last_of(rounds: Iterator[Round]) -> deque[Round]:
    """Run the rounds, and keep only the last, if there is any."""
    return deque(rounds, maxlen=1)
