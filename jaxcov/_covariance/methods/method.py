"""The choice of method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxcov._covariance import kinks
from jaxcov._covariance.factorisation.ridges import with_ridge_tilt
from jaxcov._covariance.measurement import Measurement
from jaxcov._covariance.methods import adaptive, derivatives, paper, structured
from jaxcov._covariance.solution import Accuracy, Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._problem.options import one_of

VALUE_METHODS = ("adaptive", "standard", "polish", "quick")
METHODS = (*VALUE_METHODS, "gradient", "autodiff")


@dataclass(frozen=True)
class Method:
    name: str
    accuracy: Accuracy
    grad: Callable[..., object] | None

    @classmethod
    def of(cls, name: str, rtol: float | None, grad: Callable[..., object] | None) -> "Method":
        one_of(name, METHODS, "method")
        if grad is not None and not callable(grad):
            raise TypeError(f"grad must be callable, not {type(grad).__name__}")
        if grad is not None and name != "gradient":
            raise ValueError(f"grad is used by method='gradient' alone, not by {name!r}")
        return cls(name, Accuracy.of(rtol), grad)

    def solve(self, base: BasePoint) -> Solution:
        measurement = self._measure(base)
        base = replace(base, known_noise=measurement.findings.noise.floor)
        # Polish works on eigenvectors, so only the other methods may do without them.
        rtol = 0 if measurement.method == "polish" else self.accuracy.rtol
        solution = Solution.of(base, measurement, rtol)
        if measurement.method == "adaptive":
            solution = adaptive.improve(base, solution, self.accuracy)
        elif measurement.method == "polish" and not solution.findings.kinked.any():
            solution = paper.polish(base, solution, self.accuracy)
        return kinks.confined(replace(solution, spectrum=with_ridge_tilt(base, solution.spectrum)))

    def hessian(self, base: BasePoint) -> Measurement:
        measurement = self._measure(base)
        if self.name != "polish" or measurement.findings.kinked.any():
            return measurement
        polished = paper.polish(base, Solution.of(base, measurement), self.accuracy)
        change = abs(polished.measurement.estimate.matrix - measurement.estimate.matrix)
        errors = measurement.errors.plus(change / COVERAGE)
        return replace(measurement, estimate=replace(polished.measurement.estimate, errors=errors))

    def _measure(self, base: BasePoint) -> Measurement:
        if self.name == "adaptive":
            by_terms = structured.by_terms(base, self.accuracy)
            return by_terms or adaptive.measure(base, self.accuracy)
        if self.name == "gradient":
            return derivatives.by_gradient(base, self.accuracy, self.grad)
        if self.name == "autodiff":
            return derivatives.by_autodiff(base, self.accuracy)
        return paper.measure(base, self.accuracy, self.name)
