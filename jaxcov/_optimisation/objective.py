"""What is minimised, and what a search knows of it at one point."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.autodiff import compile_derivative, gradient_evaluator
from jaxcov._derivatives.hessian.estimate import mixing_weights
from jaxcov._derivatives.jacobian import single_step_slopes
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.hessian import (
    LocalBase,
    colouring_of,
    find_local_scales,
    open_sum,
)
from jaxcov._derivatives.sparsity.terms import NoStructure, Terms
from jaxcov._evaluation.evaluator import Evaluator, OutOfCalls
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array, Stream, irregular
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._optimisation.edges import Planes, Surroundings
from jaxcov._optimisation.preconditioner import DensePreconditioner, SparsePreconditioner
from jaxcov._problem.domain import Domain
from jaxcov._thresholds import RESOLVED, STALLED

_ROUNDINGS = 4  # in a value that is a long sum
_MAX_QUIET_NOISE = 1e-9  # up to here the slope can lead on where values cannot confirm it
_MAX_BLUR = 0.1  # a minimum that is less sure than this has not been found
_NOISE_SPAN = 2.0**-7  # of a move: the function is a parabola over it, yet its rounding changes
_NOISE_POINTS = 7  # four more than a parabola has coefficients
_MAX_COORDINATE = 1e100  # no parameter is so large, and its square would soon overflow

Gradient = Callable[[Array], Array]


class QuadraticPenalty(NamedTuple):
    """The penalty |R x - t|^2 / 2, for `rows` R (k, n) and `targets` t (k,).

    A minimum with it is also a minimum of the function with R x held where it ends. Unlike
    holding R x outright, it can start from any point of the domain and be drawn along the edges.
    """

    rows: Array
    targets: Array

    def residuals(self, x: Array) -> Array:
        return x @ self.rows.T - self.targets

    def value(self, x: Array) -> Array:
        return np.sum(self.residuals(x) ** 2, axis=-1) / 2

    def gradient(self, x: Array) -> Array:
        return self.residuals(x) @ self.rows


@dataclass(frozen=True)
class Objective:
    """The function, plus a `penalty` if some quantities are to be held.

    Attributes:
        base: Any point of the function, with the noise that is known of it.
        gradient: That of the function alone, if there is a cheap one.
        floor: Below this value the search may stop, since it has left the minimum that it sought.
    """

    base: BasePoint
    gradient: Gradient | None = None
    penalty: QuadraticPenalty | None = None
    floor: float = -np.inf

    @property
    def domain(self) -> Domain:
        return self.base.evaluator.problem.domain

    def __call__(self, points: Array) -> Array:
        """Return the value at each row of `points` (k, n), or NaN outside the domain."""
        values = self.base.evaluator.at(points)
        return values if self.penalty is None else values + self.penalty.value(points)

    def at(self, x: Array) -> float:
        return float(self(x[None])[0])

    def gradient_at(self, x: Array) -> Array | None:
        """Return the gradient (n,), or None if there is no cheap one or it is not finite here."""
        if self.gradient is None or not np.isfinite(gradient := self.gradient(x)).all():
            return None
        return gradient if self.penalty is None else gradient + self.penalty.gradient(x)

    def own_value(self, x: Array, value: float) -> float:
        """Take the penalty off a value."""
        return value if self.penalty is None else value - float(self.penalty.value(x))

    def has_diverged(self, x: Array, value: float) -> bool:
        """Tell whether the search is below its floor, or on its way to infinity."""
        return self.own_value(x, value) < self.floor or np.abs(x).max() > _MAX_COORDINATE

    def noise(self, value: float) -> float:
        """Return the error in a value of this size, from rounding or from measured noise."""
        single = self.base.evaluator.engine.single_precision
        rounding = _ROUNDINGS * (SINGLE_EPS if single else EPS)
        return max(rounding * (abs(value) + 1), float(self.base.known_noise[0]))

    def noise_beside(self, x: Array, inward: Array) -> float:
        """Measure the scatter of values about a parabola, just beside `x` towards `inward`."""
        spans = _NOISE_SPAN * np.abs(irregular(_NOISE_POINTS, Stream.NOISE_SPANS))
        values = self(x + spans[:, None] * inward)
        if np.isnan(values).any():
            return np.inf
        values = values - values[0]
        return float(np.ptp(values - np.polyval(np.polyfit(spans, values, 2), spans)))

    @property
    def blur(self) -> float:
        """The distance from a minimum within which measured noise hides the function's rise."""
        noise = float(self.base.known_noise[0])
        return min(np.sqrt(RESOLVED * noise), _MAX_BLUR) if noise > _MAX_QUIET_NOISE else 0.0

    @property
    def negligible_distance(self) -> float:
        """The length of a step below which it is no failure to be unable to take it."""
        return max(STALLED, 2 * self.blur)

    def base_at(self, x: Array, value: float) -> BasePoint:
        """Return the function's own point at `x`, given the objective's value there."""
        return replace(self.base, origins=x[None], values=np.array([self.own_value(x, value)]))


