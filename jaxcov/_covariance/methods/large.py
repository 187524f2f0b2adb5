"""The default method on a large sum of terms, with no dense matrix but perhaps one factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._covariance.factorisation.convergence import may_be_unsteady
from jaxcov._covariance.factorisation.large import Inverse, UnitHessian, invert_large
from jaxcov._covariance.measurement import Findings
from jaxcov._covariance.methods.structured import findings_of, measure_sparsely
from jaxcov._covariance.solution import Accuracy
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.hessian import Structured
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.memory import format_bytes, host_budget
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.fill import MOST_ENTRIES, MOST_WORK, fills_in
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FACTOR_MATRICES = 4  # alive at once with a dense factor: it, its lifted copy, the Hessian, a spare
_DENSE_SPEED = 100  # n^3 over this is the sparse work that takes as long as a dense factor
_DENSE_SHARE = 20  # a factor with more than one entry in this many is as good as dense
_ENTRY_BYTES = 100  # for each entry of a sparse factor, with its copies and its inverse
_RIDGE_STEPS = 3  # each squares the distance to a ridge of minima, and the curvature along it
_VANISHING = 2  # an error that one Newton step multiplies by this is on its way to infinity
_CHANGED = 0.05  # of a standard error, over one Newton step, that makes it the wrong one


@dataclass(frozen=True)
class LargeSolution:
    found: Structured
    findings: Findings
    hessian: UnitHessian
    inverse: Inverse
    sparse: bool

    @property
    def slope(self) -> Array:
        """In the coordinates of the unit-diagonal Hessian."""
        return self.found.estimate.slope / self.found.estimate.scale

    @property
    def lengths(self) -> Array:
        """One unit of those coordinates, in the problem's own."""
        return self.found.estimate.steps / self.found.estimate.scale

    @cached_property
    def newton_step(self) -> tuple[Array, float]:
        """The step to the minimum, holding what it would take through an edge, and its length."""
        pressed = pressed_to_edges(self.found, self.findings) & self.inverse.kept
        inverse = self.inverse
        if pressed.any():
            inverse = invert_large(self.hessian, pressed | ~inverse.kept, self.sparse)
        estimate = self.found.estimate
        slope = np.where(np.abs(estimate.slope) > estimate.slope_error, self.slope, 0)
        step = -inverse.solve(slope)
        return step * self.lengths, float(np.sqrt(np.abs(step @ slope)))


def solve_large(base: BasePoint, accuracy: Accuracy) -> LargeSolution:
    """Raises `NoStructure` if the function has no terms of use, or its factor will not fit."""
    problem = base.evaluator.problem
    found = measure_sparsely(base, accuracy)
    findings = findings_of(found)
    findings = replace(findings, rough=findings.kinked)  # only dense matrices can bound their harm
    hessian = UnitHessian.of(found.estimate, basis_of(problem.chart))
    sparse = has_sparse_factor(problem, hessian.matrix)
    held = found.estimate.failed | findings.rough[0]
    inverse = invert_large(hessian, held, sparse)
    pressed = pressed_to_edges(found, findings)
    if inverse.downhill.held.any() and pressed.any():  # a minimum on an edge need not be convex
        inverse = invert_large(hessian, held | pressed, sparse)
    return LargeSolution(found, findings, hessian, inverse, sparse)


def pressed_to_edges(found: Structured, findings: Findings) -> Array:
    return findings.open_side[0] * found.estimate.slope / found.estimate.steps > 0


def is_suspect(solution: LargeSolution) -> bool:
    """Whether its softest curvature could be due to the optimiser's tolerance alone."""
    estimate = solution.found.estimate
    distance = np.linalg.norm(solution.slope)
    doubt = np.linalg.norm(estimate.slope_error / estimate.scale)
    if solution.findings.near_edge.any() or not solution.inverse.kept.any():
        return False
    return bool(may_be_unsteady(solution.inverse.least_eigenvalue, distance, doubt))


def steadied(base: BasePoint, solution: LargeSolution, accuracy: Accuracy) -> LargeSolution:
    """Measure again after a Newton step, to find curvatures that vanish or change on the way."""
    before, later = solution.inverse, solution
    changed = np.zeros(len(before.variances), dtype=bool)
    for _ in range(_RIDGE_STEPS):
        step, length = later.newton_step
        if length >= 1 or np.isnan((base := base.moved_to(base.origin + step)).value[0]):
            break
        previous, later = later.inverse, solve_large(base, accuracy)
        after = later.inverse
        if after.kept.sum() < before.kept.sum():  # to zero, or through it
            held = before.unmeasured
            flat = ~(after.kept | held | before.downhill.held)
            inverse = invert_large(solution.hessian, held, solution.sparse, flat)
            return replace(solution, inverse=inverse)
        growth = np.sqrt(after.variances / previous.variances)
        changed |= np.abs(growth - 1) > _CHANGED + previous.rel_error + after.rel_error
        if not (growth > _VANISHING).any():
            break
    unsettled = solution.findings.unsettled | changed[base.evaluator.problem.free]
    return replace(solution, findings=replace(solution.findings, unsettled=unsettled))


def basis_of(chart: Chart) -> "csr_array":
    """The sparse matrix that turns moves of the coordinates into moves of all parameters."""
    from scipy.sparse import eye_array

    if isinstance(chart, ConstrainedChart):
        return chart.basis
    return eye_array(chart.offset.shape[1], format="csc")[:, chart.free].tocsr()


def has_sparse_factor(problem: Problem, matrix: "csr_array") -> bool:
    """Whether a sparse factor is the better one. Raises `NoStructure` if neither kind will do."""
    size, budget = matrix.shape[0], host_budget(problem)
    dense_bytes = _FACTOR_MATRICES * 8 * size * len(problem.names)
    entries = min(MOST_ENTRIES, budget / _ENTRY_BYTES)
    if dense_bytes <= budget:
        work = min(MOST_WORK, size**3 / _DENSE_SPEED)
        return not fills_in(matrix, work, min(entries, size**2 / _DENSE_SHARE))
    # A dense block of k rows has k^2 / 2 entries, and takes k^3 / 3 multiplications.
    if fills_in(matrix, min(MOST_WORK, (2 * entries) ** 1.5 / 3), entries):
        raise NoStructure(
            "its parameters are so entangled that a sparse factor of the Hessian would fill in, "
            f"and a dense one needs {format_bytes(dense_bytes)}"
        )
    return True
