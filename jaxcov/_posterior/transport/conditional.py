"""The followers' Gaussian at given values of the leaders: its form, and Laplace's fit of it.

There are n parameters, of which f are followers. The rest are leaders, or are held. The fit is made
in coordinates that send nearby bounds to infinity, since a Gaussian knows no bounds.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from jaxcov._linalg.arrays import Array, Stream, irregular, outer
from jaxcov._posterior.coverage import NEGLIGIBLE
from jaxcov._posterior.proposal.distributions import (
    CREDIBLE_CURVATURES,
    LOCAL_STEP,
    MAX_LOG,
    NEAR_PEAK,
    Gaussian,
    LogDensity,
    fit_parabolas,
    row_blocks,
)

# Coordinates without bounds.

_REMOTE = 30  # deviations; a logarithm would only bend the ridges of a posterior so far inside
_CLEARANCE = 0.5  # deviations: about where the mass lies when the mode is on a bound


class Unbounded(NamedTuple):
    """y = log(x - lower) - log(upper - x), less any term whose bound is infinite, or else y = x."""

    lower: Array
    upper: Array

    @classmethod
    def near(cls, gaussian: Gaussian, bounds: tuple[Array, Array]) -> "Unbounded":
        remote = gaussian.distance_to_bounds(*bounds) > _REMOTE
        return cls(np.where(remote, -np.inf, bounds[0]), np.where(remote, np.inf, bounds[1]))

    @property
    def _sides(self) -> tuple[Array, Array, Array]:
        """The parameters with a lower bound alone, with an upper alone, and with both."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return below & ~above, above & ~below, below & above

    def parameters(self, y: Array) -> Array:
        """x from y, along the last axis."""
        (below, above, both), x = self._sides, y.copy()
        x[..., below] = self.lower[below] + np.exp(y[..., below].clip(None, MAX_LOG))
        x[..., above] = self.upper[above] - np.exp(-y[..., above].clip(-MAX_LOG))
        width = self.upper[both] - self.lower[both]
        x[..., both] = self.lower[both] + width * expit(y[..., both])
        return x

    def coordinates(self, x: Array) -> Array:
        """y from x. It is NaN or infinite for a point that is not inside the bounds."""
        with np.errstate(all="ignore"):
            left = np.where(np.isfinite(self.lower), np.log(x - self.lower), 0)
            right = np.where(np.isfinite(self.upper), np.log(self.upper - x), 0)
        return np.where(np.isfinite(self.lower) | np.isfinite(self.upper), left - right, x)

    def log_slopes(self, y: Array) -> Array:
        """The log of dx/dy for each parameter, in the shape of `y`."""
        (below, above, both), slopes = self._sides, np.zeros(y.shape)
        slopes[..., below] = y[..., below].clip(None, MAX_LOG)
        slopes[..., above] = -y[..., above].clip(-MAX_LOG)
        width = self.upper[both] - self.lower[both]
        slopes[..., both] = np.log(width) + log_expit(y[..., both]) + log_expit(-y[..., both])
        return slopes

    def image(self, gaussian: Gaussian) -> Gaussian:
        """About the same distribution in these coordinates, moved off any bound."""
        margin = _CLEARANCE * np.minimum(gaussian.deviation, (self.upper - self.lower) / 2)
        centre = self.coordinates(gaussian.centre.clip(self.lower + margin, self.upper - margin))
        slopes = np.exp(self.log_slopes(centre))
        # A deviation above one in a logarithm only says that the bound is near.
        slopes = np.where(np.any(self._sides, axis=0), np.fmax(slopes, gaussian.deviation), slopes)
        return Gaussian(centre, gaussian.factor / slopes[:, None], gaussian.order)


# The conditional Gaussian.

_NO_CURVATURE = 1e-5  # of the diagonal: above a Hessian's usual error, and too little to matter
_MAX_PASSES = 14  # along the axes; a guess that needs more is better replaced by a nearer one
_DIAGONAL_PASSES = 3  # steps tried with the diagonal alone before each Hessian
_MAX_CURVATURE_RATIO = 16  # one this far from 1 was measured with steps of the wrong length
_MIN_EIGENVALUE = 0.05  # of a unit-diagonal Hessian: about the error of its one-sided pairs
_MAX_RISE_ERROR = 0.1  # of the rise predicted; a step that misses by less met a plain parabola
_SHORTENING = 4  # of a step that left the domain
_MAX_SHORTENINGS = 4  # more means that the peak is on an edge
_FRACTIONS = 2.0 ** np.array([0, 1, -1, -2, -3, -5, -7])  # of a Newton step, tried together

