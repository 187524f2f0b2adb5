"""The form that a ridge's conditional Gaussians share: their order, basis and sparsity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array, irregular, outer
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity

_NO_CURVATURE = 1e-5  # of the diagonal: above a Hessian's usual error, and too little to matter
_NO_INTERACTION = 1e-3  # in log density, between moves of under a deviation: likewise


class Conditional(NamedTuple):
    """The followers' Gaussian at given leaders, in terms that interpolate well.

    Its factor is `basis @ (I + shear) @ diag(exp(log_scale))`, with `shear` below the diagonal.
    `log_mass` is Laplace's approximation to the leaders' marginal. Fields may have a leading axis.
    """

    log_mass: Array
    centre: Array
    log_scale: Array
    shear: Array

    @property
    def packed(self) -> Array:
        return np.concatenate([[self.log_mass], self.centre, self.log_scale, self.shear])


@dataclass(frozen=True)
class Frame:
    """`basis` has a column for each follower, and `basis[followers]` is lower triangular.

    Only the `pairs` of columns can come to interact, so only they are measured. In a
    hierarchical model there are a few for each group.
    """

    leaders: Array
    followers: Array
    basis: Array
    pairs: tuple[Array, Array]

    @classmethod
    def of(
        cls,
        gaussian: Gaussian,
        leaders: tuple[int, ...],
        held: tuple[int, ...],
        linked: Array | None,
    ) -> "Frame":
        """With no `linked`, the columns keep their directions and change only in length."""
        rest = np.setdiff1d(np.arange(len(gaussian.centre)), leaders + held)
        if linked is not None:  # shared parameters first, so that the groups are independent after
            rest = rest[np.argsort(-linked[np.ix_(rest, rest)].sum(axis=1), kind="stable")]
        order = np.concatenate([held, leaders, rest]).astype(int)
        basis = Gaussian.from_factor(gaussian.centre, gaussian.factor, order).factor[
            :, len(held + leaders) :
        ]
        below = np.zeros((len(rest), len(rest)), dtype=bool)
        if linked is not None:
            below = _ancestors(linked[np.ix_(rest, rest)])
            basis[rest] *= below | np.eye(len(rest), dtype=bool)
        rows, columns = np.nonzero(below)
        return cls(np.array(leaders), rest, basis, (rows, columns))

    def unpacked(self, packed: Array) -> Conditional:
        mass, *rest = np.split(packed, np.cumsum([1, *self.basis.shape]), axis=-1)
        return Conditional(mass[..., 0], *rest)

    def root(self, conditional: Conditional) -> Array:
        """Its triangular factor, in units of the basis."""
        unit = np.eye(len(self.followers))
        unit[self.pairs] = conditional.shear
        return unit * np.exp(conditional.log_scale)

    def conditional(self, log_peak: float, centre: Array, root: Array) -> Conditional:
        scale = np.diag(root)
        log_scale = np.log(scale)
        return Conditional(
            log_peak + log_scale.sum(), centre, log_scale, (root / scale)[self.pairs]
        )


def interactions(
    density: LogDensity, gaussian: Gaussian, hessian: Array, held: tuple[int, ...]
) -> Array:
    """Which pairs of parameters interact: those in the Hessian, and any that it hides.

    A term such as a b^2 has no cross curvature at zero. So, from a displaced point, each
    parameter that is not `held` is moved together with all that seem apart from it.
    """
    size = len(hessian)
    linked = ~(np.abs(hessian) <= _NO_CURVATURE * np.sqrt(outer(np.abs(np.diag(hessian)))))
    linked |= np.eye(size, dtype=bool)
    if linked.all():
        return linked
    steps = irregular(size, 1) * gaussian.conditional_deviation / 2
    origin = gaussian.centre + steps * irregular(size, 2) / 2
    steps[list(held)] = 0
    own, others = np.diag(steps), ~linked * steps
    values = density(origin + np.vstack([np.zeros(size), own, others, own + others]))
    one, other, both = values[1:].reshape(3, size)
    with np.errstate(invalid="ignore"):
        hidden = ~(np.abs(both - one - other + values[0]) < _NO_INTERACTION)
    return linked | outer(hidden)


def _ancestors(linked: Array) -> Array:
    """The pattern of a covariance's Cholesky factor, from its inverse's elimination tree."""
    below = np.tril(linked, -1)
    parents = {}
    for i in reversed(range(len(below))):
        if below[i].any():
            parents[i] = parent = np.flatnonzero(below[i])[-1]
            below[parent, :parent] |= below[i, :parent]
    for i in sorted(parents):
        below[i] |= below[parents[i]]
    return below
