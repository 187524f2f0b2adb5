"""The table of methods, and the user's choice from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.methods import adaptive, derivatives, gauss_newton, paper
from jaxcov._covariance.methods.gauss_newton import SparseJacobian
from jaxcov._covariance.polish import measure_block
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import one_of


class MethodSpec(NamedTuple):
    """What sets one method apart from the others.

    Attributes:
        measure: Measures the Hessian along the coordinate axes, given a point and an `Accuracy`.
        refine: Improves its inverse, if the method does.
        refine_hessian: Improves the Hessian itself, for `jaxcov.hessian`.
        measure_block: Measures the curvature between a few directions, to polish a sparse factor.
        needs_eigenvectors: Whether `refine` needs them, so that a Cholesky factor will not do.
        can_be_sparse: Whether it can do without dense matrices.
        takes_grad: Whether `measure` takes the user's gradient.
        remedy: The advice if its result is inaccurate.
    """

    measure: Callable[..., Measurement]
    refine: Callable[[BasePoint, Solution, Accuracy], Solution] | None = None
    refine_hessian: Callable[[BasePoint, Measurement, Accuracy], Measurement] | None = None
    measure_block: Callable[[BasePoint, Array, Accuracy], tuple[Array, Array]] = measure_block
    needs_eigenvectors: bool = False
    can_be_sparse: bool = False
    takes_grad: bool = False
    remedy: str = "Use the default method, which measures again where the error is."


TABLE = {
    "adaptive": MethodSpec(
        adaptive.measure,
        adaptive.refine,
        can_be_sparse=True,
        remedy=(
            "Reduce the noise in the function, or centre and rescale strongly correlated "
            "covariates."
        ),
    ),
    "standard": MethodSpec(partial(paper.measure, method="standard", levels=2)),
    "polish": MethodSpec(
        partial(paper.measure, method="polish", levels=2),
        paper.polish,
        paper.polish_hessian,
        needs_eigenvectors=True,
    ),
    "quick": MethodSpec(partial(paper.measure, method="quick", levels=1)),
    "gradient": MethodSpec(derivatives.measure_by_gradient, takes_grad=True),
    "autodiff": MethodSpec(derivatives.measure_by_autodiff),
    "gauss-newton": MethodSpec(gauss_newton.measure_dense, can_be_sparse=True),
}
VALUE_METHODS = ("adaptive", "standard", "polish", "quick")
METHODS = (*VALUE_METHODS, "gradient", "autodiff")  # those that serve any function


@dataclass(frozen=True)
class Method:
    """A method with the accuracy wanted of it, and the user's gradient if it takes one.

    `jacobian` is given for a sum of squares whose Jacobian is to be measured by colours.
    """

    name: str
    accuracy: Accuracy
    grad: Callable[..., object] | None
    jacobian: SparseJacobian | None = None

    @classmethod
    def of(
        cls,
        name: str,
        rtol: float | None,
        grad: Callable[..., object] | None,
        choices: tuple[str, ...] = METHODS,
    ) -> "Method":
        """Check the user's arguments."""
        one_of(name, choices, "method")
        if grad is not None and not callable(grad):
            raise TypeError(f"grad must be callable, not {type(grad).__name__}")
        if grad is not None and not TABLE[name].takes_grad:
            raise ValueError(f"grad is used by method='gradient' alone, not by {name!r}")
        return cls(name, Accuracy.of(rtol), grad)

    @property
    def spec(self) -> MethodSpec:
        spec, sparse = TABLE[self.name], self.jacobian
        if sparse is None or self.name != gauss_newton.NAME:
            return spec
        return spec._replace(measure=sparse.measure, measure_block=sparse.measure_block)

    def measure(self, base: BasePoint) -> Measurement:
        gradient = () if self.grad is None else (self.grad,)
        return self.spec.measure(base, self.accuracy, *gradient)
