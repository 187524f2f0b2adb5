"""Points of a profile likelihood: the function minimised with a few quantities held.

The profile of k quantities h = R x is P(h) = min {f(x) : R x = h}. A refit finds a point of it by
one step of the augmented Lagrangian method. For a wanted value t, an expected gradient g of P and
penalty weights w, it minimises

    f(x) + sum(w * (R x - t - g / w)^2) / 2.

The minimum is exactly a point of the profile, at an h near t, and the gradient of P there is
g + w * (t - h). Unlike elimination of the held quantities, the penalty lets a refit start from any
point of the domain, and draws it along the edges that it meets.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.minimum import (
    Minimum,
    find_scaled_groups,
    jump_to,
    shrink_towards_zero,
    verify_minimum,
)
from jaxcov._optimisation.objective import Iterate, Objective, QuadraticPenalty, find_gradient

# In standard errors. The last step is taken too, so the value ends well within 5e-6 of the minimum.
_STEP_TOLERANCE = 3e-3
# Each divides a parameter by four. The search for a limit resolves one that much nearer zero alone.
_MIN_SHRINKS = 3


class Refit(NamedTuple):
    """A point of the profile of k quantities.

    Attributes:
        iterate: The optimiser's state, from which the next refit starts.
        held: The quantities, of shape (k,).
        value: The function's own value, without the penalty.
        gradient: The gradient of the profile, of shape (k,). Where an edge of the domain stops the
            quantities, it includes that edge's multiplier, as if the edge were a steep wall.
        converged: Whether the optimiser reached a stationary point.
        penalty: The one under which it did so, or None at the minimum itself.
    """

    iterate: Iterate
    held: Array
    value: float
    gradient: Array
    converged: bool
    penalty: QuadraticPenalty | None = None

    @property
    def x(self) -> Array:
        return self.iterate.x

    def in_basis(self, basis: Array) -> "Refit":
        """Express this point in the quantities z, where `held = basis @ z`."""
        return self._replace(held=np.linalg.solve(basis, self.held), gradient=self.gradient @ basis)


@dataclass(frozen=True)
class Refitter:
    """Makes the refits in which `rows @ x` is held. `rows` has shape (k, n)."""

    objective: Objective
    rows: Array

    @classmethod
    def about(cls, minimum: Minimum, rows: Array, depth: float) -> "Refitter":
        """A refit is abandoned once it comes `depth` below the minimum."""
        base, floor = minimum.base, minimum.iterate.value - depth
        return cls(Objective(base, find_gradient(base), floor=floor), rows)

    def in_basis(self, basis: Array) -> "Refitter":
        """Hold the quantities z instead, where `rows @ x = basis @ z`."""
        return replace(self, rows=np.linalg.solve(basis, self.rows))

    def start_at(self, minimum: Iterate) -> Refit:
        """Take a minimum of the function as the first point of the profile."""
        held = self.rows @ minimum.x
        return Refit(minimum, held, minimum.value, 0 * held, True)

    def covariance_root(self, start: Refit) -> Array:
        """The lower Cholesky factor, of shape (k, k), of the held quantities' covariance.

        It is the optimiser's estimate, which is finite even where the Hessian is singular.
        """
        return start.iterate.preconditioner.covariance_root(self.rows)

    def predict(self, start: Refit, held: Array) -> Array | None:
        """The minimum for `held` by the quadratic model at `start`, moved into the domain.

        The result is None if no point of the domain is found.
        """
        preconditioner, domain = start.iterate.preconditioner, self.objective.domain
        moved = start.x + preconditioner.shortest_move(self.rows, held - start.held)
        return moved if domain.contains(moved) else preconditioner.nearest(domain, moved)

    def move_to(self, start: Refit, held: Array) -> Refit | None:
        """Change the held quantities alone, as far as the declared domain allows, with no refit.

        The result is None if the function has no value there.
        """
        moved = start.x + np.linalg.lstsq(self.rows, held - start.held)[0]
        x = moved if self.objective.domain.contains(moved) else self.predict(start, held)
        if x is None or np.isnan(value := self.objective.at(x)):
            return None
        here = start.iterate._replace(x=x, value=value)
        return Refit(here, self.rows @ x, value, 0 * held, False)

    def refit(
        self, start: Refit, guesses: list[Array], held: Array, gradient: Array, weights: Array
    ) -> Refit:
        """Minimise with a penalty that draws the quantities to `held`.

        Args:
            start: An earlier refit, whose curvature is used.
            guesses: Other points to start from. The one with the lowest penalised value is used.
            held: The values wanted, of shape (k,).
            gradient: The profile's expected gradient there, of shape (k,).
            weights: The penalty's curvature in each quantity, of shape (k,).
        """
        root = np.sqrt(weights)
        penalty = QuadraticPenalty(self.rows * root[:, None], held * root + gradient / root)
        objective = replace(self.objective, penalty=penalty)
        points = np.array([start.x, *guesses])
        values = np.append(start.value + penalty.value(start.x), objective(points[1:]))
        best = np.nanargmin(values)
        here = start.iterate._replace(x=points[best], value=float(values[best]))
        here = here._replace(preconditioner=here.preconditioner.with_penalty(penalty.rows))
        here = descend(objective, here, _STEP_TOLERANCE)
        return self._profile_point(objective, here, here.is_stationary(objective))

    def verify(self, refit: Refit) -> Refit:
        """Move a refit lower if it can be. It stays `converged` only if shown to be a minimum."""
        objective = replace(self.objective, penalty=refit.penalty)
        here, is_minimum = verify_minimum(objective, refit.iterate, _STEP_TOLERANCE)
        return self._profile_point(objective, here, is_minimum)

    def leave_plateau(self, start: Refit, rise: float) -> Refit:
        """Find a start far nearer zero whose value is within `rise`, or else return `start`.

        A parameter that has run off to 1e11 has its lower limit in the last billionth of the way
        back, where a search in even steps would not resolve it.
        """
        if np.count_nonzero(self.rows) > 1:
            return start
        alone = self.rows != 0
        move = start.iterate.preconditioner.shortest_move(self.rows, np.ones(1))
        together = alone | find_scaled_groups(start.x, move[None])
        for group in [alone] if (together == alone).all() else [alone, together]:
            points, values = shrink_towards_zero(self.objective, start.iterate, group, rise)
            count = int(np.logical_and.accumulate(values < start.value + rise).sum())
            if count >= _MIN_SHRINKS:
                x, value = points[count - 1], float(values[count - 1])
                return self.start_at(jump_to(self.objective, start.iterate, x, value))
        return start

    def multiplier_ratio(self, refit: Refit) -> float:
        """The active edges' multipliers over the penalty's gradient, each as a vector's length.

        It is near one where an edge stops the held quantities, and near zero where the function's
        own slope does.
        """
        of_penalty, of_edges = refit.gradient @ self.rows, refit.iterate.edge_force
        scales = refit.iterate.preconditioner.scales
        return float(np.linalg.norm(of_edges * scales) / np.linalg.norm(of_penalty * scales))

    def _profile_point(self, objective: Objective, here: Iterate, converged: bool) -> Refit:
        penalty = objective.penalty
        assert penalty is not None
        root = np.linalg.norm(penalty.rows, axis=1) / np.linalg.norm(self.rows, axis=1)
        value, gradient = objective.own_value(here.x, here.value), -root * penalty.residuals(here.x)
        return Refit(here, self.rows @ here.x, value, gradient, converged, penalty)