Pairs = tuple[Array, Array]  # rows and columns


class Conditional(NamedTuple):
    """The followers' Gaussian at given leaders, in terms that interpolate well.

    Its factor is `basis @ (I + shear) @ diag(exp(log_scale))`, where `shear` fills the structure's
    pairs below the diagonal. Each field may have a leading axis of points.
    """

    log_mass: Array  # Laplace's approximation to the leaders' log marginal density
    centre: Array  # (n,)
    log_scale: Array  # (f,)
    shear: Array  # one for each pair

    @property
    def packed(self) -> Array:
        """The fields end to end, as they are interpolated."""
        return np.concatenate([[self.log_mass], self.centre, self.log_scale, self.shear])


@dataclass(frozen=True)
class Structure:
    """What the conditionals of one grid share: the order of the followers, a basis and sparsity.

    Attributes:
        basis: `(n, f)`, the factor of the first guess. `basis[followers]` is lower triangular.
        pairs: The rows and columns, below the diagonal, of the basis vectors that can come to
            interact. Only they are measured. A hierarchical model has a few for each group.
    """

    leaders: Array
    followers: Array
    held: tuple[int, ...]
    basis: Array
    pairs: Pairs

    @classmethod
    def of(
        cls,
        gaussian: Gaussian,
        leaders: tuple[int, ...],
        held: tuple[int, ...],
        linked: Array | None,
    ) -> "Structure":
        """`linked` `(n, n)` marks the parameters that interact.

        If it is None, the basis vectors keep their directions and change only in length.
        """
        rest = np.setdiff1d(np.arange(len(gaussian.centre)), leaders + held)
        if linked is not None:  # shared parameters first, so that the groups are independent after
            rest = rest[np.argsort(-linked[np.ix_(rest, rest)].sum(axis=1), kind="stable")]
        order = np.concatenate([held, leaders, rest]).astype(int)
        factor = Gaussian.from_factor(gaussian.centre, gaussian.factor, order).factor
        basis = factor[:, len(held + leaders) :]
        below = np.zeros((len(rest), len(rest)), dtype=bool)
        if linked is not None:
            below = _factor_pattern(linked[np.ix_(rest, rest)])
            basis[rest] *= below | np.eye(len(rest), dtype=bool)
        rows, columns = np.nonzero(below)
        return cls(np.array(leaders), rest, held, basis, (rows, columns))

    def unpack(self, packed: Array) -> Conditional:
        log_mass, *rest = np.split(packed, np.cumsum([1, *self.basis.shape]), axis=-1)
        return Conditional(log_mass[..., 0], *rest)

    def root(self, conditional: Conditional) -> Array:
        """Its triangular factor `(f, f)`, in units of the basis."""
        unit = np.eye(len(self.followers))
        unit[self.pairs] = conditional.shear
        return unit * np.exp(conditional.log_scale)

    def make_conditional(self, log_peak: float, centre: Array, root: Array) -> Conditional:
        """Laplace's log mass is the log of the peak plus that of det(root), up to a constant."""
        scale = np.diag(root)
        log_scale = np.log(scale)
        shear = (root / scale)[self.pairs]
        return Conditional(log_peak + log_scale.sum(), centre, log_scale, shear)


def find_interactions(
    density: LogDensity, gaussian: Gaussian, hessian: Array, held: tuple[int, ...]
) -> Array:
    """A mask `(n, n)` of the pairs that interact: those in the Hessian, and any that it hides.

    A term such as a b^2 has no cross curvature at zero. So, from a displaced point, each
    parameter that is not `held` is moved together with all that seem apart from it.
    """
    size = len(hessian)
    linked = ~(np.abs(hessian) <= _NO_CURVATURE * np.sqrt(outer(np.abs(np.diag(hessian)))))
    linked |= np.eye(size, dtype=bool)
    if linked.all():
        return linked
    given_the_rest = 1 / np.linalg.norm(gaussian.whiten(np.eye(size)), axis=0)  # deviations
    steps = irregular(size, Stream.SECOND) * given_the_rest / 2
    origin = gaussian.centre + steps * irregular(size, Stream.THIRD) / 2
    steps[list(held)] = 0
    own, others = np.diag(steps), np.where(linked, 0, steps)
    values = density(origin + np.vstack([np.zeros(size), own, others, own + others]))
    one, other, both = values[1:].reshape(3, size)
    with np.errstate(invalid="ignore"):
        hidden = ~(np.abs(both - one - other + values[0]) < NEGLIGIBLE)
    return linked | outer(hidden)


