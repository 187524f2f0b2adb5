"""The function minimised with some parameters held near chosen values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import Iterate, descend
from jaxcov._optimisation.escape import afresh, in_proportion, nearer_zero
from jaxcov._optimisation.gradients import cheap_gradient
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.objective import Objective, Spring
from jaxcov._optimisation.preconditioner import sprung
from jaxcov._optimisation.verification import verified_minimum

_GOAL = 3e-3  # the last step is taken, so the value ends far within 5e-6 of the minimum
_LEAST_SHRINKS = 3  # by four each; a walk resolves a limit up to that much nearer zero by itself


class Refit(NamedTuple):
    """A point of a profile. `value` is the function's own, and `force` its slope in `held`.

    Against an edge, the force includes the edge's resistance.
    """

    iterate: Iterate
    held: Array
    value: float
    force: Array
    settled: bool


@dataclass(frozen=True)
class Refitter:
    """The quantities `rows @ x` are the ones held."""

    objective: Objective
    rows: Array

    @classmethod
    def about(cls, minimum: Minimum, rows: Array, depth: float) -> "Refitter":
        """A refit stops if it comes `depth` below the minimum."""
        base, floor = minimum.base, minimum.iterate.value - depth
        return cls(Objective(base, cheap_gradient(base), floor=floor), rows)

    def unit(self, refit: Refit) -> float:
        """The standard error of the held quantity, as far as the frame knows it."""
        return float(np.linalg.norm(self.rows @ refit.iterate.frame))

    def at_minimum(self, minimum: Iterate) -> Refit:
        held, scales = self.rows @ minimum.x, np.linalg.norm(minimum.frame, axis=1)
        return Refit(replace(minimum, scales=scales), held, minimum.value, 0 * held, True)

    def off_plateau(self, start: Refit, rise: float) -> Refit:
        """A start far nearer zero and within `rise` of this one, or failing that, this one."""
        if np.count_nonzero(self.rows) > 1:
            return start
        axis, frame = self.rows != 0, start.iterate.frame
        ray = axis | in_proportion(start.iterate.x, self.rows @ frame @ frame.T)
        for group in [axis] if (ray == axis).all() else [axis, ray]:
            points, values = nearer_zero(self.objective, start.iterate, group, rise)
            count = int(np.logical_and.accumulate(values < start.value + rise).sum())
            if count >= _LEAST_SHRINKS:
                x, value = points[count - 1], float(values[count - 1])
                return self.at_minimum(afresh(self.objective, x, value))
        return start

    def edges_share(self, refit: Refit) -> float:
        """The part of the spring's pull that is borne by edges, and not by the function."""
        pull, borne = refit.force @ self.rows, refit.iterate.pressed.sum(axis=0)
        scales = refit.iterate.scales
        return float(np.linalg.norm(borne * scales) / np.linalg.norm(pull * scales))

    def predicted(self, start: Refit, held: Array) -> Array | None:
        """Where the frame says that the others go, if the domain has such a point."""
        x, frame = start.iterate.x, start.iterate.frame
        moved = x + frame @ np.linalg.lstsq(self.rows @ frame, held - start.held)[0]
        domain = self.objective.domain
        return moved if domain.contains(moved) else domain.nearest(moved, frame)

    def __call__(
        self, start: Refit, guesses: list[Array], held: Array, force: Array, stiffness: Array
    ) -> tuple[Refit, Objective]:
        """Draw the parameters to `held` with a spring that expects to meet `force` there.

        The objective comes back too, for `verified`.
        """
        root = np.sqrt(stiffness)
        spring = Spring(self.rows * root[:, None], held * root + force / root)
        objective = replace(self.objective, spring=spring)
        points = np.array([start.iterate.x, *guesses])
        values = np.append(start.value + spring.energy(points[0]), objective(points[1:]))
        best = np.nanargmin(values)
        frame = sprung(start.iterate.frame, spring)
        here = replace(start.iterate, x=points[best], value=float(values[best]), frame=frame)
        here = descend(objective, here, _GOAL)
        return self._refit(objective, here, here.is_stationary(objective)), objective

    def verified(self, refit: Refit, objective: Objective) -> Refit:
        """The refit, moved lower if it can be, and settled only if it is shown to be a minimum."""
        return self._refit(objective, *verified_minimum(objective, refit.iterate, _GOAL))

    def _refit(self, objective: Objective, here: Iterate, settled: bool) -> Refit:
        spring = objective.spring
        assert spring is not None
        root = np.linalg.norm(spring.rows, axis=1) / np.linalg.norm(self.rows, axis=1)
        value = objective.own_value(here.x, here.value)
        return Refit(here, self.rows @ here.x, value, -root * spring.stretch(here.x), settled)
