"""Large sparse least-squares problems, with their Jacobians in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Graph(NamedTuple):
    """The residuals have unit variance, and `jacobian(x)` is their sparse Jacobian."""

    residuals: Callable
    jacobian: Callable
    start: np.ndarray

    def solve_normal_equations(self, x, columns):
        """(J'J)^-1 columns. Refinement through J itself regains what forming J'J loses."""
        jacobian = self.jacobian(x)
        solve = splu((jacobian.T @ jacobian).tocsc()).solve
        found = solve(columns)
        return found + solve(columns - jacobian.T @ (jacobian @ found))

    def stderr(self, x, which):
        units = np.zeros((len(x), len(which)))
        units[which, np.arange(len(which))] = 1
        return np.sqrt(np.sum(units * self.solve_normal_equations(x, units), axis=0))

    def distance(self, x):
        """The length of the Gauss-Newton step from `x`, in standard errors."""
        gradient = self.jacobian(x).T @ self.residuals(x)
        return np.sqrt(gradient @ self.solve_normal_equations(x, gradient))


def chain(size, seed=0):
    """Positions on a line, from the steps between neighbours and a loop closure for each ten."""
    rng = np.random.default_rng(seed)
    truth = np.cumsum(rng.normal(1, 0.3, size))
    closed = rng.integers(0, size - 50, size // 10)
    first = np.r_[np.arange(size - 1), closed]
    second = np.r_[np.arange(1, size), closed + rng.integers(2, 50, len(closed))]
    identity = sparse.eye_array(size, format="csr")
    design = sparse.vstack([identity[[0]], identity[second] - identity[first]], format="csr") / 0.1
    seen = design @ truth + rng.normal(size=design.shape[0])
    return Graph(lambda x: design @ x - seen, lambda x: design, np.zeros(size))


def pose_graph(poses, seed=0, xp=np):
    """A robot's (x, y, heading) as it mows a square field, row by row.

    It measures each pose from the one before, and a third of them from the row before. The first
    pose has a prior. The start is the true path with noise.
    """
    rng, width = np.random.default_rng(seed), int(np.sqrt(poses))
    row, place = np.divmod(np.arange(poses), width)
    truth = np.column_stack([np.where(row % 2, width - 1 - place, place), row, np.pi * (row % 2)])
    truth = truth + rng.normal(0, 0.1, truth.shape)
    closed = np.flatnonzero((row > 0) & (place > 0) & (rng.random(poses) < 1 / 3))
    first = np.r_[np.arange(poses - 1), closed - 2 * place[closed] - 1]
    second = np.r_[np.arange(1, poses), closed]
    weights = 1 / np.array([0.05, 0.05, 0.01])

    def relative(pose, xp):
        east, north, turn = (pose[second] - pose[first]).T
        cos, sin = xp.cos(pose[first, 2]), xp.sin(pose[first, 2])
        return xp.stack([cos * east + sin * north, cos * north - sin * east, turn], axis=1)

    seen = relative(truth, np) + rng.normal(size=(len(first), 3)) / weights

    def residuals(x):
        pose = x.reshape(-1, 3)
        misses = xp.concatenate([pose[:1] - truth[:1], relative(pose, xp) - seen])
        return (misses * weights).ravel()

    def jacobian(x):
        pose = x.reshape(-1, 3)
        ahead, left, _ = relative(pose, np).T
        cos, sin, zero = np.cos(pose[first, 2]), np.sin(pose[first, 2]), 0 * ahead
        of_second = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]])
        of_first = -of_second
        of_first[:2, 2] = left, -ahead
        edges, shape = np.arange(len(first) + 1), (3 * len(first), len(x))
        blocks = sum(
            sparse.bsr_array((slopes.transpose(2, 0, 1) * weights[:, None], own, edges), shape)
            for slopes, own in ((of_first, first), (of_second, second))
        )
        return sparse.vstack([sparse.diags_array(weights, shape=(3, len(x))), blocks], format="csr")

    return Graph(residuals, jacobian, (truth + rng.normal(0, 0.1, truth.shape)).ravel())
