"""The step of a large model: a quadratic within bounds and inequalities."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov._linalg.quadratic_program import Polyhedron, solve_quadratic_program


def solve(hessian, slope, region):
    def factorise(free):
        matrix = np.where(np.outer(free, free), hessian, np.eye(len(free)))
        is_definite = np.linalg.eigvalsh(matrix)[0] > 0
        return (lambda columns: np.linalg.solve(matrix, columns)) if is_definite else None

    side = np.zeros(len(slope), dtype=int)
    return solve_quadratic_program(hessian.__matmul__, factorise, slope, region, side, side != 0)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 20), st.integers(0, 6))
def test_the_optimality_conditions_hold(seed, size, count):
    """For a convex program they prove the minimum. Some edges pass through the start."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(2 * size, size))
    hessian, slope = design.T @ design / size, 3 * rng.normal(size=size)
    lower, upper = -rng.choice([0, 0.3, np.inf], size), rng.choice([0.1, 1, np.inf], size)
    region = Polyhedron(lower, upper, np.empty((0, size)), np.empty(0)).with_rows(
        rng.normal(size=(count, size)), rng.choice([0, 0.5], count)
    )
    z, forces, multipliers = solve(hessian, slope, region)
    room = region.room - region.normals @ z
    assert (lower <= z).all() and (z <= upper).all() and (room > -1e-9).all()
    assert_allclose(slope + hessian @ z + forces + multipliers @ region.normals, 0, atol=1e-8)
    assert (multipliers >= 0).all() and (multipliers * room < 1e-7).all()
    assert (z == upper)[forces > 0].all() and (z == lower)[forces < 0].all()


def test_a_matrix_that_is_not_definite_is_declined():
    box = Polyhedron(-np.ones(2), np.ones(2), np.empty((0, 2)), np.empty(0))
    assert solve(np.array([[1.0, 2], [2, 1]]), np.ones(2), box) is None
