"""The dense preconditioner, and where it comes from: the function's scales, or its Hessian."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.gradient import axis_scales
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.survey import Scales, coordinate_basis, find_scales
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import QuadraticPenalty
from jaxcov._problem.domain import Domain

_SIZE_SHARE = 0.25  # of its own size: the step of a parameter that shows no scale
_ZERO = 1e-6  # such a parameter below this is likelier to be at zero than on so small a scale
_MAX_GROWTH = 10  # doublings by which a mode may outgrow the length that its curvature gave it


@dataclass(frozen=True)
class DensePreconditioner:
    """B, held as a `basis` F (n, n) with F F' = B^-1.

    The columns of F are moves of one standard error. In the variables u of the points x + F u,
    the Hessian is near the identity.

    Attributes:
        unpenalised_scales: The `scales` from before a penalty shortened the basis, if one has.
    """

    basis: Array
    unpenalised_scales: Array | None = None

    @property
    def scales(self) -> Array:
        """About one standard error of each coordinate, of shape (n,)."""
        own = self.unpenalised_scales
        return np.linalg.norm(self.basis, axis=1) if own is None else own

    def length(self, move: Array) -> float:
        return float(np.linalg.norm(invert_basis(self.basis) @ move))

    def covariance_root(self, rows: Array) -> Array:
        """Return the lower Cholesky factor (k, k) of R B^-1 R', for `rows` R (k, n)."""
        root = np.asarray(np.linalg.qr((rows @ self.basis).T, mode="r")).T
        return np.asarray(root * np.sign(np.diag(root)))

    def shortest_move(self, rows: Array, change: Array) -> Array:
        """Return the shortest d (n,) with `rows @ d = change`."""
        return np.asarray(self.basis @ np.linalg.lstsq(rows @ self.basis, change)[0])

    def nearest(self, domain: Domain, x: Array) -> Array | None:
        """Return the nearest point of the domain, if one is found."""
        return domain.nearest(x, self.basis)

    def with_penalty(self, penalty: QuadraticPenalty) -> "DensePreconditioner":
        """Give B the penalty's curvature along its rows, in place of any earlier penalty's."""
        _, sizes, directions = np.linalg.svd(penalty.rows @ self.basis, full_matrices=False)
        change = (self.basis @ directions.T * (1 / sizes - 1)) @ directions
        return DensePreconditioner(self.basis + change, self.scales)

    def with_basis(self, basis: Array) -> "DensePreconditioner":
        return replace(self, basis=basis)


def find_axis_steps(base: BasePoint) -> Array:
    """Find the move (n,) of each coordinate alone that raises the function by about one."""
    if (found := axis_scales(base)) is None:
        axes, ceiling = coordinate_basis(base.origin)
        found = np.diag(axes[0]), find_scales(Lines(base, axes), ceiling)
    (steps, scales), sizes = found, np.abs(base.origin[0])
    default = _SIZE_SHARE * np.where(sizes < _ZERO, 1, sizes) / np.abs(steps)
    return steps * _unit_lengths(scales, default)


def precondition_by_axes(base: BasePoint) -> DensePreconditioner:
    """Make a diagonal preconditioner from the function's own scale along each axis."""
    return DensePreconditioner(np.diag(find_axis_steps(base)))


def precondition_by_sizes(base: BasePoint) -> DensePreconditioner:
    """Make steps in proportion to the parameters' sizes, none longer than its axis step.

    The best determined parameters then settle before the others move.
    """
    steps, sizes = np.abs(find_axis_steps(base)), np.abs(base.origin[0])
    sizes = np.where(sizes < _ZERO * steps, steps, sizes)
    return DensePreconditioner(np.diag(sizes * np.min(steps / sizes)))


def precondition_by_modes(base: BasePoint, solution: Solution) -> DensePreconditioner:
    """Take the Hessian's modes. One with no curvature gets the length that the function shows."""
    spectrum, findings = solution.spectrum, solution.findings
    if is_regular(solution):
        return DensePreconditioner(spectrum.factor[0])
    if (spectrum.failed | findings.no_curvature | findings.near_edge).any():
        return precondition_by_axes(base)
    modes = (spectrum.modes * spectrum.step_length[:, None, :])[0].T.copy()
    scales = find_scales(Lines(base, modes[None]), np.full(len(modes), _MAX_GROWTH))
    return DensePreconditioner(modes.T * _unit_lengths(scales, 1.0))


def is_regular(solution: Solution) -> bool:
    """Tell whether the function is smooth and strictly convex here, as its covariance assumes."""
    doubts = solution.findings.no_curvature | solution.findings.curvature_drifts | solution.pinned
    return bool(solution.factorisation.identified.all() and not doubts.any())


def invert_basis(basis: Array) -> Array:
    """Return F^-1. On a function with no minimum a basis can lose its rank."""
    try:
        return np.linalg.inv(basis)
    except np.linalg.LinAlgError:
        sizes = np.abs(basis).max(axis=1).clip(np.finfo(float).tiny)
        return np.asarray(np.linalg.pinv(basis / sizes[:, None]) / sizes)


def _unit_lengths(scales: Scales, default: Array | float) -> Array:
    """Return the multiple of each line's direction at which the function rises by about one."""
    natural = scales.natural_curvature
    return np.where((natural > 0) & (natural < np.inf), natural**-0.5, default)
