"""The coordinates that constraints leave free."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint

import jaxcov
from jaxcov._linalg.quadratic_program import shortest_vector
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
        assert_allclose(chart.gradient_to_coordinates(form), gradient[1:] - gradient[0])


def test_the_shortest_vector_into_half_spaces():
    normals = np.array([[-1.0, 0], [0, -2], [1, 1]])
    vector, multipliers = shortest_vector(normals, np.array([-1.0, -4, 9]))
    assert_allclose([*vector, *multipliers], [1, 2, 1, 1, 0])
    assert shortest_vector(normals, np.array([-1.0, -4, 2])) is None


def polynomial_rows(size, count):
    return np.linspace(-1, 1, size) ** np.arange(count)[:, None]


@pytest.mark.parametrize(
    "rows",
    [
        polynomial_rows(1011, 2),
        polynomial_rows(1010, 2)[[1, 1]] * [[1], [-3]],
        np.array([np.ones(1010), np.arange(1010) // 30 % 2]),
    ],
    ids=["line", "repeated", "groups"],
)
def test_long_equalities_that_overlap_are_met_by_trades_of_trades(rows):
    """Beside them are a fixed parameter, and a short equality over three more."""
    size, rank = rows.shape[1] + 3, np.linalg.matrix_rank(rows) + 1
    matrix, point = block_diag(rows, [1, 2, 3]), np.random.default_rng(0).normal(size=size)
    problem = problem_at(point, LinearConstraint(matrix, matrix @ point, matrix @ point), fixed=7)
    chart, basis = problem.chart, problem.chart.rows(list(range(size)))
    assert basis.shape[1] == size - 1 - rank and np.count_nonzero(basis, 1).max() <= 9
    assert_allclose(chart.points(problem.origin[0]), point, atol=1e-12)
    move = np.random.default_rng(1).normal(size=basis.shape[1]) / np.linalg.norm(basis, axis=0)
    assert_allclose(matrix @ chart.points(move), matrix @ point, atol=1e-10)
    assert_allclose(chart.coordinates(chart.points(move)), move, rtol=1e-6)
    if rank == len(matrix):  # dx delta(A x - b) is the surface's measure over sqrt(det A A')
        moving = np.delete(matrix, 7, axis=1)
        surface, normal = (np.linalg.slogdet(m)[1] for m in (basis.T @ basis, moving @ moving.T))
        assert_allclose(chart.log_volume, (surface - normal) / 2, atol=1e-6)


def test_a_random_walk_without_level_or_trend_stays_sparse():
    size, rows = 1200, polynomial_rows(1200, 2)

    def terms(x):
        return np.concatenate([x, 3 * np.diff(x, 2)]) ** 2 / 2

    options = {"terms": True, "backend": "python", "max_memory": 3e7}
    constraints = LinearConstraint(rows, 0, 0)
    result = jaxcov.covariance(terms, np.zeros(size), constraints=constraints, **options)
    second = np.diff(np.eye(size), 2, axis=0)
    cov = np.linalg.inv(np.eye(size) + 9 * second.T @ second)
    cov -= cov @ rows.T @ np.linalg.solve(rows @ cov @ rows.T, rows @ cov)
    assert "Sparse" in type(result).__name__
    assert_allclose(result.stderr, np.sqrt(np.diag(cov)), rtol=1e-6)