class Iterate(NamedTuple):
    """A point `x` (n,) and its value, with what has been learnt there.

    Attributes:
        planes: The undeclared edges that have been located.
        active: A row (n,) for each edge that holds the point back: its outward normal times its
            Lagrange multiplier.
        bound_force: The sum (n,) of such rows for a sparse model's bounds, which are too many to
            be among the `active`.
        distance: The length of the step that remains. It is infinite if that is not known.
    """

    x: Array
    value: float
    preconditioner: DensePreconditioner | SparsePreconditioner
    planes: Planes
    active: Array
    bound_force: Array
    distance: float = np.inf

    @classmethod
    def at(
        cls, x: Array, value: float, preconditioner: DensePreconditioner | SparsePreconditioner
    ) -> "Iterate":
        size = len(x)
        return cls(x, value, preconditioner, Planes.none(size), np.empty((0, size)), np.zeros(size))

    @property
    def has_active_edge(self) -> bool:
        return len(self.active) > 0 or bool(self.bound_force.any())

    @property
    def edge_force(self) -> Array:
        """The part (n,) of the downhill gradient that the active edges bear."""
        return np.asarray(self.bound_force + self.active.sum(axis=0))

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.preconditioner, SparsePreconditioner)

    @property
    def sparse(self) -> SparsePreconditioner:
        """The preconditioner, for a caller that knows it to be sparse."""
        assert isinstance(self.preconditioner, SparsePreconditioner)
        return self.preconditioner

    @property
    def basis(self) -> Array:
        """That of the preconditioner, for a caller that knows it to be dense."""
        assert isinstance(self.preconditioner, DensePreconditioner)
        return self.preconditioner.basis

    def with_basis(self, basis: Array) -> "Iterate":
        assert isinstance(self.preconditioner, DensePreconditioner)
        return self._replace(preconditioner=self.preconditioner._replace(basis=basis))

    def is_stationary(self, objective: Objective) -> bool:
        return self.distance < objective.negligible_distance

    def faces(self, objective: Objective) -> Polyhedron:
        """Return every known edge, in the `basis`."""
        return self.planes.faces(objective.domain, self.x, self.basis)

    def surroundings(self, objective: Objective) -> Surroundings:
        return Surroundings(objective, objective.domain, self.x, self.preconditioner.scales)

    def reset_preconditioner(self, objective: Objective) -> "Iterate":
        """Discard the curvature that was learnt elsewhere, and start from what can be seen here."""
        new = self.preconditioner.remeasure(objective.base_at(self.x, self.value))
        if objective.penalty is not None:
            new = new.with_penalty(objective.penalty.rows)
        return self._replace(preconditioner=new)


# The gradient, from the cheapest source that the function offers.
#
# In order of cost, these are reverse-mode autodiff, the terms of a sum at two calls for each
# colour, and forward-mode autodiff. Where there is none, the optimiser differences the function
# along its own basis. A gradient from here only steers: the minimum is confirmed from values.

