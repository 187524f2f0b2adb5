"""Fits the plain proposal, chooses between it and curved ones, and looks for mass that is missed.

A curved proposal draws up to three parameters, its leaders, from their marginal distribution on a
grid, and the others, its followers, from a Gaussian that depends on them. Leaders are found by
forward selection:

1. `Bends.rank_leaders` nominates the parameters that bend the rest. With none, the search ends.
2. Each nominee gets a trial: a grid along it alone, and a sample drawn along that grid. The sample
   reaches where the plain proposal may not, so it is kept as a `Reference`, on which the cost
   of any proposal is judged.
3. The nominee is held from then on. If the best proposal so far is not good on all the references,
   it becomes a leader, and the curved proposal with these leaders competes with the best.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import TINY, Array, outer
from jaxcov._posterior.curved import CurvedProposal, Proposal, Structure, TransportMap, Unbounded
from jaxcov._posterior.grid import (
    MILD_BEND,
    SLIGHT_BEND,
    STRONG_BEND,
    Bends,
    Reach,
    build_grid,
    find_interactions,
    is_affordable,
)
from jaxcov._posterior.modes import Start
from jaxcov._posterior.moments import Missed, Reference, has_heavy_tail
from jaxcov._posterior.proposal import (
    HEAVY_NU,
    SIDE_SHARE,
    Bounds,
    Gaussian,
    LogDensity,
    Skew,
    SkewedT,
    Tails,
)
from jaxcov._posterior.sampler import (
    HOST,
    Control,
    Host,
    Labels,
    Rows,
    Run,
    Sums,
    effective_size,
    random_stream,
    sobol_stream,
)

# The plain proposal is fitted to a density with pilot draws, which the final estimate does not use.
#
# Each round draws a pilot from the proposal, and matches the next proposal to its weighted mean,
# covariance and skewness. While few weights are effective they are tempered: raised to a power
# below one, which aims at a density between the proposal and the target.
#
# A pilot's draws stay in blocks where they were made. Array code runs on those blocks, under NumPy
# or JAX, and only its small results reach the host.

_DRAWS_PER_PARAMETER = 8  # in each half, so that a covariance can be estimated
_MIN_HALF, _MAX_HALF = 2**10, 2**13  # fewer draws show no skew; more would rival the final sample
_MAX_SOBOL_SIZE = 16  # beyond, some pairs of Sobol coordinates line up, and pass for correlation
_ONE_REPLICATE = np.zeros(1, dtype=int)


def pilot_draws(size: int) -> int:
    """The number of draws in a pilot for `size` parameters."""
    half = 2 ** int(np.ceil(np.log2(_DRAWS_PER_PARAMETER * size)))
    return 2 * int(np.clip(half, _MIN_HALF, _MAX_HALF))


class Pilot:
    """m draws in two independent halves, whose disagreement shows the noise of any statistic.

    Attributes:
        shape: That of the proposal, which defines z.
        log_density: Of z under the proposal, `(m,)`.
        log_weight: `(m,)`, with -inf outside the domain.
        sums: The weighted sums of each half.
        control_sums: The same with the weights of a standard normal z. Empty if the proposal is
            truncated, for then it does not cover that distribution.
    """

    def __init__(
        self, place: Host, density: LogDensity, proposal: SkewedT, generator: np.random.Generator
    ) -> None:
        shape, size = proposal.shape, len(proposal.shape.centre)
        control = Control.of(shape, shape) if proposal.bounds is None else None
        stream = sobol_stream if size <= _MAX_SOBOL_SIZE else random_stream
        halves = [Run(density, proposal, control, [stream(size, generator)]) for _ in range(2)]
        each = [pilot_draws(size) // 2]
        draws, counts = zip(*(block for half in halves for block in half.add_blocks(place, each)))
        self.shape = shape
        self.x = Rows(place, [own.x for own in draws], counts)
        self.z = Rows(place, [own.z for own in draws], counts)
        self.log_density = np.concatenate([half.log_densities for half in halves])
        self.log_weight = np.concatenate([half.log_weights for half in halves])
        self.sums = [half.sums for half in halves]
        self.control_sums = [half.control_sums for half in halves if control is not None]

    def tempered_sums(self, power: float) -> list[Sums]:
        """The sums of each half, with the weights raised to a power."""
        if power == 1:
            return self.sums
        blocks = self.z.reduce(_sum_block, power * self.log_weight, fill=-np.inf)
        return [_pool(blocks[: len(blocks) // 2]), _pool(blocks[len(blocks) // 2 :])]


def _pool(parts: list[Sums]) -> Sums:
    """Add up sums over parts of one replicate."""
    return reduce(lambda whole, part: whole.add(part, _ONE_REPLICATE), parts)


def _sum_block(z: Array, log_weight: Array) -> Sums:
    return Sums.of(log_weight, z, z, Labels(np.zeros(len(z), dtype=int), _ONE_REPLICATE))


# The rounds of adaptation.
_MAX_ROUNDS = 20  # tempering from a very poor start takes about ten
_MIN_EFFECTIVE = 16  # draws, below which matched moments are only noise
_CONTRACTION = 8  # of a proposal that misses the domain: 20 rounds then span all of float64
_SETTLED = 0.01  # the divergence between successive proposals at which adaptation ends
_SETTLED_SIZE = 20  # parameters whose noise adds that much divergence again
_MIN_PROGRESS = 1.05  # a smaller gain in the effective share is within a pilot's noise
_MAX_STALE_ROUNDS = 2  # without progress; one alone may be bad luck

# Tempering.
_MIN_EFFECTIVE_SHARE = 0.1  # of the pilot; the weights are tempered until so much is effective
_COOLING = 0.7  # the ratio of successive powers tried; finer steps gain nothing

# The centre and the scale.
_NEAR_GAUSSIAN = 0.6  # the effective share above which a Gaussian control removes noise
_MIN_VARIANCE = 1e-4  # of the last proposal's, so that one poor pilot cannot collapse it
_MIN_EIGENVALUE = 1e-3  # shrinking correlations one by one can leave their matrix indefinite
_SIGNIFICANT = 4.0  # deviations of the noise, which chance alone hardly reaches
_MIN_SIGNAL = 0.5  # of the values' variance; with less, using them adds more noise than fit
_MAX_SIZE_AT_MODE = 64  # parameters; with more, the neighbourhood of the mode holds no mass
_MODE_APART = 1.5  # deviations from the bulk, beyond which the proposal covers the mode thinly

# The skew and the tails.
_SKEWNESS_PER_ASYMMETRY = 1.9  # the slope of a skewed normal's third moment
_MIN_ASYMMETRY = 0.02  # less gains nothing, and spoils the symmetry of antithetic pairs
_MAX_ASYMMETRY = 0.7  # more would cut the short tail off
_WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.6)  # in log scale times root n; more wastes most draws


def _first_proposal(gaussian: Gaussian) -> SkewedT:
    return SkewedT.symmetric(gaussian, Tails(_largest_nu(len(gaussian.centre)), 1.0, SIDE_SHARE))


def adapt(
    place: Host,
    density: LogDensity,
    laplace: Gaussian,
    bounds: Bounds | None,
    generator: np.random.Generator,
) -> Iterator[tuple[Pilot, SkewedT]]:
    """Each pilot with the proposal fitted to it, from Laplace's approximation until it settles."""
    size, proposal = len(laplace.centre), _first_proposal(laplace).within(bounds)
    best_share, stale_rounds = 0.0, 0
    for _ in range(_MAX_ROUNDS):
        pilot = Pilot(place, density, proposal, generator)
        shape, tails, skew, at_mode = pilot.shape, proposal.tails, proposal.skew, proposal.at_mode
        if np.isfinite(pilot.log_weight).reshape(2, -1).sum(axis=1).min() < _MIN_EFFECTIVE:
            shape = replace(shape, factor=shape.factor / _CONTRACTION)
            proposal = SkewedT(shape, tails, skew, at_mode).within(bounds)
            yield pilot, proposal
            continue
        power = _tempering_power(pilot.log_weight)
        share = effective_size(softmax(pilot.log_weight)) / len(pilot.log_weight)
        shift, root = _match_moments(pilot, power, share)
        centre, factor = shape.centre + shape.factor @ shift, shape.factor @ root
        shape = Gaussian.from_factor(centre, factor, shape.order)
        # Against many bounds, only a skewed proposal ends the tempering.
        if power == 1 or proposal.bounds is not None:
            skew = _match_skew(pilot, shape, power)
        if power == 1:
            tails, at_mode = _choose_tails(pilot, shape, skew), _part_at_mode(laplace, shape)
        proposal = SkewedT(shape, tails, skew, at_mode).within(bounds)
        yield pilot, proposal

        # The Kullback-Leibler divergence of N(shift, root root') from N(0, I).
        divergence = (shift @ shift + np.sum(root**2) - size) / 2 - np.linalg.slogdet(root)[1]
        is_stale = power == 1 and share < _MIN_PROGRESS * best_share
        stale_rounds, best_share = stale_rounds + 1 if is_stale else 0, max(best_share, share)
        is_settled = power == 1 and divergence < _SETTLED * (1 + size / _SETTLED_SIZE)
        if is_settled or stale_rounds == _MAX_STALE_ROUNDS:
            break


