"""Chooses between the plain proposal and curved ones, and looks for mass that the choice misses.

A curved proposal draws up to three parameters, its leaders, from their marginal distribution on a
grid, and the others, its followers, from a Gaussian that depends on them. Leaders are found by
forward selection:

1. `bending.rank_leaders` nominates the parameters that bend the rest. With none, the search ends.
2. Each nominee gets a trial: a grid along it alone, and a sample drawn along that grid. The sample
   reaches where the plain proposal may not, so it is kept as a `Reference`, on which the cost
   of any proposal is judged.
3. The nominee is held from then on. If the best proposal so far is not good on all the references,
   it becomes a leader, and the curved proposal with these leaders competes with the best.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.coverage import Missed, Reference, has_heavy_tail
from jaxcov._posterior.modes import Start
from jaxcov._posterior.proposal.adaptation import Pilot, adapt, first_proposal
from jaxcov._posterior.proposal.distributions import (
    NEAR_BOUND,
    Gaussian,
    LogDensity,
    Proposal,
    SkewedT,
)
from jaxcov._posterior.proposal.sampler import HOST, MIN_ROWS, Control, Host, random_stream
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

_GOOD_COST = 4.0  # the default draws then give the deviations to 0.8%
_POOR_COST = 12.0  # and then to 1.4%
_MAX_LAST_TRIAL_COST = 2 * _POOR_COST  # adaptation usually halves a trial's cost at least
_MIN_GAIN = 1.5  # in cost, that other leaders must bring, since pilots are noisy
_MAX_TRIALS = 2  # for each parameter that is held
_MAX_LEADERS = 3  # the nodes of a grid grow about eightfold with each
_MAX_HELD = 6  # parameters tried in turn, each with those before it held
_MAX_SMALL_SIZE = 16  # parameters, up to which a grid along two costs less than the draws
FIRST_ROUNDS = 4  # of plain adaptation; if it needs more, a curved proposal is the likelier cure
_MAX_CURVED_ROUNDS = 3  # a curved proposal that needs more lacks a leader
_MAX_CHEAP_PAIRS = 1000  # in a node's Hessian; with more, a trial first does without them


class _Candidate(NamedTuple):
    """A proposal after adaptation, and the last pilot to which it was fitted."""

    proposal: Proposal
    pilot: Reference

    @classmethod
    def plain(cls, pilot: Pilot, proposal: SkewedT) -> "_Candidate":
        log_posterior = pilot.log_weight + pilot.log_density
        return cls(proposal, Reference(pilot.x, log_posterior, pilot.log_weight))


class _Trial(NamedTuple):
    """A grid along one parameter and a sample from it, or None for both if the grid failed."""

    parameter: int
    transport: TransportMap | None = None
    sample: Reference | None = None

    @property
    def cost(self) -> float:
        return np.inf if self.sample is None else self.sample.own_cost

    @property
    def misfit(self) -> float:
        """How far from Gaussian it leaves the followers."""
        return np.inf if self.sample is None else self.sample.log_weight_spread


class Search:
    """The search for one mode's proposal, whose plain pilots are drawn at `place`.

    Attributes:
        max_calls: The most evaluations that any one grid may take.
        bulk: A Gaussian that describes the bulk, in the unbounded coordinates of `space`.
        held: The parameters that have been tried, in order.
        leaders: Those of them that a curved proposal is to follow.
        best: The best proposal so far.
        references: Every sample that was drawn along a grid.
        required: The parameters along which some grid must get through, if the draws are to be
            trusted to cover the mass.
        reach: For each parameter that has had a grid, the most that any of them established.
    """

    def __init__(
        self,
        place: Host,
        density: LogDensity,
        start: Start,
        max_calls: int,
        generator: np.random.Generator,
    ) -> None:
        self.density, self.start = density, start
        self.max_calls, self.generator = max_calls, generator
        self.space = Unbounded.near(start.gaussian, start.bounds)
        self.references: list[Reference] = []
        self.required: set[int] = set()
        self.reach: dict[int, Reach] = {}

        rounds = adapt(place, density, start.gaussian, start.bounds, generator)
        self.best = plain = _Candidate.plain(*_last_of(islice(rounds, FIRST_ROUNDS))[0])
        self._select_leaders(start.gaussian)
        if self.best is not plain and self._cost(self.best) <= _POOR_COST:
            return
        for last in _last_of(rounds):
            self._offer(plain := _Candidate.plain(*last))
        # Far from a mode, the bulk may bend where the start does not.
        if not start.is_near_mode and not self.references:
            self._select_leaders(plain.proposal.shape)

    @property
    def proposal(self) -> Proposal:
        return self.best.proposal

    @property
    def log_evidence(self) -> float:
        """The estimate from the proposal's pilot."""
        return self.best.pilot.log_evidence

    @property
    def unexplored(self) -> list[int]:
        """The parameters that bend the rest strongly, but that no grid could follow."""
        return [i for i in self.required if self.reach[i] is Reach.BLOCKED]

    def choose_control(self) -> Control | None:
        """The Gaussian whose weights are most like the posterior's, if any is within bounds."""
        (proposal, pilot), start = self.best, self.start
        if isinstance(proposal, CurvedProposal) or not len(pilot.x):
            return None
        both = start.gaussian, proposal.shape
        inside = [own for own in both if own.distance_to_bounds(*start.bounds).min() > NEAR_BOUND]
        return Control.of(min(inside, key=pilot.misfit), proposal.shape) if inside else None

    def has_heavy_tail(self) -> bool:
        """From the grids along any leaders, and from probes far out along the other axes."""
        centre, axes = self.start.laplace.centre, self.start.laplace.factor
        if isinstance(self.proposal, CurvedProposal):
            centre, axes = self.proposal.transport.follower_axes
        return Reach.ENDLESS in self.reach.values() or has_heavy_tail(self.density, centre, axes)

    def find_missed(self, draws: int, share: float) -> list[Missed]:
        """What each grid shows beyond so many draws, if this mode has that share of the mass."""
        references = self._references_for(self.best)
        return [own.missed(self.proposal, self.log_evidence, draws, share) for own in references]

    def be_cautious(self) -> None:
        """Change the proposal for a second sample, when the weights of the first had a heavy tail.

        Pilots are too small to show such a tail, so this one gives up efficiency for safety: it
        has heavier tails in every coordinate. And a parameter can have a long tail with hardly
        any bend, as when either of two variances can vanish but not both. So in a small model
        the parameters whose own cost is highest become leaders, if that gives a good proposal.
        """
        best, size = self.best, len(self.start.gaussian.centre)
        pilot, count = best.pilot, size if size <= _MAX_LEADERS else 2
        if len(pilot.x) and 1 < size <= _MAX_SMALL_SIZE and len(pilot.leaders) < count:
            dearest = np.argsort(-pilot.costs(best.proposal, pilot.log_evidence), kind="stable")
            leaders = tuple(dict.fromkeys([*pilot.leaders, *dearest.tolist()]))[:count]
            if isinstance(best.proposal, CurvedProposal):
                self.bulk = best.proposal.transport.bulk
            else:
                self.bulk = self.space.image(best.proposal.shape)
            transport = self._build_transport(leaders)
            if transport is not None and Reach.ENDLESS not in self.reach.values():
                other = self._adapt_curved(transport)
                best = other if self._cost(other) <= _GOOD_COST else best
        self.best = best._replace(proposal=best.proposal.with_heavier_tails())

    # Forward selection.

    def _select_leaders(self, gaussian: Gaussian) -> None:
        """Hold one parameter after another, until none is left that bends the rest."""
        self.bulk = self.space.image(gaussian)
        self.held: tuple[int, ...] = ()
        self.leaders: tuple[int, ...] = ()
        while len(self.held) < _MAX_HELD and (trial := self._try_nominees()):
            self.held += (trial.parameter,)
            if self.unexplored or self._cost(self.best) > _GOOD_COST:
                self._add_leader(trial)

    def _try_nominees(self) -> _Trial | None:
        """The trial of the parameter to hold next, or None if no parameter bends the rest."""
        # A slight bend is worth a trial only while something is wrong that a leader could mend.
        is_poor = self.held == self.leaders and self._cost(self.best) > _POOR_COST
        min_bend = SLIGHT_BEND if is_poor or self.unexplored else MILD_BEND
        nominees, largest_bend = rank_leaders(self._log_density, self.bulk, self.held, min_bend)
        if not nominees:
            return None
        if largest_bend > STRONG_BEND:
            self.required.add(nominees[0])
        trials = []
        for parameter in nominees[:_MAX_TRIALS]:
            trials.append(self._try_parameter(parameter))
            if trials[-1].cost <= _GOOD_COST:
                break  # no rival could do much better
        # A blocked grid is no evidence against the first nominee, since what blocked it may be
        # the funnel of the next leader. A grid along both may yet get through.
        if nominees[0] in self.unexplored:
            return _Trial(nominees[0])
        best = min(trials, key=lambda trial: trial.misfit)
        if best.sample is not None:
            self.required.add(best.parameter)
        return best

    def _try_parameter(self, parameter: int) -> _Trial:
        """Lay a grid along one parameter, and keep a sample from it as a reference."""
        structures = [self._find_structure((parameter,), self.held)]
        if len(structures[0].pairs[0]) > _MAX_CHEAP_PAIRS:
            structures.insert(0, Structure.of(self.bulk, (parameter,), self.held, None))
        trial = _Trial(parameter)
        for structure in structures:
            transport = self._lay_grid(structure)
            if transport is not None and len((sample := self._sample_along(transport)).x):
                trial = _Trial(parameter, transport, sample)
            if trial.cost <= _POOR_COST:
                break
        if trial.sample is not None:
            self.references.append(trial.sample)
        return trial

    def _add_leader(self, trial: _Trial) -> None:
        """Make a leader of the parameter held last, if there is room, and offer the proposal."""
        for leader in self.leaders:  # an earlier one may only have stood in for this one
            others = tuple(i for i in self.leaders if i != leader)
            if is_explained(self._log_density, self.bulk, leader, others, trial.parameter):
                self.leaders = others
                self.required.discard(leader)
        # The last leader is the dearest, so it is taken only if it leaves little to follow.
        room = _MAX_LEADERS if trial.cost <= _MAX_LAST_TRIAL_COST else _MAX_LEADERS - 1
        if len(self.leaders) >= room:
            return
        self.leaders += (trial.parameter,)
        # Only the first trial is of the whole posterior. The later ones are of slices.
        transport = trial.transport if len(self.held) == 1 else self._build_transport(self.leaders)
        if transport is not None:
            self._offer(self._adapt_curved(transport))
            self.bulk = transport.bulk

    # Grids, and the proposals on them.

    def _log_density(self, y: Array) -> Array:
        """In the unbounded coordinates."""
        return self.density(self.space.parameters(y)) + self.space.log_slopes(y).sum(axis=1)

    def _find_structure(self, leaders: tuple[int, ...], held: tuple[int, ...]) -> Structure:
        linked = find_interactions(self._log_density, self.bulk, self.start.hessian, leaders + held)
        return Structure.of(self.bulk, leaders, held, linked)

    def _build_transport(self, leaders: tuple[int, ...]) -> TransportMap | None:
        """A map of the whole posterior. If need be, the followers keep their correlations."""
        structure = self._find_structure(leaders, ())
        if not is_affordable(structure, self.max_calls):
            structure = Structure.of(self.bulk, leaders, (), None)
        return self._lay_grid(structure)

    def _lay_grid(self, structure: Structure) -> TransportMap | None:
        density, space = self._log_density, self.space
        line, found = build_grid(density, self.bulk, structure, space, self.max_calls)
        for leader, reach in found.items():
            self.reach[leader] = max(reach, self.reach.get(leader, Reach.BLOCKED))
        return None if line is None else TransportMap(structure, line, space)

    def _sample_along(self, transport: TransportMap) -> Reference:
        """One block of draws, which can show a region with a thousandth of a variance."""
        proposal, structure = first_proposal(transport.standard, None), transport.structure
        uniform = random_stream(len(proposal.shape.centre), self.generator)(MIN_ROWS // 2)
        _, u, log_density = proposal.draw(proposal.make_variates(uniform))
        x, log_jacobian, _ = transport.forward(u)
        values, leaders = self.density(x), tuple(structure.leaders.tolist())
        log_weights = values + log_jacobian - log_density
        return Reference(x, values, log_weights, leaders, structure.held)

    def _adapt_curved(self, transport: TransportMap) -> _Candidate:
        """Adapt the plain proposal in the map's coordinates. Its last pilot becomes a reference."""

        def target(u: Array) -> Array:
            x, log_jacobian, log_tilt = transport.forward(u)
            return self.density(x) + log_jacobian + log_tilt

        rounds = adapt(HOST, target, transport.standard, None, self.generator)
        pilot, proposal = _last_of(islice(rounds, _MAX_CURVED_ROUNDS))[0]
        leaders = tuple(transport.structure.leaders.tolist())
        x, log_jacobian, log_tilt = transport.forward(pilot.x)
        log_weights = pilot.log_weight - log_tilt
        sample = Reference(x, log_weights + pilot.log_density - log_jacobian, log_weights, leaders)
        if len(sample.x):
            self.references.append(sample)
        return _Candidate(CurvedProposal(transport, proposal), sample)

    # Judging proposals.

    def _references_for(self, candidate: _Candidate) -> list[Reference]:
        """Those that went where its own pilot may not have."""
        followed = set(candidate.pilot.leaders)
        return [own for own in self.references if not followed.issuperset(own.leaders)]

    def _cost(self, candidate: _Candidate) -> float:
        """The worst over the parameters, on its own pilot and on those references."""
        proposal, pilot = candidate
        if not len(pilot.x):
            return np.inf
        samples = pilot, *self._references_for(candidate)
        return float(max(own.costs(proposal, pilot.log_evidence).max() for own in samples))

    def _offer(self, candidate: _Candidate) -> None:
        """A later round replaces an earlier one, and any other proposal must do clearly better."""
        is_later_round = candidate.pilot.leaders == self.best.pilot.leaders
        if is_later_round or _MIN_GAIN * self._cost(candidate) < self._cost(self.best):
            self.best = candidate


def _last_of(rounds: Iterator[tuple[Pilot, SkewedT]]) -> deque[tuple[Pilot, SkewedT]]:
    """Run the rounds, and keep only the last, if there is any."""
    return deque(rounds, maxlen=1)
