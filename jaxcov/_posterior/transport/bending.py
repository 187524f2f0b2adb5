"""Finds the parameters on which the others depend in a way that no Gaussian can follow.

Under a Gaussian, moving one parameter shifts the conditional mean of the others along a straight
line, and leaves their conditional covariance as it was. The bend of parameter i measures how far
the posterior departs from that. Move i three deviations from the centre, and the others along
that line. In each whitened direction k across the line, let c_k be the curvature of minus the log
density and s_k the Newton step to its peak, with a prime for the values after the move. Then

    bend(i) = sum over k of  log(c_k' / c_k)^2 / 4  +  min(c_k, c_k') (s_k' - s_k)^2 / 2,

on whichever side gives more. To second order this is the Kullback-Leibler divergence between the
two conditional distributions. It is zero for a Gaussian and for independent parameters, whatever
their marginals. The first term sees a funnel, and the second a curved ridge. A few probes, each
along a group of directions, estimate the sum, so all n bends take O(n) evaluations.

A follower bends the rest too, since it drags its leader along, and often by more than the leader
does. So the bend says whether a leader is wanted, and the best leader is the parameter that leaves
the least bend once it is held. Over the few parameters j that bend the most, it minimises

    left(i) = sum over j other than i of  log(1 + bend(j, with i held)).

The logarithm keeps one probe that met a wall from deciding the sum.
"""

from functools import partial

import numpy as np

from jaxcov._linalg.arrays import TINY, Array, irregular
from jaxcov._posterior.proposal.distributions import (
    CREDIBLE_CURVATURES,
    Gaussian,
    LogDensity,
    fit_parabolas,
    row_blocks,
)

# What a bend means for the plain proposal.
SLIGHT_BEND = 0.1  # with less, following it gains nothing
MILD_BEND = 1.0  # the tails of a t cover this much
STRONG_BEND = 8.0  # they never cover this much

_DISTANCE = 3.0  # deviations: beyond the bulk, and still within reach of the Gaussian's line
_MAX_HALVINGS = 3  # of that distance, for a point outside the domain
_SCREENING_PROBES = 256  # shared among all the parameters, with one each at least
_MAX_PROBES = 32  # more would only tell apart parameters that a grid judges anyway
_SHORTLIST = 6  # the parameters j in left(i); enough to span the followers of two leaders
_RANKING_PROBES = 160  # shared likewise; they need only tell a bend that goes from one that stays
_MAX_RANKING_PROBES = 8  # for each i and j, so that their noise does not put a follower first
_MAX_LEFT = 0.03  # of a follower's bend once its leader is held; a leader keeps most of its own


