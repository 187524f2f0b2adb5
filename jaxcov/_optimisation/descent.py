"""The one loop of steps: sequential quadratic programming with a line search.

Each step minimises a quadratic model within the edges that are known. SciPy's constrained solvers
would not do, since they call the function outside their constraints, and none can follow an edge
that it was not told of.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.iterate import Descent, Iterate, Obstacle, Step
from jaxcov._optimisation.line_search import Search, search_line
from jaxcov._optimisation.newton import Newton
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.quasi_newton import QuasiNewton
from jaxcov._plain.thresholds import STALLED

_MIN_GAIN = 1e-4  # of the promised fall: a step that gains less has met something unmodelled
_MAX_IDLE_STEPS = 4  # in a row; one or two are usual where rounding begins to show


class _Outcome(Enum):
    """What one step has shown."""

    GOING = auto()
    CONVERGED = auto()  # it was shorter than the goal
    STUCK = auto()  # this model leads no lower


def descend(
    objective: Objective, here: Iterate, goal: float, slope: Array | None = None
) -> Iterate:
    """Step until the step that remains is shorter than `goal`, or none leads lower.

    The last step is taken too. `slope` is the gradient at `here` in the basis of a dense
    preconditioner, if it is known. At the cap on calls, the latest point comes back.
    """
    goal, value_at_restart = max(goal, objective.blur), np.inf
    run = _Run(objective, _choose_descent(objective, here, slope), here)
    try:
        for _ in range(run.descent.max_steps):
            outcome = run.take_step(goal)
            if objective.has_diverged(run.here.x, run.here.value):
                break
            if outcome is _Outcome.GOING:
                continue
            here = run.here
            if here.is_stationary(objective) or here.value > value_at_restart - STALLED**2:
                return here
            # The model has misled the search. Restart with a new one, as long as that gains.
            here, value_at_restart = here.reset_preconditioner(objective), here.value
            run = _Run(objective, _choose_descent(objective, here, None), here)
    except OutOfCalls:
        pass
    return replace(run.here, distance=np.inf)


def _choose_descent(objective: Objective, here: Iterate, slope: Array | None) -> Descent:
    return Newton(objective) if here.is_sparse else QuasiNewton(objective, here, slope)


@dataclass
class _Run:
    """The steps since the last restart. `here` is the lowest point, and outlasts the cap."""

    objective: Objective
    descent: Descent
    here: Iterate
    obstacle: Obstacle = Obstacle.NONE
    idle_steps: int = 0

    def take_step(self, goal: float) -> _Outcome:
        """Propose a step, search along it, and judge the result."""
        before = self.here
        self.here, step = self.descent.propose(before, self.obstacle)
        if step is None:
            self.here = replace(self.here, distance=np.inf)
            return _Outcome.STUCK
        start, (trial, blocked) = self.here, self._search(step)
        if trial is not None:
            self.here = replace(start, x=trial.x, value=trial.value)

        longest = start.distance * max(1.0, 0.0 if trial is None else trial.length)
        if longest < goal and self.descent.resolves(goal):
            return _Outcome.CONVERGED
        self.idle_steps = self.idle_steps + 1 if self._was_idle(before, step) else 0
        if self.idle_steps > _MAX_IDLE_STEPS:
            return _Outcome.STUCK

        if not blocked:
            self.obstacle = Obstacle.NONE
        elif trial is not None and self.obstacle is Obstacle.NONE:
            self.obstacle = Obstacle.MET
        else:
            self.obstacle = Obstacle.BLOCKING
        if trial is None:
            return _Outcome.GOING if self.descent.sharpen(blocked) else _Outcome.STUCK
        self.descent.accept(start, trial)
        return _Outcome.GOING

    def _search(self, step: Step) -> Search:
        if not (step.fall > 0 and self.here.distance > self.objective.blur):
            return Search(None, blocked=False)
        return search_line(self.objective, self.here, step, self.obstacle is not Obstacle.NONE)

    def _was_idle(self, before: Iterate, step: Step) -> bool:
        """Tell whether a step gained nothing. Below the noise, only its length can show that."""
        if step.fall < RESOLVED * self.objective.noise(self.here.value):
            return self.here.distance > before.distance / 2
        return before.value - self.here.value < _MIN_GAIN * min(step.fall, 1)