_MIN_AUTODIFF_SIZE = 64  # with fewer parameters, compiling a gradient costs more than it saves
_STEP_LEVEL = -12  # below a parameter's own scale: truncation and rounding are then both near 1e-9
_STEERING_ERROR = 1e-4  # of the gradient's length: far above a single step's, and harmless


@contextlib.contextmanager
def open_gradient(
    evaluator: Evaluator, grad: Callable[..., object] | None
) -> Iterator[Gradient | None]:
    """Give the user's `grad` as a function of the coordinates. A call counts as one evaluation."""
    with contextlib.ExitStack() as stack:
        own = None
        if grad is not None:
            with contextlib.suppress(OutOfCalls):  # the search will then stop at once
                own = stack.enter_context(gradient_evaluator(evaluator, grad))
        yield None if own is None else lambda x: np.asarray(own.at(x[None])[0])


def find_gradient(base: BasePoint) -> Gradient | None:
    """The gradient as a function of the coordinates, or None if there is no cheap one.

    Its calls are charged to the evaluator of `base`. It is NaN where it cannot be had.
    """
    if base.origin.shape[1] < _MIN_AUTODIFF_SIZE:
        return _terms_gradient(base)
    return (
        autodiff_gradient(base, allow_forward=False)
        or _terms_gradient(base)
        or autodiff_gradient(base, allow_forward=True)
    )


def autodiff_gradient(base: BasePoint, allow_forward: bool) -> Gradient | None:
    """None if JAX gives no finite gradient at `base`. Each gradient counts as one call.

    On an accelerator a gradient need not repeat to the last bit, and a resumed search would then
    leave the path that its checkpoint holds. So the checkpoint keeps the gradients too.
    """
    evaluator = base.evaluator
    derivative = compile_derivative(evaluator, allow_forward)
    if derivative is None:
        return None

    def gradient(x: Array) -> Array:
        evaluator.budget.charge(1)
        if (checkpoint := evaluator.budget.session.checkpoint) is None or evaluator.section is None:
            return derivative(x)
        name = evaluator.section + b"gradient %r" % float(evaluator.problem.scale)
        return checkpoint.remember(name, x, derivative)

    try:
        return gradient if np.isfinite(gradient(base.origin[0])).all() else None
    except OutOfCalls:  # at the cap, the search itself will stop
        return None


def _terms_gradient(base: BasePoint) -> Gradient | None:
    """None if the terms are of no use. The gradient is NaN wherever it cannot be confirmed."""
    try:
        units, scales = find_local_scales(base)
    except (NoStructure, OutOfCalls):  # at the cap, the search itself will stop
        return None
    steps = np.ldexp(units, scales.level + _STEP_LEVEL)

    def gradient(x: Array) -> Array:
        with contextlib.suppress(NoStructure), open_sum(base.moved_to(x[None])) as terms:
            own, of_pivots = np.split(_measure_slopes(terms, steps) / steps, [len(x)])
            return own + of_pivots @ terms.follow
        return np.full(len(x), np.nan)

    return gradient


def _measure_slopes(terms: Terms, steps: Array) -> Array:
    """The slope per step along each axis. All are NaN unless a mixed direction confirms them."""
    local = LocalBase.around(terms, colouring_of(terms))
    slopes, side = single_step_slopes(Lines(local, steps[:, None, None]))
    weights = mixing_weights(side, 1, distinct=True)[:, 0]
    moves = np.outer([1, 0.5], weights * steps)
    whole, half = (np.sum(values - terms.value) for values in terms.at(moves))
    # At a minimum the slopes vanish, so a slope of one for each standard error is added.
    size = np.linalg.norm(slopes) + np.ldexp(np.sqrt(terms.size), _STEP_LEVEL)
    is_confirmed = abs(4 * half - whole - slopes @ weights) <= _STEERING_ERROR * size
    return np.where(is_confirmed, slopes, np.nan)
