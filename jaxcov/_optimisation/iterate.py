"""What the loop of steps, the descents and the line search hand to one another."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._optimisation.edges import Planes
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import DensePreconditioner, precondition_by_axes
from jaxcov._optimisation.sparse_preconditioner import SparsePreconditioner

Preconditioner = DensePreconditioner | SparsePreconditioner


@dataclass(frozen=True)
class Iterate:
    """A point `x` (n,) and its value, with what has been learnt there.

    Attributes:
        planes: The undeclared edges that have been located.
        active: A row for each edge that holds the point back: its outward normal times its
            Lagrange multiplier. The shape is (k, n), and the array may be sparse.
        distance: The length of the step that remains. It is infinite if that is not known.
    """

    x: Array
    value: float
    preconditioner: Preconditioner
    planes: Planes
    active: Any
    distance: float = np.inf

    @classmethod
    def at(cls, x: Array, value: float, preconditioner: Preconditioner) -> "Iterate":
        return cls(x, value, preconditioner, Planes.none(len(x)), np.empty((0, len(x))))

    @property
    def has_active_edge(self) -> bool:
        return bool(self.active.shape[0])

    @property
    def edge_force(self) -> Array:
        """The part (n,) of the downhill gradient that the active edges bear."""
        return np.asarray(self.active.sum(axis=0))

    @property
    def dense(self) -> DensePreconditioner:
        """The preconditioner, for a caller that knows it to be dense."""
        assert isinstance(self.preconditioner, DensePreconditioner)
        return self.preconditioner

    @property
    def sparse(self) -> SparsePreconditioner:
        """The preconditioner, for a caller that knows it to be sparse."""
        assert isinstance(self.preconditioner, SparsePreconditioner)
        return self.preconditioner

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.preconditioner, SparsePreconditioner)

    @property
    def slanted_active(self) -> Array:
        """The rows of `active` that involve several coordinates, as a dense array."""
        rows = self.active[(self.active != 0).sum(axis=1) > 1]
        return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())

    def is_stationary(self, objective: Objective) -> bool:
        return self.distance < objective.negligible_distance

    def faces(self, objective: Objective) -> Polyhedron:
        """Return every known edge, in the basis of a dense preconditioner."""
        return self.planes.faces(objective.domain, self.x, self.dense.basis)

    def reset_preconditioner(self, objective: Objective) -> "Iterate":
        """Discard the curvature that was learnt elsewhere, and start from what can be seen here."""
        if self.is_sparse:
            model = replace(self.sparse, penalty=objective.penalty)
            return replace(self, preconditioner=model.remeasure(objective, self.x, self.value))
        new = precondition_by_axes(objective.base_at(self.x, self.value))
        if objective.penalty is not None:
            new = new.with_penalty(objective.penalty)
        return replace(self, preconditioner=new)


class Step(NamedTuple):
    """A proposal for the line search. Lengths along it are multiples of `move`.

    Attributes:
        move: The minimum (n,) of the quadratic model within the known edges, less the point.
        fall: The fall that the gradient alone promises for it.
        length_to_edge: The length at which it meets a known edge that it does not run along.
        rounding: The error (n,) in each coordinate of its end.
        inward: Beside an undeclared edge, a move (n,) that leaves the edge by about the length
            of the step. It draws a point back inside where the edge is curved.
        exact: Whether a kink may be in the way, so that the search should land right on it.
    """

    move: Array
    fall: float
    length_to_edge: float
    rounding: Array
    inward: Array | None = None
    exact: bool = False


class Trial(NamedTuple):
    """The point x + `length` * `Step.move` + `retreat` * `Step.inward`, and its value."""

    length: float
    retreat: float
    x: Array
    value: float


class Obstacle(Enum):
    """How much an undeclared edge has hindered the latest searches."""

    NONE = auto()
    MET = auto()  # the last search backed away from one, and the next may go right up to it
    BLOCKING = auto()  # it is still in the way, so it must be located before the next step


class Descent(Protocol):
    """Proposes steps from a quadratic model, and improves the model from what they achieve."""

    @property
    def max_steps(self) -> int:
        """The steps after which a search counts as lost."""

    def propose(self, here: Iterate, obstacle: Obstacle) -> tuple[Iterate, Step | None]:
        """Return `here` with a new model and `distance`, and a step unless the model is no use."""

    def accept(self, here: Iterate, trial: Trial) -> None:
        """Note that the step proposed from `here` has led to `trial`."""

    def resolves(self, goal: float) -> bool:
        """Tell whether the last step's own error is below `goal`, so that its length is true."""

    def sharpen(self, blocked: bool) -> bool:
        """After a step that led nowhere, turn to better derivatives. False if there are none.

        `blocked` says whether an undeclared edge was in the way of that step.
        """