def _part_at_mode(laplace: Gaussian, shape: Gaussian) -> Gaussian | None:
    """The Gaussian at the mode, if the bulk has left it. In many dimensions it holds no mass."""
    is_apart = np.linalg.norm(shape.whiten(laplace.centre - shape.centre)) > _MODE_APART
    return laplace if is_apart and len(shape.centre) <= _MAX_SIZE_AT_MODE else None


def _tempering_power(log_weights: Array) -> float:
    """The highest power of the weights that leaves enough of them effective."""
    finite = log_weights[np.isfinite(log_weights)]
    wanted = max(_MIN_EFFECTIVE_SHARE * len(finite), _MIN_EFFECTIVE)
    power = 1.0
    while effective_size(softmax(power * finite)) < wanted:
        power *= _COOLING
    return power


def _match_moments(pilot: Pilot, power: float, share: float) -> tuple[Array, Array]:
    """The mean `(n,)` of z and a factor `(n, n)` of its covariance, less what is only noise.

    Half the difference between the pilot's halves is a sample of the noise. With hundreds of
    parameters, what stands above it is the shift of a few coordinates and one overall scale.
    """
    size = len(pilot.shape.centre)
    above = np.triu_indices(size, 1)

    def statistics(sums: Sums, control: Sums | None = None) -> tuple[Array, Array, Array]:
        mean, cov = sums.white_moments()
        if control is not None:  # it should have found 0 and I, so its excess is sampling error
            found_mean, found_cov = control.white_moments()
            mean, cov = mean - found_mean, cov - found_cov + np.eye(size)
        variance = np.diag(cov).clip(_MIN_VARIANCE, None)
        return mean, np.log(variance), (cov / outer(np.sqrt(variance)))[above]

    samples = [pilot.tempered_sums(power)]
    if power == 1 and share > _NEAR_GAUSSIAN and pilot.control_sums:
        samples.append(pilot.control_sums)
    mean, log_variance, correlations = statistics(*map(_pool, samples))
    first, second = (statistics(*half) for half in zip(*samples))
    mean_noise, variance_noise, correlation_noise = ((a - b) / 2 for a, b in zip(first, second))

    overall = np.log(np.mean(np.exp(log_variance)))
    log_variance = overall + _shrink(log_variance - overall, variance_noise - variance_noise.mean())
    corr = np.eye(size)
    corr[above] = _shrink(correlations, correlation_noise)
    root = np.exp(log_variance / 2)[:, None] * _definite_root(np.triu(corr) + np.triu(corr, 1).T)
    return _shrink(mean, mean_noise), root


