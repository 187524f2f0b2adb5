"""Finds the parameters that change the others' curvature or centre, in O(n) evaluations."""

import numpy as np

from jaxcov._linalg.arrays import Array, irregular
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity

_OUTWARD = 3.0  # deviations: beyond the bulk, and still within reach of the Gaussian's ridge
_RETREATS = 3  # halvings of that distance, for a point outside the domain
_STEP = 0.25  # deviations: clear of noise, and short enough to measure a local curvature
_ROUGH_PROBES = 256  # shared by all parameters, with one each at least
_MOST_PROBES = 32  # more would only tell apart parameters that a walk judges anyway
_SHORTLIST = 6  # parameters measured again; more than can ever lead
_RANKING_PROBES = 1, 7  # the least and the most; they only put a shortlist in order
_TANGLE_STEP = 0.5  # conditional deviations, which keeps the stencil within most domains
_RIVAL = 0.25  # of the greatest tangle; a parameter with less follows, or can wait its turn
_RELIEF, _CURE = 0.5, 0.15  # of the usual remainder: worth a look, and worth the first look
_EXPLAINED = 0.03  # of a tangle, left when its cause is held; a leader keeps most of its own
_FLATTEST = 0.02  # curvature, in the Gaussian's units, that stands in for none or a negative one
_BLOCK = 64  # parameters probed in one stage, which bounds its memory