def _factor_pattern(linked: Array) -> Array:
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


class Failure(Enum):
    EDGE = "the peak lies on an edge of the domain, or beyond"
    NO_PEAK = "the density kept rising, as in the neck of a funnel"


def fit_conditional(
    density: LogDensity, structure: Structure, guesses: list[Conditional], effort: int = 1
) -> Conditional | Failure:
    """Laplace's approximation, by Newton steps from the best of the guesses.

    Each pass takes central differences along the columns of the current factor, and rescales them
    to unit curvature. Far from the peak it steps with that diagonal alone. Near the peak it also
    measures the pairs, and whitens the factor by the Hessian. `effort` multiplies every limit.
    """
    values = density(np.array([guess.centre for guess in guesses]))
    guess, value = guesses[values.argmax()], float(values.max())
    if value == -np.inf:
        return Failure.EDGE
    centre, root = guess.centre, structure.root(guess)
    if not len(structure.followers):
        return structure.make_conditional(value, centre, root)
    diagonal_passes = shortenings = 0
    for _ in range(effort * _MAX_PASSES):
        axes = (structure.basis @ root).T
        slope, curvature = fit_parabolas(density, centre, value, axes)
        if (outside := np.isinf(curvature)).any():
            root, shortenings = root / np.where(outside, _SHORTENING, 1), shortenings + 1
            if shortenings > effort * _MAX_SHORTENINGS:
                return Failure.EDGE
            continue
        scale = np.abs(curvature).clip(*CREDIBLE_CURVATURES) ** -0.5
        up = value + LOCAL_STEP * slope - LOCAL_STEP**2 * curvature / 2
        slope, root = slope * scale, root * scale

        steps_were_fit = np.abs(np.log(scale)).max() < np.log(_MAX_CURVATURE_RATIO) / 2
        is_due = np.linalg.norm(slope) <= NEAR_PEAK or diagonal_passes >= _DIAGONAL_PASSES
        if steps_were_fit and is_due:
            mixed = _measure_pairs(density, structure.pairs, centre, value, axes, up)
            hessian = np.diag(curvature) + mixed + mixed.T
            change, is_definite = _inverse_factor(hessian * outer(scale))
            slope, root, diagonal_passes = change.T @ slope, root @ change, 0
        else:
            is_definite, diagonal_passes = False, diagonal_passes + 1

        trials = centre + _FRACTIONS[:, None] * (structure.basis @ (root @ slope))
        rises, predicted = density(trials) - value, slope @ slope / 2
        if rises.max() > 0:
            centre, value = trials[rises.argmax()], value + rises.max()
        if is_definite and (
            2 * predicted < NEAR_PEAK**2 or abs(rises[0] / predicted - 1) < _MAX_RISE_ERROR
        ):
            return structure.make_conditional(value, centre, root)
    return Failure.EDGE if shortenings > _MAX_SHORTENINGS / 2 else Failure.NO_PEAK


def _measure_pairs(
    density: LogDensity, pairs: Pairs, centre: Array, value: float, axes: Array, up: Array
) -> Array:
    """The Hessian of minus the log density below its diagonal, by one forward difference a pair.

    The log density is `value` at the centre, and `up` after a step along each of the axes.
    """
    lower = np.zeros((len(axes), len(axes)))
    for block in row_blocks(len(pairs[0]), len(centre)):
        i, j = pairs[0][block], pairs[1][block]
        mixed = up[i] + up[j] - value - density(centre + LOCAL_STEP * (axes[i] + axes[j]))
        lower[i, j] = np.where(np.isfinite(mixed), mixed, 0) / LOCAL_STEP**2
    return lower


def _inverse_factor(hessian: Array) -> tuple[Array, bool]:
    """The Cholesky factor of the inverse, and whether that needed no damping.

    Damping by a multiple of the identity keeps the sparsity.
    """
    least = np.linalg.eigvalsh(hessian)[0]
    damping = 0.0 if least > _MIN_EIGENVALUE else _MIN_EIGENVALUE + 2 * max(-least, 0)
    factor = np.linalg.cholesky(np.linalg.inv(hessian + damping * np.eye(len(hessian))))
    return factor, not damping
