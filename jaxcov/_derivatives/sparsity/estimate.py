"""A Hessian along the coordinate axes, of which only the interacting pairs are stored."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.estimate import Check, ElementErrors, Estimate, Prediction
from jaxcov._derivatives.hessian.matrix import collect_elements
from jaxcov._derivatives.hessian.pairs import Pairs, Steps
from jaxcov._derivatives.ladder import Limit
from jaxcov._derivatives.sparsity.colouring import NoStructure
from jaxcov._linalg.arrays import Array, diagonal_matrices
from jaxcov._thresholds import COVERAGE

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# A coordinate takes its pivots' scale only if its own noise is below this part of their curvature.
_MAX_IDLE_NOISE = 1e-9


class Pivots(NamedTuple):
    """The k released pivots of long equalities.

    Attributes:
        follow: (k, n), how many of its steps each moves for one step of each coordinate.
        steps, scale: As in `SparseEstimate`, of shape (k,).
    """

    follow: Array
    steps: Array
    scale: Array


@dataclass(frozen=True)
class SparseEstimate:
    """As `Estimate` for one fit of n parameters, in coordinate (COO) form.

    Attributes:
        steps: The step (n,) along each axis. Everything else is per step.
        rows, columns: The place of each element. The n of the diagonal come first, and every
            other element appears on both sides of it.
        values: The elements.
        truncation: A bound on the truncation error of each.
        noise: The deviation of the noise in each.
        scale, slope, slope_error, failed: As in `Estimate`, of shape (n,).
        pivots: If there are any, they have rows n to n + k of the elements H. With F their
            `follow`, the Hessian is [I; F]' H [I; F], which is dense and is not formed.
    """

    steps: Array
    rows: Array
    columns: Array
    values: Array
    truncation: Array
    noise: Array
    scale: Array
    slope: Array
    slope_error: Array
    failed: Array
    pivots: Pivots | None = None

    @classmethod
    def assemble(cls, steps: Steps, pairs: Pairs, limit: Limit) -> "SparseEstimate":
        """The matrix from its diagonal and the measured pairs."""
        elements = collect_elements(steps, pairs, limit)
        # An exact zero is a false candidate of the pattern, or a term that is itself a sum.
        kept = np.flatnonzero(elements.off_diagonal[0])
        first, second, every = pairs.first[kept], pairs.second[kept], steps.axes.lines.every
        values, truncation, noise = (
            np.concatenate([diagonal, *[off_diagonal[kept]] * 2])
            for diagonal, off_diagonal in zip(elements.diagonal, elements.off_diagonal)
        )
        return cls(
            steps=steps.basis.ravel(),
            rows=np.concatenate([every, first, second]),
            columns=np.concatenate([every, second, first]),
            values=values,
            truncation=truncation,
            noise=noise,
            scale=steps.scale,
            slope=elements.slope,
            slope_error=elements.slope_error,
            failed=elements.failed,
        )

    @property
    def size(self) -> int:
        return len(self.steps)

    @property
    def all_steps(self) -> Array:
        """The step for each row of the elements."""
        return self.steps if self.pivots is None else np.append(self.steps, self.pivots.steps)

    @property
    def all_scale(self) -> Array:
        """The scale of each row of the elements."""
        return self.scale if self.pivots is None else np.append(self.scale, self.pivots.scale)

    def restrict(self, follow: Array) -> "SparseEstimate":
        """Make the last k coordinates pivots, which `follow` (k, n) the others."""
        if not len(follow):
            return self
        size = follow.shape[1]
        if self.failed[size:].any():
            raise NoStructure("a parameter that an equality is solved for cannot be moved")
        moving = follow * ~self.failed[:size]
        # A coordinate that is in no term has no scale of its own, so it takes that of its pivots.
        borrowed = np.linalg.norm(self.scale[size:, None] * moving, axis=0)
        is_idle = (self.values[:size] == 0) & (self.noise[:size] < borrowed**2 * _MAX_IDLE_NOISE)
        return replace(
            self,
            steps=self.steps[:size],
            scale=np.where(is_idle, borrowed, self.scale[:size]),
            slope=self.slope[:size] + self.slope[size:] @ moving,
            slope_error=self.slope_error[:size] + self.slope_error[size:] @ np.abs(moving),
            failed=self.failed[:size],
            pivots=Pivots(follow, self.steps[size:], self.scale[size:]),
        )

    def times(self, moves: Array) -> Array:
        """Multiply columns (1, n, m) by the Hessian."""
        matrix, extension = self.matrix(self.values, np.ones(len(self.all_steps))), self._extension
        return np.asarray(extension.T @ (matrix @ (extension @ moves[0])))[None]

    def without(self, held: Array) -> "SparseEstimate":
        """Zero the rows and columns of the `held` coordinates (1, n), and mark them failed."""
        free = ~held[0]
        is_left = np.pad(free, (0, len(self.all_steps) - len(free)), constant_values=True)
        inside = is_left[self.rows] & is_left[self.columns]
        return replace(
            self,
            values=self.values * inside,
            truncation=self.truncation * inside,
            noise=self.noise * inside,
            slope=self.slope * free,
            slope_error=self.slope_error * free,
            failed=self.failed | ~free,
        )

    @property
    def _extension(self) -> "csr_array":
        """[I; F], with no pivot following a coordinate that has failed."""
        from scipy import sparse

        follow = np.empty((0, self.size)) if self.pivots is None else self.pivots.follow
        parts = [sparse.eye_array(self.size), sparse.csr_array(follow * ~self.failed)]
        return sparse.vstack(parts, format="csr")

    def along(self, weights: Array) -> Prediction:
        """The curvature w'Hw for each column w of `weights` (n, directions)."""
        value, error = np.empty((2, weights.shape[1]))
        for k, column in enumerate(weights.T):
            products = column[self.rows] * column[self.columns]
            # The two copies of an element have the same noise, which doubles their variance.
            noise_sd = np.sqrt(2) * np.linalg.norm(products * self.noise)
            value[k] = np.sum(products * self.values)
            error[k] = np.abs(products) @ self.truncation + COVERAGE * noise_sd
        return Prediction.of_curvature(value, error, weights * self.scale[:, None])

    def widen_errors(self, factor: float) -> "SparseEstimate":
        """The same elements, with every error multiplied by `factor`."""
        return replace(self, truncation=factor * self.truncation, noise=factor * self.noise)

    def with_discrepancy(self, check: Check) -> "SparseEstimate":
        """The same elements, with bounds that allow the discrepancy to lie in any one of them.

        An error d in element (i, j) changes w'Hw by at most d (w_i^2 + w_j^2), so it is enough
        to widen the bounds of the diagonal. They get 2 d, since an element there enters w'Hw only
        once, and could hide twice the error.
        """
        truncation = self.truncation.copy()
        truncation[: self.size] += 2 * check.discrepancy * self.scale**2 * ~self.failed
        return replace(self, truncation=truncation)

    def matrix(self, elements: Array, units: Array) -> "csr_array":
        """`elements` in their places, with each row and column divided by its `units`."""
        from scipy.sparse import csr_array

        scaled = elements / (units[self.rows] * units[self.columns])
        return csr_array((scaled, (self.rows, self.columns)), shape=(len(units), len(units)))

    def dense(self) -> Estimate:
        """The same estimate in dense matrices."""

        def fill(elements: Array, power: int | None = None) -> Array:
            """With a `power`, the elements are errors: 1 adds their sizes, and 2 their squares."""
            matrix = np.zeros((len(self.all_steps),) * 2)
            matrix[self.rows, self.columns] = elements
            if self.pivots is None:
                return matrix[None]
            if power is None:
                return np.asarray(self._extension.T @ matrix @ self._extension)[None]
            sizes = abs(self._extension) ** power
            return np.asarray(sizes.T @ matrix**power @ sizes)[None] ** (1 / power)

        return Estimate(
            basis=diagonal_matrices(self.steps[None]),
            matrix=fill(self.values),
            errors=ElementErrors(fill(self.truncation, 1), fill(self.noise, 2)),
            scale=self.scale[None],
            slope=self.slope[None],
            slope_error=self.slope_error[None],
            failed=self.failed[None],
        )
