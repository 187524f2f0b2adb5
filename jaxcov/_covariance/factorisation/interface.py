"""What the pipeline asks of a factorised Hessian, however the matrix is stored.

Arrays have a leading axis of fits. Their second axis runs over the n coordinates, or where it
says so over the m parameters that can move. The two differ only under constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jaxcov._covariance.result.covariance import SparseCovarianceFactor
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart
from jaxcov._problem.problem import Problem

NOTICEABLE_PART = 0.1  # of the largest component of a direction, which is 1% of its variance
NULL_MARGIN = 3  # one mixture of the null directions can understate the error of each


class NullSpace(NamedTuple):
    """The directions along which the function is flat, or those along which it curves downwards.

    Attributes:
        involved: Whether each parameter (fits, m) takes part in any of them.
        examples: For one fit, some of them as columns (m, k), and how many there are in all.
    """

    involved: Array
    examples: Callable[[int], tuple[Array, int]]


class Inverse(NamedTuple):
    """What the inverse of the Hessian says of each parameter. The arrays are (fits, m).

    Attributes:
        stderr: The standard error over the directions of positive curvature.
        rel_error: A bound on its relative error.
        unmeasured: The parameter moves with a coordinate that has no measured curvature.
    """

    stderr: Array
    rel_error: Array
    unmeasured: Array
    flat: NullSpace
    downhill: NullSpace


# Measures how fast a ridge bends (k,). Its arguments are the k fits that have one, and for each:
# the direction (k, n) of the Newton step to the ridge, one standard error long; a mixture (k, n)
# of the flat directions; and a function that multiplies columns by a root of the covariance.
Bending = Callable[[Array, Array, Array, Callable[[Array], Array]], Array]


class Factorisation(Protocol):
    """A Hessian in a form that gives variances, their errors, and what has no variance."""

    @property
    def identified(self) -> Array:
        """Whether each coordinate (fits, n) has a variance."""

    @property
    def degenerate(self) -> Array:
        """Whether each coordinate (fits, n) has a noticeable part in a null direction."""

    @property
    def rel_error(self) -> Array:
        """A bound on the relative error of each coordinate's standard error (fits, n)."""

    @property
    def nullity(self) -> Array:
        """The number of flat directions of each fit."""

    def newton_step(self, open_side: Array) -> tuple[Array, Array]:
        """Return the step (fits, n) to the minimum, and its length in standard errors.

        It moves no coordinate through its edge. `open_side` is as in `Findings`.
        """

    def refactorise(self, estimate: Any, fit: Array, pinned: Array) -> Self:
        """Factorise, for these fits, an estimate of the same storage with more `failed`.

        Of those coordinates, the `pinned` ones are constants and the others are unknown.
        """

    def add_hessian_error(self, root: Array) -> Self:
        """Widen the bounds for an error U U' in the Hessian, where U is `root` (fits, n, k).

        With C the covariance, that changes the variances by the diagonal of (C U)(C U)'.
        """

    def allow_for_bending(self, measure: Bending) -> Self:
        """Widen the errors of the flat directions, in the fits that also have curved ones.

        In standard errors, the allowance is the bending times the distance to the ridge.
        """

    def inverse(self, chart: Chart) -> Inverse:
        """Summarise the inverse for the parameters that `chart` makes of the coordinates."""

    def covariance_factor(self, problem: Problem) -> CovarianceFactor | SparseCovarianceFactor:
        """Return the covariance of all parameters in factored form, with a `fill_value` of zero."""
