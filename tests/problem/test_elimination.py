"""The coordinates that constraints leave free."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from jaxcov._problem.domain import shortest_vector
from jaxcov._problem.problem import make_problem


def problem_at(point, constraints, **options):
    return make_problem(np.sum, point, (), {"constraints": constraints, **options})


@given(st.integers(17, 140))
def test_a_long_equality_is_met_by_trades_between_near_parameters(size):
    weights = np.random.default_rng(size).uniform(1, 2, size)
    chart = problem_at(np.zeros(size), LinearConstraint(weights, 0, 0)).chart
    basis = chart.rows(list(range(size)))
    assert_allclose(weights @ basis, 0, atol=1e-14)
    assert np.linalg.matrix_rank(basis) == size - 1
    assert (np.count_nonzero(basis, axis=0) == 2).all() and np.count_nonzero(basis, 1).max() <= 3
    spans = [np.ptp(np.flatnonzero(trade)) for trade in basis.T]
    assert np.mean(spans) <= np.log2(size)


@given(st.integers(0, 10**6))
def test_repeated_equalities_tie_no_further_parameter(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(3, 7)) * 10.0 ** rng.integers(-3, 4, 7)
    rows, point = np.vstack([rows, rng.normal(size=(2, 3)) @ rows]), rng.normal(size=7)
    problem = problem_at(point, LinearConstraint(rows, rows @ point, rows @ point))
    basis = problem.chart.rows(list(range(7)))
    assert basis.shape == (7, 4)
    assert (np.abs(rows @ basis) <= 1e-9 * np.abs(rows) @ np.abs(basis)).all()


def test_a_point_just_outside_an_inequality_is_moved_inside():
    """With three faces through one corner of a plane, the third cannot have a slack of its own."""
    faces = LinearConstraint([[1, 0.1], [0.1, 1], [1, -1]], -np.inf, [1.1, 1.1, -1e-10])
    problem = problem_at([1.0, 1.0], faces)
    assert problem.domain.contains(problem.origin).all()
    assert_allclose(problem.chart.points(problem.origin[0]), [1, 1], atol=1e-8)


def test_opposed_inequalities_leave_no_room():
    with pytest.raises(ValueError, match="as one equality"):
        problem_at([0.5, 0.5], LinearConstraint([[1, 1], [-1, -1]], -np.inf, [1, -1]))


def test_a_jax_gradient_is_mapped_to_coordinates_as_a_numpy_one_is():
    chart = problem_at([0.2, 0.3, 0.5], LinearConstraint([1, 1, 1], 1, 1)).chart
    gradient = np.array([1.0, 2.0, 4.0])
    for form in (gradient, jnp.asarray(gradient)):
        assert_allclose(chart.pulled_back(form), gradient[1:] - gradient[0])


def test_the_shortest_vector_into_half_spaces():
    normals = np.array([[-1.0, 0], [0, -2], [1, 1]])
    vector, multipliers = shortest_vector(normals, np.array([-1.0, -4, 9]))
    assert_allclose([*vector, *multipliers], [1, 2, 1, 1, 0])
    assert shortest_vector(normals, np.array([-1.0, -4, 2])) is None