def _definite_root(corr: Array) -> Array:
    """F with F F' = `corr`, once its eigenvalues are raised to a floor."""
    try:  # two Cholesky factors cost a tenth of the eigenvectors, which are seldom needed
        np.linalg.cholesky(corr - _MIN_EIGENVALUE * np.eye(len(corr)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(corr)
        return vectors * np.sqrt(values.clip(_MIN_EIGENVALUE))
    return np.linalg.cholesky(corr)


def _shrink(values: Array, noise: Array) -> Array:
    """James-Stein shrinkage towards zero, sparing values that are significant alone.

    The others are multiplied by 1 - mean(noise^2) / mean(values^2).
    """
    variance = np.mean(noise**2) if noise.size else 0.0
    is_ordinary = values**2 < (_SIGNIFICANT**2 + np.log(max(values.size, 1))) * variance
    if not is_ordinary.any():
        return values
    signal = 1 - variance / max(np.mean(values[is_ordinary] ** 2), TINY)
    # The noise is itself uncertain, and a little of it in each of thousands of values is ruinous.
    return np.where(is_ordinary, signal * values if signal > _MIN_SIGNAL else 0.0, values)


def _match_skew(pilot: Pilot, shape: Gaussian, power: float) -> Skew:
    """From the third moments of the draws, whitened by the new shape, and those of each half."""
    log_weight = power * pilot.log_weight
    is_first = np.arange(len(log_weight)) < len(log_weight) // 2
    members = np.column_stack([np.ones_like(is_first), is_first, ~is_first])
    weights = softmax(np.where(members, log_weight[:, None], -np.inf), axis=0)
    mean, square, cube = np.sum(pilot.x.reduce(_sum_white_powers, weights, shape), axis=0)
    variance = np.maximum(square - mean**2, 0)
    whole, first, second = (cube - 3 * mean * variance - mean**3) / (variance + TINY) ** 1.5
    asymmetry = _shrink(whole, (first - second) / 2) / _SKEWNESS_PER_ASYMMETRY
    asymmetry = np.where(np.abs(asymmetry) > _MIN_ASYMMETRY, asymmetry, 0)
    return Skew(asymmetry.clip(-_MAX_ASYMMETRY, _MAX_ASYMMETRY))


def _sum_white_powers(x: Array, weights: Array, shape: Gaussian) -> Array:
    """The sums of w z, w z^2 and w z^3 for each column w of `weights`, of shape `(3, k, n)`."""
    z = shape.whiten_points(x)
    squares = z * z
    return namespace(x).stack([weights.T @ power for power in (z, squares, squares * z)])


def _choose_tails(pilot: Pilot, shape: Gaussian, skew: Skew) -> Tails:
    """The tails, from a grid of them, that would give second moments the least variance.

    For a target p and draws from q, a new proposal r would estimate the mean of h with the
    variance E_q[(p / q)^2 h^2 q / r], less a constant. Here h^2 is 1 + mean(z^4).
    """
    size = len(shape.centre)
    squared, log_jacobian, fourth = pilot.x.map(_radial_terms, shape, skew)
    log_terms = 2 * pilot.log_weight + pilot.log_density + log_jacobian + np.log1p(fourth)
    log_terms = np.where(np.isnan(log_terms), -np.inf, log_terms)
    choices = [
        Tails(nu, float(np.sqrt((nu - 2) / nu) * np.exp(widening / np.sqrt(size))), SIDE_SHARE)
        for nu in np.unique(np.round(np.geomspace(HEAVY_NU, _largest_nu(size), 6))).tolist()
        for widening in _WIDENINGS
    ]
    return min(choices, key=lambda tails: logsumexp(log_terms - tails.log_density(squared, size)))


def _radial_terms(x: Array, shape: Gaussian, skew: Skew) -> tuple[Array, Array, Array]:
    """For each draw, under another shape and skew: |t|^2, log |dz/dt|, and the mean of z^4."""
    xp, z = namespace(x), shape.whiten_points(x)
    t = skew.invert(z)
    return xp.sum(t * t, axis=1), skew.log_jacobian(t), xp.mean((z * z) ** 2, axis=1)


def _largest_nu(size: int) -> float:
    """In many dimensions, a t's extra spread in radius is negligible only if nu is far above n."""
    return float(max(30, 8 * size))


# The choice among proposals.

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
_TRIAL_DRAWS = 1024  # enough to show a region with a thousandth of the mass, or of a variance
_MAX_CHEAP_PAIRS = 1000  # in a node's Hessian; with more, a trial first does without them
_CLEAR_OF_BOUNDS = 6.5  # deviations; the bounds then take under 1e-10 of a control's mass


class _Candidate(NamedTuple):
    """A proposal after adaptation, and the last pilot to which it was fitted."""

    proposal: Proposal
    pilot: Reference

    @classmethod
    def plain(cls, pilot: Pilot, proposal: SkewedT) -> "_Candidate":
        log_volume, draws = pilot.shape.log_volume, len(pilot.log_weight)
        log_density, log_weights = pilot.log_density - log_volume, pilot.log_weight + log_volume
        return cls(proposal, Reference(pilot.x, log_density, log_weights, draws))


class _Trial(NamedTuple):
    """A grid along one parameter, or None if it failed, and what a sample from it showed."""

    parameter: int
    transport: TransportMap | None = None
    cost: float = np.inf
    misfit: float = np.inf  # how far from Gaussian it leaves the followers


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
        if isinstance(proposal, CurvedProposal) or pilot.is_empty:
            return None
        both = start.gaussian, proposal.shape
        inside = [g for g in both if g.distance_to_bounds(*start.bounds).min() > _CLEAR_OF_BOUNDS]
        return Control.of(min(inside, key=pilot.misfit), proposal.shape) if inside else None

    def has_heavy_tail(self) -> bool:
        """From the grids along any leaders, and from probes far out along the other axes."""
        if Reach.ENDLESS in self.reach.values():
            return True
        centre, axes = self.start.laplace.centre, self.start.laplace.factor
        if isinstance(self.proposal, CurvedProposal):
            centre, log_slopes = self.space.parameters(self.proposal.transport.centre)
            axes = np.exp(log_slopes)[:, None] * self.proposal.transport.factor
        return has_heavy_tail(self.density, centre, self.density(centre[None])[0], axes)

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
        if not pilot.is_empty and 1 < size <= _MAX_SMALL_SIZE and len(pilot.leaders) < count:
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
        nominees, largest = Bends(self._log_density, self.bulk, self.held).rank_leaders(min_bend)
        if not nominees:
            return None
        if largest > STRONG_BEND:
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
        if best.transport is not None:
            self.required.add(best.parameter)
        return best

    def _try_parameter(self, parameter: int) -> _Trial:
        """Lay a grid along one parameter, and keep a sample from it as a reference."""
        structures = [self._find_structure((parameter,), self.held)]
        if len(structures[0].pairs[0]) > _MAX_CHEAP_PAIRS:
            structures.insert(0, Structure(self.bulk, (parameter,), self.held, None))
        trial, kept = _Trial(parameter), []
        for structure in structures:
            transport = self._lay_grid(structure)
            if transport is not None and not (sample := self._sample_along(transport)).is_empty:
                trial = _Trial(parameter, transport, sample.own_cost, sample.log_weight_spread)
                kept = [sample]
            if trial.cost <= _POOR_COST:
                break
        self.references += kept
        return trial

    def _add_leader(self, trial: _Trial) -> None:
        """Make a leader of the parameter held last, if there is room, and offer the proposal."""
        for leader in self.leaders:  # an earlier one may only have stood in for this one
            others = tuple(i for i in self.leaders if i != leader)
            if Bends(self._log_density, self.bulk, others).is_explained(leader, trial.parameter):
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
        x, log_slopes = self.space.parameters(y)
        return self.density(x) + log_slopes.sum(axis=1)

    def _find_structure(self, leaders: tuple[int, ...], held: tuple[int, ...]) -> Structure:
        linked = find_interactions(self._log_density, self.bulk, self.start.hessian, leaders + held)
        return Structure(self.bulk, leaders, held, linked)

    def _build_transport(self, leaders: tuple[int, ...]) -> TransportMap | None:
        """A map of the whole posterior. If need be, the followers keep their correlations."""
        structure = self._find_structure(leaders, ())
        if not is_affordable(structure, self.max_calls):
            structure = Structure(self.bulk, leaders, (), None)
        return self._lay_grid(structure)

    def _lay_grid(self, structure: Structure) -> TransportMap | None:
        density, space = self._log_density, self.space
        line, found = build_grid(density, self.bulk, structure, space, self.max_calls)
        for leader, reach in found.items():
            self.reach[leader] = max(reach, self.reach.get(leader, Reach.BLOCKED))
        return None if line is None else TransportMap(structure, line, space)

    def _sample_along(self, transport: TransportMap) -> Reference:
        plain = _first_proposal(transport.standard)
        uniform = random_stream(len(plain.shape.centre), self.generator)(_TRIAL_DRAWS // 2)
        _, u, log_density = plain.draw(plain.make_variates(uniform))
        x, log_jacobian, _ = transport.forward(u)
        log_density -= log_jacobian
        return Reference.on_grid(x, log_density, self.density(x) - log_density, transport.structure)

    def _adapt_curved(self, transport: TransportMap) -> _Candidate:
        """Adapt the plain proposal in the map's coordinates. Its last pilot becomes a reference."""

        def target(u: Array) -> Array:
            x, log_jacobian, log_tilt = transport.forward(u)
            return self.density(x) + log_jacobian + log_tilt

        rounds = adapt(HOST, target, transport.standard, None, self.generator)
        pilot, proposal = _last_of(islice(rounds, _MAX_CURVED_ROUNDS))[0]
        x, log_jacobian, log_tilt = transport.forward(np.concatenate(pilot.x.blocks))
        log_density = pilot.log_density - pilot.shape.log_volume - log_jacobian
        log_weights = pilot.log_weight + pilot.shape.log_volume - log_tilt
        sample = Reference.on_grid(x, log_density, log_weights, transport.structure)
        if not sample.is_empty:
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
        if pilot.is_empty:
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
