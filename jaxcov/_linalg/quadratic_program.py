"""Minimises a quadratic within bounds and linear inequalities.

    minimise g'z + z'Hz / 2   subject to   lower <= z <= upper   and   A z <= b

Bounds may be as many as the variables. The primal-dual active-set method holds some variables on
their bounds, solves for the rest, and then exchanges all those that are on the wrong side at once,
so it needs few factorisations. The inequalities are fewer, and are met exactly in each round
through their dual, which is a small non-negative least-squares problem.

In a dense problem the variables are whitened, so that H is the identity and every bound is an
inequality. The program is then that of `shortest_vector`, which can also tell that the inequalities
share no point. The rounds above must carry on when they do not, so their dual is made elastic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import TINY, Array

_MAX_ROUNDS = 60  # most programs take under ten; a stiff one moves its contact a little each round
_MAX_DISPUTED = 200  # bounds that may be treated as inequalities, at a dense row and a solve each
_ROUNDING = 1e-12  # of a step or a multiplier: a smaller wrong sign changes no active set
_ELASTICITY = 1e-12  # of the dual's diagonal, added so that it has a solution for any active set
_MIN_DUAL_RESIDUAL = 1e-14  # a smaller one means that the half-spaces share no point
_MAX_PIVOTS = 60  # for each row of the dual: twenty times SciPy's default, for degenerate corners

Solve = Callable[[Array], Array]  # from columns (n, k) that are zero where held, to H^-1 times them


class Polyhedron(NamedTuple):
    """The constraints on z (n,). The `normals` A (k, n) have unit length, and `room` is b (k,)."""

    lower: Array
    upper: Array
    normals: Array
    room: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Polyhedron":
        return cls(lower, upper, np.empty((0, len(lower))), np.empty(0))

    @classmethod
    def of_rows(cls, normals: Array, room: Array) -> "Polyhedron":
        """Inequalities alone, whose normals may have any length."""
        far = np.full(normals.shape[1], np.inf)
        return cls.box(-far, far).with_rows(normals, room)

    def with_rows(self, normals: Array, room: Array) -> "Polyhedron":
        """Add inequalities, whose normals may have any length."""
        lengths = np.linalg.norm(normals, axis=1).clip(TINY)
        return self._replace(
            normals=np.vstack([self.normals, normals / lengths[:, None]]),
            room=np.concatenate([self.room, room / lengths]),
        )

    def with_bounds_as_rows(self, which: Array) -> "Polyhedron":
        """Describe the same set, with the flagged variables' bounds among the inequalities."""
        axes = (np.flatnonzero(which)[:, None] == np.arange(len(which))).astype(float)
        room = np.concatenate([-self.lower[which], self.upper[which]])
        finite = np.isfinite(room)
        lower, upper = np.where(which, -np.inf, self.lower), np.where(which, np.inf, self.upper)
        rows = np.vstack([-axes, axes])[finite]
        return self._replace(lower=lower, upper=upper).with_rows(rows, room[finite])

    def newton_step(self, slope: Array) -> tuple[Array, Array]:
        """Return the minimum of slope'z + z'z / 2 within the inequalities, and their multipliers.

        Like `clear_by`, this is for a polyhedron that has no bounds.
        """
        room = self.room + self.normals @ slope
        found = shortest_vector(self.normals, room)
        if found is None:  # rounding has closed a corner, yet the point itself is inside
            found = shortest_vector(self.normals, room + np.maximum(-self.room, 0))
        return (0 * slope, 0 * room) if found is None else (found[0] - slope, found[1])

    def clear_by(self, distance: float) -> Array | None:
        """Return the shortest z that is so far inside every inequality, if there is one."""
        found = shortest_vector(self.normals, self.room - distance)
        return None if found is None else found[0]


class Optimum(NamedTuple):
    """The solution z (n,), and what holds it back.

    Attributes:
        forces: For each variable, the part of the downhill gradient that its bound bears.
        multipliers: Those (k,) of the inequalities.
    """

    z: Array
    forces: Array
    multipliers: Array