def rank_leaders(
    density: LogDensity, gaussian: Gaussian, held: tuple[int, ...], min_bend: float
) -> tuple[list[int], float]:
    """The parameters ranked by left(i), or none if no bend is over `min_bend`; and the largest."""
    free = np.setdiff1d(np.arange(len(gaussian.centre)), held)
    if len(free) < 2:
        return [], 0.0
    measure = partial(_measure_bends, density, gaussian.centre, gaussian.conditional_factor(held))
    probes = max(1, _SCREENING_PROBES // len(free))
    bends = measure(free, probes)
    shortlist = np.argsort(-bends, kind="stable")[:_SHORTLIST]
    if probes < min(len(free), _MAX_PROBES):
        bends[shortlist] = measure(free[shortlist], _MAX_PROBES)
    shortlist = shortlist[np.argsort(-bends[shortlist], kind="stable")]
    largest = float(bends[shortlist[0]])
    if largest <= min_bend:
        return [], largest

    witnesses = shortlist[bends[shortlist] > min_bend]
    candidate, witness = np.nonzero(free[:, None] != free[witnesses])
    probes = int(np.clip(_RANKING_PROBES // len(free), 1, _MAX_RANKING_PROBES))
    remaining = measure(free[witnesses[witness]], probes, free[candidate])
    left = np.bincount(candidate, np.log1p(remaining), len(free))
    # Below a slight bend the candidates tie, and the one that itself bends the most comes first.
    return free[np.lexsort((-bends, np.maximum(left, SLIGHT_BEND)))].tolist(), largest


def is_explained(
    density: LogDensity, gaussian: Gaussian, parameter: int, held: tuple[int, ...], by: int
) -> bool:
    """Whether holding `by` as well takes away a parameter's bend, as it does a follower's."""
    measure = partial(_measure_bends, density, gaussian.centre, gaussian.conditional_factor(held))
    which = np.array([parameter])
    before, after = measure(which, _MAX_PROBES), measure(which, _MAX_PROBES, np.array([by]))
    # A ratio alone would not do, since a probe that meets a wall can make `before` huge.
    return bool(after[0] < min(_MAX_LEFT * before[0], MILD_BEND))


def _measure_bends(
    density: LogDensity,
    centre: Array,
    factor: Array,
    which: Array,
    probes: int,
    also_held: Array | None = None,
) -> Array:
    """The bend of each parameter in `which`, perhaps with a further parameter held for each.

    `factor` `(n, d)` maps whitened moves to the parameters, in the d directions that are free.
    """
    size = factor.shape[1]
    crossing = size - (1 if also_held is None else 2)  # the number of directions k
    if crossing < 1:
        return np.zeros(len(which))
    probes = min(probes, size, _MAX_PROBES)
    groups = (np.arange(size) % probes == np.arange(probes)[:, None]) * np.sign(irregular(size))
    groups = _normalise(groups)
    bends = []
    for rows in row_blocks(len(which), probes * len(centre)):
        # Row i of the factor is the whitened direction in which parameter i moves fastest. Any
        # move at right angles to that row leaves the parameter where it is.
        along, across = factor[which[rows]], groups[None]
        if also_held is not None:
            normals = _normalise(factor[also_held[rows]])
            along = _project_out(along[:, None], normals)[:, 0]
            across = _project_out(across, normals)
        along = _normalise(along)
        across = _project_out(across, along)
        bends.append(crossing * _mean_bend(density, centre, factor, along, across))
    return np.concatenate(bends)


def _normalise(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(TINY)


def _project_out(vectors: Array, normals: Array) -> Array:
    """Take from each set of vectors `(b, p, d)` their parts along its unit normal `(b, d)`."""
    return vectors - (vectors @ normals[:, :, None]) * normals[:, None]


def _mean_bend(
    density: LogDensity, centre: Array, factor: Array, along: Array, across: Array
) -> Array:
    """The mean term of the bend, for lines `along` `(b, d)` and probes `across` `(b, p, d)`."""
    share = np.sum(across**2, axis=2)  # the part of a direction that each probe stands for
    axes = (across / np.sqrt(share.clip(1e-12))[..., None]) @ factor.T

    def find_peaks(points: Array, values: Array) -> tuple[Array, Array]:
        """The curvature along each probe and the Newton step to its peak, each `(b, probes)`."""
        slope, curvature = fit_parabolas(density, points, values, axes)
        curvature = np.maximum(curvature, CREDIBLE_CURVATURES[0])  # in place of none, or a negative
        with np.errstate(invalid="ignore"):
            return curvature, slope / curvature

    curvature, peak = find_peaks(centre, density(centre[None]))
    bends = np.zeros(len(along))
    for distance in (_DISTANCE, -_DISTANCE):
        moved = _move_within_domain(density, centre, distance * along @ factor.T)
        new_curvature, new_peak = find_peaks(*moved)
        with np.errstate(all="ignore"):
            terms = np.log(new_curvature / curvature) ** 2 / 4
            terms += np.minimum(new_curvature, curvature) * (new_peak - peak) ** 2 / 2
            total = np.sum(np.where(np.isfinite(terms), terms * share, 0), axis=1)
        bends = np.maximum(bends, total / share.sum(axis=1).clip(1e-12))
    return bends


def _move_within_domain(density: LogDensity, centre: Array, offsets: Array) -> tuple[Array, Array]:
    """Points at these offsets, or nearer where that is outside the domain, and their values."""
    values = density(centre + offsets)
    for _ in range(_MAX_HALVINGS):
        if not (outside := np.isinf(values)).any():
            break
        offsets[outside] /= 2
        values[outside] = density(centre + offsets[outside])
    return centre + offsets, values
