"""Looks for mass that a proposal misses, and finds the leaders of one that does not miss it.

A look is a walk along one parameter that bends the others, and a pilot drawn along that walk. If
the pilot shows the best proposal so far to be poor, the parameter joins the leaders.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.adaptation import Round, adapt, choose_control, first_proposal
from jaxcov._posterior.proposal.blocks import Proposal
from jaxcov._posterior.proposal.coverage import ReferenceSample
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity
from jaxcov._posterior.proposal.sampler import HOST, Place
from jaxcov._posterior.proposal.start import Start
from jaxcov._posterior.proposal.streams import random_stream
from jaxcov._posterior.transport.bending import is_explained, suspects
from jaxcov._posterior.transport.conditional import Frame, interactions
from jaxcov._posterior.transport.grid import OverBudgetError, Walk
from jaxcov._posterior.transport.laplace import Failure
from jaxcov._posterior.transport.ridge import CurvedProposal, Ridge
from jaxcov._posterior.transport.unbounded import Unbounded

_SLIGHT, _MILD, _STRONG = 0.1, 1.0, 8.0  # bends: a t's tails cover a mild one, never a strong one
_MOST_LOOKS = 2  # for each further leader
_MOST_LEADERS = 3  # nodes grow about eightfold with each
_MOST_HELD = 6  # parameters looked along, each with those before it held
_SMALL = 16  # parameters, up to which a walk along two costs less than the draws
_NODES_PER_LEADER = 8  # about the fewest that a walk takes
_GOOD, _POOR = 4.0, 12.0  # costs; the default draws then give deviations to 0.8% and 1.4%
_PROMISING = 2 * _POOR  # the cost of a look; adaptation usually halves it at least
_GAIN = 1.5  # in cost, that a further leader must bring, since pilots are noisy
_FIRST_ROUNDS = 4  # of plain adaptation; if it needs more, a ridge is the likelier cure
_MOST_RIDGE_ROUNDS = 3  # a ridge that needs more lacks a leader
_LOOK_DRAWS = 1024  # enough to show a region with a thousandth of the mass, or of a variance
_CHEAP_PAIRS = 1000  # at a node; with more, a look first tries to do without them


class Candidate(NamedTuple):
    proposal: Proposal
    leaders: tuple[int, ...]
    pilot: ReferenceSample | None
    last: Round

    @property
    def log_evidence(self) -> float:
        found = self.pilot.log_evidence if self.pilot else None
        return -np.inf if found is None else found


class Choice(NamedTuple):
    """A proposal, and what was learned on the way to it."""

    proposal: Proposal
    control: Gaussian | None
    log_evidence: float
    surveys: list[ReferenceSample]  # along parameters that it does not follow
    unbounded: set[int]  # parameters along which the density hardly falls
    unexplored: set[int]  # those that bend the rest strongly, but could not be followed
    tail_axes: tuple[Array, Array]  # a centre, and columns along which to probe the far tails


def _plain(last: Round) -> Candidate:
    return Candidate(last.proposal, (), ReferenceSample.of_pilot(last.pilot), last)


class _Look(NamedTuple):
    leader: int
    ridge: Ridge
    survey: ReferenceSample


@dataclass
class Search:
    """No walk spends more than `allowance` evaluations."""

    density: LogDensity
    start: Start
    space: Unbounded
    allowance: int
    generator: np.random.Generator
    best: Candidate
    surveys: list[ReferenceSample] = field(default_factory=list)
    unbounded: set[int] = field(default_factory=set)
    suspected: set[int] = field(default_factory=set)
    explored: set[int] = field(default_factory=set)

    @classmethod
    def run(
        cls,
        place: Place,
        density: LogDensity,
        start: Start,
        allowance: int,
        generator: np.random.Generator,
    ) -> "Search":
        rounds = adapt(place, density, start.gaussian, start.bounds, generator)
        plain = _plain(deque(islice(rounds, _FIRST_ROUNDS), maxlen=1)[0])
        space = Unbounded.near(start.gaussian, start.bounds)
        search = cls(density, start, space, allowance, generator, plain)
        search.lead_from(start.gaussian)
        if search.best is plain or search.cost(search.best) > _POOR:
            for last in deque(rounds, maxlen=1):
                search.offer(plain := _plain(last))
            # The bulk may bend where the start does not.
            if not start.is_near_mode and not search.surveys:
                search.lead_from(plain.last.proposal.shape)
        return search

    def choice(self) -> Choice:
        best, start = self.best, self.start
        return Choice(
            best.proposal,
            None if best.leaders else choose_control(best.last, start.gaussian, start.bounds),
            best.log_evidence,
            self.surveys_beside(best),
            set(self.unbounded),
            self.unexplored,
            self._tail_axes(),
        )

    def _tail_axes(self) -> tuple[Array, Array]:
        if not isinstance(self.best.proposal, CurvedProposal):
            return self.start.base.origin[0], self.start.laplace.factor
        ridge = self.best.proposal.ridge
        factor = ridge.frame.basis @ ridge.frame.root(ridge.central)
        factor *= np.exp(ridge.space.log_slopes(ridge.central.centre))[:, None]
        return ridge.space.parameters(ridge.central.centre), factor

    def safer_choice(self) -> Choice:
        """For when the draws have shown the last one to be wanting.

        A parameter can bend the rest little and yet have a long tail, as when either of two
        variances can vanish but not both. So a small model tries its longest tails as leaders.
        """
        best, size = self.best, len(self.start.gaussian.centre)
        count = size if size <= _MOST_LEADERS else 2
        if best.pilot and 1 < size <= _SMALL and len(best.leaders) < count:
            longest = np.argsort(-best.pilot.kurtosis, kind="stable").tolist()
            leaders = tuple(dict.fromkeys([*best.leaders, *longest]))[:count]
            if isinstance(best.proposal, CurvedProposal):
                gaussian = _bulk(best.proposal.ridge)
            else:
                gaussian = self.space.image(best.proposal.shape)
            ridge = self._ridge(gaussian, leaders)
            if ridge and not self.unbounded and self.cost(other := self._adapted(ridge)) <= _GOOD:
                self.best = other
        choice = self.choice()
        return choice._replace(proposal=choice.proposal.with_heavier_tails())

    @property
    def unexplored(self) -> set[int]:
        return self.suspected - self.explored

    def lead_from(self, gaussian: Gaussian) -> None:
        """Look along one parameter after another, holding each, until nothing bends the rest."""
        gaussian = self.space.image(gaussian)
        held: tuple[int, ...] = ()
        leaders: tuple[int, ...] = ()
        while len(held) < _MOST_HELD:
            wanting = self.unexplored or (self.cost(self.best) > _POOR and held == leaders)
            least = _SLIGHT if wanting else _MILD
            likely, bend = suspects(self._in_space, gaussian, held, least)
            if not likely:
                return
            if bend > _STRONG:
                self.suspected.add(likely[0])
            looks = self._looks(gaussian, likely[:_MOST_LOOKS], held)
            # The one that leaves the rest nearest to Gaussian. A failed look is no evidence
            # against the likeliest, for it may have failed in the funnel of the next.
            look = min(looks, key=lambda look: look.survey.log_weight_spread, default=None)
            if likely[0] in self.unexplored:
                look = None
            held += (look.leader if look else likely[0],)
            if look:  # if its walk was blocked, some later one must get through
                self.suspected.add(look.leader)
            if self.cost(self.best) <= _GOOD and not self.unexplored:
                continue
            leaders = self._still_needed(gaussian, leaders, held)
            # The last leader is the dearest, so it is taken only if it leaves little to follow.
            promising = look is not None and look.survey.own_cost <= _PROMISING
            if len(leaders) + (not promising) >= _MOST_LEADERS:
                continue
            leaders += held[-1:]
            ridge = look.ridge if look else None
            if len(held) > 1:  # the look was of a slice
                ridge = self._ridge(gaussian, leaders)
            if ridge:
                self.offer(self._adapted(ridge))
                gaussian = _bulk(ridge)

    def surveys_beside(self, candidate: Candidate) -> list[ReferenceSample]:
        """Those that went where its own pilot may not have."""
        return [s for s in self.surveys if not set(s.leaders) <= set(candidate.leaders)]

    def cost(self, candidate: Candidate) -> float:
        """At its worst, over its own pilot and those."""
        if candidate.pilot is None:
            return np.inf
        surveys = candidate.pilot, *self.surveys_beside(candidate)
        return max(survey.cost(candidate.proposal, candidate.log_evidence) for survey in surveys)

    def offer(self, candidate: Candidate) -> None:
        """A later round replaces an earlier one, and any other proposal must do clearly better."""
        if candidate.leaders == self.best.leaders or _GAIN * self.cost(candidate) < self.cost(
            self.best
        ):
            self.best = candidate

    def _in_space(self, y: Array) -> Array:
        return self.density(self.space.parameters(y)) + self.space.log_slopes(y).sum(axis=1)

    def _still_needed(
        self, gaussian: Gaussian, leaders: tuple[int, ...], held: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Without any that only stood in for the parameter held last."""
        for leader in leaders:
            others = tuple(i for i in leaders if i != leader)
            if is_explained(self._in_space, gaussian, leader, others, held[-1]):
                leaders = others
                self.suspected.discard(leader)
        return leaders

    def _looks(self, gaussian: Gaussian, likely: list[int], held: tuple[int, ...]) -> list[_Look]:
        looks: list[_Look] = []
        for leader in likely:
            if look := self._look(gaussian, leader, held):
                looks.append(look)
                self.surveys.append(look.survey)
                if look.survey.own_cost <= _GOOD:
                    break  # no rival could do much better
        return looks

    def _look(self, gaussian: Gaussian, leader: int, held: tuple[int, ...]) -> _Look | None:
        look, frame = None, self._frame(gaussian, (leader,), held)
        rigid = [Frame.of(gaussian, (leader,), held, None)] * (len(frame.pairs[0]) > _CHEAP_PAIRS)
        for each in (*rigid, frame):
            if (ridge := self._walked(gaussian, each, held)) and (
                survey := self._survey(ridge, held)
            ):
                look = _Look(leader, ridge, survey)
                if survey.own_cost <= _POOR:
                    break
        return look

    def _survey(self, ridge: Ridge, held: tuple[int, ...]) -> ReferenceSample | None:
        size = len(ridge.standard.centre)
        uniform = random_stream(size, self.generator)(_LOOK_DRAWS // 2)
        proposal = first_proposal(ridge.standard, None)
        _, u, log_density = proposal.draw(proposal.make_variates(uniform))
        x, log_slope, _ = ridge.parameters(u)
        values, leaders = self.density(x), tuple(ridge.frame.leaders.tolist())
        return ReferenceSample.of_points(x, values, values + log_slope - log_density, leaders, held)

    def _frame(self, gaussian: Gaussian, leaders: tuple[int, ...], held: tuple[int, ...]) -> Frame:
        linked = interactions(self._in_space, gaussian, self.start.hessian, leaders + held)
        return Frame.of(gaussian, leaders, held, linked)

    def _ridge(self, gaussian: Gaussian, leaders: tuple[int, ...]) -> Ridge | None:
        frame = self._frame(gaussian, leaders, ())
        if not self._affords(frame):
            frame = Frame.of(gaussian, leaders, (), None)
        return self._walked(gaussian, frame, ())

    def _affords(self, frame: Frame) -> bool:
        each = len(frame.pairs[0]) + 4 * len(frame.followers)  # a Hessian, and two passes
        return each * _NODES_PER_LEADER ** len(frame.leaders) <= self.allowance

    def _walked(self, gaussian: Gaussian, frame: Frame, held: tuple[int, ...]) -> Ridge | None:
        if not self._affords(frame):
            return None
        walk, leaders = (
            Walk(self._in_space, frame, self.space, self.allowance),
            frame.leaders.tolist(),
        )
        try:
            line = walk.from_gaussian(gaussian, held)
        except OverBudgetError:
            return None
        if line is Failure.EDGE:  # no funnel, but a wall, which the weights do show
            self.explored.update(leaders)
        if isinstance(line, Failure):
            return None
        self.unbounded |= walk.unbounded
        self.explored |= set(leaders) - walk.blocked
        return Ridge(frame, line, self.space)

    def _adapted(self, ridge: Ridge) -> Candidate:
        rounds = adapt(HOST, ridge.straightened(self.density), ridge.standard, None, self.generator)
        last = list(islice(rounds, _MOST_RIDGE_ROUNDS))[-1]
        pilot, leaders = last.pilot, tuple(ridge.frame.leaders.tolist())
        x, log_slope, log_tilt = ridge.parameters(pilot.x.fetch())
        log_weights = pilot.log_weight - log_tilt
        values = log_weights + pilot.log_density - log_slope
        if survey := ReferenceSample.of_points(
            x, values, log_weights + pilot.shape.log_volume, leaders
        ):
            self.surveys.append(survey)
        return Candidate(CurvedProposal(ridge, last.proposal), leaders, survey, last)


def _bulk(ridge: Ridge) -> Gaussian:
    """The conditional at the ridge's centre, beside independent leaders."""
    frame, centre = ridge.frame, ridge.central.centre
    own = np.eye(len(centre))[:, frame.leaders] * ridge.line.deviations
    factor = np.hstack([own, frame.basis @ frame.root(ridge.central)])
    return Gaussian(centre, factor, np.concatenate([frame.leaders, frame.followers]))