def solve_quadratic_program(
    times: Callable[[Array], Array],
    factorise: Callable[[Array], Solve | None],
    slope: Array,
    region: Polyhedron,
    side: Array,
    held: Array,
) -> Optimum | None:
    """Return None if H is not definite in the free variables, or if the active set never settles.

    Args:
        times: Multiplies a vector by H.
        factorise: Given a mask of the free variables, factorises their block of H if it can.
        slope: The gradient g (n,).
        region: The constraints.
        side: A first guess for each variable: -1 or +1 if it ends on that bound, and else 0.
        held: Variables that stay at zero.
    """
    count, seen = len(region.room), set[bytes]()
    side, exchanged = np.where(held, 0, side), region
    for _ in range(_MAX_ROUNDS):
        free = (side == 0) & ~held
        if (solve := factorise(free)) is None:
            return None
        z = np.select([side < 0, side > 0], [region.lower, region.upper], 0.0)
        z = z - solve(((slope + times(z)) * free)[:, None])[:, 0]
        z, multipliers = _meet_inequalities(solve, free, z, exchanged)
        forces = -(slope + times(z) + multipliers @ exchanged.normals) * (side != 0)

        slack = _ROUNDING * np.abs(z).max()
        above, below = free & (z > exchanged.upper + slack), free & (z < exchanged.lower - slack)
        released = side * forces < -_ROUNDING * np.abs(slope).max()
        if not (wrong := above | below | released).any():
            forces = forces * (side * forces > 0) + multipliers[count:] @ exchanged.normals[count:]
            ends = [forces < 0, forces > 0], [region.lower, region.upper]
            z = np.select(*ends, np.clip(z, region.lower, region.upper))
            return Optimum(z, forces, multipliers[:count])
        # Exchanges can cycle. The bounds in dispute then join the inequalities, which never do.
        if (key := side.astype(np.int8).tobytes()) in seen:
            if len(exchanged.room) - count + wrong.sum() > _MAX_DISPUTED:
                return None
            exchanged, side, seen = exchanged.with_bounds_as_rows(wrong), side * ~wrong, set()
        else:
            seen.add(key)
            side = np.where(released, 0, side + above - below)
    return None


def project(region: Polyhedron) -> Array | None:
    """Return the point of `region` that is nearest to zero, if one is found."""
    zeros = np.zeros(len(region.lower))
    found = solve_quadratic_program(
        lambda z: z, lambda free: lambda columns: columns, zeros, region, 0 * zeros, zeros != 0
    )
    return None if found is None else found.z


def _meet_inequalities(
    solve: Solve, free: Array, z: Array, region: Polyhedron
) -> tuple[Array, Array]:
    """Move the free variables of the minimum z to z - H^-1 A' m, and return the multipliers m too.

    They minimise m'Gm / 2 - m'(A z - b) over m >= 0, with G = A H^-1 A'. Rows join as they are
    found to be crossed, since most are far away.
    """
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    multipliers, joined = np.zeros(len(region.room)), np.zeros(len(region.room), dtype=bool)
    moved = z
    while (crossed := (region.normals @ moved > region.room) & ~joined).any():
        joined |= crossed
        normals = region.normals[joined]
        responses = solve((normals * free).T)
        gram, excess = normals @ responses, normals @ z - region.room[joined]
        give = _ELASTICITY * np.maximum(np.diagonal(gram), 1) * len(gram)
        root = np.linalg.cholesky((gram + gram.T) / 2 + np.diag(give))
        own = np.zeros(len(gram))
        for _ in range(2):  # the second pass takes up what the elasticity gave way in the first
            target = solve_triangular(root, excess + give * own, lower=True)
            own = nnls(root.T, target, maxiter=_MAX_PIVOTS * len(gram))[0]
        multipliers[joined], moved = own, z - responses @ own
    return moved, multipliers


def shortest_vector(normals: Array, room: Array) -> tuple[Array, Array] | None:
    """The shortest u with `normals @ u <= room` and its multipliers, or None if there is no u.

    This is Lawson and Hanson's least-distance problem, whose dual is non-negative least squares.
    A half-space enters it only once u has crossed it, since most are far away.
    """
    from scipy.optimize import nnls

    u, multipliers = np.zeros(normals.shape[1]), np.zeros(len(room))
    active = np.zeros(len(room), dtype=bool)
    while len(room) and (crossed := (normals @ u > room) & normals.any(axis=1) & ~active).any():
        active |= crossed
        lengths = np.linalg.norm(normals[active], axis=1)
        units, distances = normals[active] / lengths[:, None], room[active] / lengths
        size = -distances.min()
        system = -np.vstack([units.T, distances / size])
        target = np.eye(1, len(system), len(system) - 1)[0]
        dual = nnls(system, target, maxiter=_MAX_PIVOTS * (len(units) + len(system)))[0]
        residual = 1 - system[-1] @ dual
        if residual < _MIN_DUAL_RESIDUAL:
            return None
        dual *= size / residual
        # The dual names the faces that are met. Meeting them directly keeps every digit.
        u = np.linalg.lstsq(units[dual > 0], distances[dual > 0])[0]
        multipliers[active] = dual / lengths
    return u, multipliers