def suspects(
    density: LogDensity, gaussian: Gaussian, held: tuple[int, ...], least: float
) -> tuple[list[int], float]:
    """The likeliest leaders among those that bend the rest by over `least`, and the greatest bend.

    A bend is the divergence between the others' conditional distribution at the centre and
    three deviations out. It is zero for a Gaussian and for independent parameters.
    """
    centre, factor = gaussian.centre, gaussian.conditional_factor(held)
    free = np.setdiff1d(np.arange(len(centre)), held)
    if len(free) < 2:
        return [], 0.0
    probes, rough = min(len(free), _MOST_PROBES), max(1, _ROUGH_PROBES // len(free))
    found = _bends(density, centre, factor, free, min(rough, probes))

    def measured_again(scores: Array) -> Array:
        shortlist = np.argsort(-scores, kind="stable")[:_SHORTLIST]
        if rough < probes:
            found[shortlist] = _bends(density, centre, factor, free[shortlist], probes)
        return shortlist

    shortlist = measured_again(found)
    if found[shortlist].max() <= least:
        return [], float(found[shortlist].max())
    few = int(np.clip(rough, *_RANKING_PROBES))
    tangles = _tangles(density, gaussian, free, slice(None), few)
    remainders = _remainders(density, centre, factor, free, few)
    shortlist = np.union1d(shortlist, measured_again(tangles))
    bent = [
        i for i in shortlist[np.argsort(-tangles[shortlist], kind="stable")] if found[i] > least
    ]
    likely = [i for i in bent if tangles[i] >= _RIVAL * tangles[bent[0]]]
    cure, usual = remainders.argmin(), np.median(remainders)
    if likely and cure != likely[0] and remainders[cure] < _RELIEF * usual:
        likely = [i for i in likely if i != cure]
        likely.insert(0 if remainders[cure] < _CURE * usual else 1, cure)
    return free[likely].tolist(), float(found[shortlist].max())


def is_explained(
    density: LogDensity, gaussian: Gaussian, parameter: int, held: tuple[int, ...], by: int
) -> bool:
    """Whether a parameter is tangled with the rest only through another, as a follower is."""

    def tangle(held: tuple[int, ...]) -> float:
        free = np.setdiff1d(np.arange(len(gaussian.centre)), held)
        return _tangles(density, gaussian, free, free == parameter, _MOST_PROBES)[0]

    return bool(tangle((*held, by)) < _EXPLAINED * tangle(held))


def _remainders(
    density: LogDensity, centre: Array, factor: Array, free: Array, probes: int
) -> Array:
    """For each parameter, how far from quadratic the log density is once it is held.

    This singles out the last leader that is needed, which the tangles can lose among mild ones.
    """
    moves = np.sign(irregular((probes, factor.shape[1]), 4))
    multiples = np.array([-1, -0.5, 0.5, 1])[:, None, None, None]
    differences = np.array([[-0.5, 1, -1, 0.5], [1, -4, -4, 1]])  # the third and the fourth
    value, found = density(centre[None]), []
    for block in np.array_split(free, -(-len(free) // _BLOCK)):
        points = centre + multiples * (_across(moves, _directions(factor, block)) @ factor.T)
        rises = (density(points.reshape(-1, len(centre))) - value).reshape(points.shape[:3])
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(np.tensordot(differences, rises, 1), axis=0)
        found.append(np.median(np.fmin(sizes, 1e300), axis=1))
    return np.concatenate(found)


def _directions(factor: Array, which: Array) -> Array:
    """The whitened unit vectors along which each parameter moves, and the others go with it."""
    return factor[which] / np.linalg.norm(factor[which], axis=1, keepdims=True)


def _across(moves: Array, directions: Array) -> Array:
    """For each direction, the moves less their part along it."""
    return moves - (directions @ moves.T)[..., None] * directions[:, None]


def _tangles(
    density: LogDensity, gaussian: Gaussian, free: Array, which: Array | slice, probes: int
) -> Array:
    """For `which` of the free, the size of the third and fourth derivatives that mix in others.

    A bend tells cause from effect poorly, since a follower drags its leader along with it. Here
    each moves alone, so a parameter that is in every such derivative scores at least as much as
    any other.
    """
    size = len(gaussian.centre)
    axes = np.diag(gaussian.conditional_deviation * _TANGLE_STEP)[free]
    moves = irregular((probes, len(free)), 3) @ axes / 2
    differences = np.array([[-0.5, 0, 0.5], [1, -2, 1]])
    found = []
    for block in np.array_split(axes[which], -(-len(axes[which]) // _BLOCK)):
        own, others = block[:, None], moves * (block == 0)[:, None]
        stencil = [[gaussian.centre + a * own + b * others for b in (-1, 0, 1)] for a in (-1, 0, 1)]
        values = density(np.reshape(stencil, (-1, size))).reshape(3, 3, len(block), probes)
        with np.errstate(all="ignore"):
            mixed = np.einsum("ia,jb,ab...->ij...", differences, differences, values)
            squares = mixed[0, 1] ** 2 + mixed[1, 0] ** 2 + mixed[1, 1] ** 2
        inside = np.isfinite(squares)
        found.append(np.where(inside, squares, 0).sum(axis=1) / inside.sum(axis=1).clip(1))
    return np.concatenate(found)


def _bends(density: LogDensity, centre: Array, factor: Array, which: Array, probes: int) -> Array:
    blocks = np.array_split(which, -(-len(which) // _BLOCK))
    return np.concatenate([_bend(density, centre, factor, block, probes) for block in blocks])


def _bend(density: LogDensity, centre: Array, factor: Array, which: Array, probes: int) -> Array:
    size = factor.shape[1]
    along = _directions(factor, which)
    # Each probe moves a group of whitened axes, and leaves the parameter itself where it is.
    groups = (np.arange(size) % probes == np.arange(probes)[:, None]) * np.sign(irregular(size, 0))
    groups /= np.linalg.norm(groups, axis=1, keepdims=True)
    across = _across(groups, along)
    kept = np.sum(across**2, axis=2)  # the part of a dimension that each probe stands for
    steps = _STEP * (across / np.sqrt(kept.clip(1e-12))[..., None]) @ factor.T

    def measured(points: Array, values: Array) -> tuple[Array, Array]:
        """The curvature along each probe, and the distance to its peak."""
        around = points[:, None] + np.stack([steps, -steps])
        up, down = density(around.reshape(-1, len(centre))).reshape(around.shape[:3])
        with np.errstate(all="ignore"):
            curvature = np.maximum((2 * values[:, None] - up - down) / _STEP**2, _FLATTEST)
            return curvature, (up - down) / (2 * _STEP) / curvature

    central, peak = measured(np.tile(centre, (len(which), 1)), density(centre[None]))
    worst = np.zeros(len(which))
    for side in (_OUTWARD, -_OUTWARD):
        curvature, moved = measured(*_inside(density, centre, side * along @ factor.T))
        with np.errstate(all="ignore"):
            each = np.log(curvature / central) ** 2 / 4
            each += (moved - peak) ** 2 * np.minimum(curvature, central) / 2
            total = np.sum(np.where(np.isfinite(each), each * kept, 0), axis=1)
        worst = np.maximum(worst, total * (size - 1) / kept.sum(axis=1).clip(1e-12))
    return worst


def _inside(density: LogDensity, centre: Array, offsets: Array) -> tuple[Array, Array]:
    """Points at these offsets, or nearer where that is outside the domain, and their values."""
    values = density(centre + offsets)
    for _ in range(_RETREATS):
        outside = np.isinf(values)
        offsets[outside] /= 2
        values[outside] = density(centre + offsets[outside])
    return centre + offsets, values
