"""Long equalities in large sums. `as_huge` makes 400 parameters large."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint

import jaxcov
from jaxcov._optimisation import minimum
from tests.helpers import ROOT, as_huge, assert_within_bound, codes, flagged, quietly

SIDE = 20
N = SIDE**2
ROW, COLUMN = np.indices((SIDE, SIDE)).reshape(2, -1)
ONES = np.ones((1, N))
SMALL = {"terms": True, "backend": "python", "max_memory": 4e6}
COUNTS = np.random.default_rng(0).poisson(8, N)


def differences(down, across):
    """The matrix of a lattice's differences of these orders."""
    return np.kron(np.diff(np.eye(SIDE), down, axis=0), np.diff(np.eye(SIDE), across, axis=0))


LAPLACIAN = sum(each.T @ each for each in (differences(1, 0), differences(0, 1)))


def lattice(x, ridge=0.0, xp=np):
    grid = x.reshape(SIDE, SIDE)
    steps = [xp.diff(grid, axis=axis).ravel() ** 2 for axis in (0, 1)]
    return xp.concatenate([ridge * x**2, *steps]) / 2


def thin_plate(x):
    grid = x.reshape(SIDE, SIDE)
    bends = np.diff(grid, 2, 0), np.diff(grid, 2, 1), np.sqrt(2) * np.diff(np.diff(grid, 1, 0))
    return np.concatenate([bend.ravel() ** 2 / 2 for bend in bends])


def disease_map(x):
    return np.concatenate([lattice(x), np.exp(x) - COUNTS * x])


def restricted(hessian, rows):
    """The covariance on the null space of `rows`."""
    basis = null_space(rows)
    return basis @ np.linalg.inv(basis.T @ hessian @ basis) @ basis.T


def map_minimum(rows):
    """The minimum of `disease_map` by Newton's method, and the Hessian there."""
    x, basis = np.zeros(N), null_space(rows)
    for _ in range(20):
        hessian, slope = LAPLACIAN + np.diag(np.exp(x)), LAPLACIAN @ x + np.exp(x) - COUNTS
        x -= basis @ np.linalg.solve(basis.T @ hessian @ basis, slope @ basis)
    return x, hessian


def tied(fun, rows, point=None, call=jaxcov.covariance, **options):
    point = np.zeros(N) if point is None else point
    return as_huge(call, fun, point, constraints=LinearConstraint(rows, 0, 0), **SMALL | options)


def stderr(cov):
    return np.sqrt(np.diag(cov))


@pytest.fixture
def sparse_factor(monkeypatch):
    """A factor that is sparse for a large lattice is as good as dense for this one."""
    for name in ("_DENSE_SPEED", "_DENSE_SHARE"):
        monkeypatch.setattr(f"jaxcov._covariance.sparse_factorisation.{name}", 1)


@pytest.fixture(scope="module")
def intrinsic():
    """A field whose Hessian is singular without the equality."""
    return tied(lattice, ONES), np.linalg.pinv(LAPLACIAN, hermitian=True)


def test_a_sum_to_zero_adds_no_fill(intrinsic):
    result, cov = intrinsic
    free = as_huge(jaxcov.covariance, lattice, np.zeros(N), (1.0,), **SMALL)
    assert result.ok and result.n_evals < 2.5 * free.n_evals
    assert result._factored.triangle.lower.nnz < 1.1 * free._factored.triangle.lower.nnz + N
    assert_allclose(result.stderr, stderr(cov), rtol=1e-10)


def test_what_is_built_from_the_result(intrinsic, tmp_path):
    result, cov = intrinsic
    result.save(tmp_path / "field.npz")
    for each in (result, jaxcov.load(tmp_path / "field.npz")):
        assert_allclose(each.cov, cov, atol=1e-10)
    draws = result.sample(300)
    assert np.abs(draws.sum(axis=1)).max() < 1e-9
    assert_allclose(draws.std(axis=0), stderr(cov), rtol=0.25)


def test_the_hessian_is_zero_across_the_equality(tmp_path):
    point, hessian = map_minimum(ONES)
    along = np.eye(N) - 1 / N
    tied(disease_map, ONES, point).save(tmp_path / "map.npz")
    assert_allclose(jaxcov.load(tmp_path / "map.npz").hessian, along @ hessian @ along, atol=1e-9)


def test_a_saved_sample():
    """It is of `chain` with 40 parameters that sum to zero."""
    result = jaxcov.load(ROOT / "tests" / "samples" / "sparse-v2-normals.npz")
    steps, along = np.diff(np.eye(40), axis=0), np.eye(40) - 1 / 40
    hessian = np.eye(40) + steps.T @ steps
    assert_allclose(result.stderr, stderr(restricted(hessian, np.ones((1, 40)))), rtol=1e-9)
    assert_allclose(result.hessian, along @ hessian @ along, atol=1e-9)


def test_a_traced_function_takes_no_more_calls():
    def total(x):
        return lattice(x, 1.0, jnp).sum()

    result = tied(total, ONES, terms=False, backend="jax")
    assert result.ok and result.n_evals < 300
    assert_allclose(result.stderr, stderr(restricted(np.eye(N) + LAPLACIAN, ONES)), rtol=1e-10)


def test_three_overlapping_equalities(sparse_factor):
    rows = np.array([ONES[0], ROW, COLUMN])
    parts = differences(2, 0), differences(0, 2), np.sqrt(2) * differences(1, 1)
    result = tied(thin_plate, rows)
    assert result.ok
    assert_within_bound(result, stderr(restricted(sum(p.T @ p for p in parts), rows)))


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_python_code_is_called_on_the_equalities_only(seed, count, is_bounded):
    generator, seen = np.random.default_rng(seed), []
    long = generator.normal(size=(count, N)) * (generator.random((count, N)) < 0.7)
    short = np.eye(1, N, 0) - np.eye(1, N, 7)
    rows, held = np.vstack([long, short]), np.eye(1, N, 30)
    point, hessian = map_minimum(np.vstack([rows, held]))
    point[30] = 0

    def watched(x):
        seen.append(x.copy())
        return disease_map(x)

    result = tied(watched, rows, point, fixed=[30], bounds=[(-50, 50)] * N if is_bounded else None)
    assert result.ok and result.n_evals == len(seen) < 1000
    assert (np.abs(seen @ rows.T) <= 1e-12 * np.abs(seen) @ np.abs(rows).T).all()
    truth = np.sqrt(np.diag(restricted(hessian, np.vstack([rows, held]))).clip(0))
    assert_allclose(result.stderr, truth, rtol=1e-9, atol=1e-12)


def test_random_links():
    home, away = np.random.default_rng(1).integers(N, size=(2, 4 * N))
    design = np.eye(N)[home] - np.eye(N)[away]
    result = tied(lambda x: np.cosh(x[home] - x[away]), ONES, max_memory=1e7)
    assert result.ok
    assert_allclose(result.stderr, stderr(restricted(design.T @ design, ONES)), rtol=1e-9)


def test_a_member_that_only_the_equality_determines():
    result = tied(lambda x: np.cosh(np.delete(x, 77)), ONES)
    assert result.ok
    assert_within_bound(result, np.where(np.arange(N) == 77, np.sqrt(N - 1), 1))


@pytest.mark.parametrize("idle", [[77, 200], [0, 200]])
@pytest.mark.parametrize("call", [jaxcov.covariance, jaxcov.fit])
def test_two_such_members_are_flat(idle, call):
    centre = np.random.default_rng(2).normal(size=N)
    centre[idle[0]] -= centre.sum()
    start = centre * (call is jaxcov.covariance)
    result = flagged(tied, lambda x: np.cosh(np.delete(x - centre, idle)), ONES, start, call)
    assert codes(result) == {"singular"}
    assert_array_equal(np.flatnonzero(np.isinf(result.stderr)), idle)
    assert_allclose(np.delete(result.stderr, idle), 1, rtol=1e-9)


def test_an_equality_that_leaves_the_flat_direction():
    assert codes(flagged(tied, lattice, [ROW - ROW.mean()])) == {"singular"}


def test_downward_curvature_counts_only_along_the_equality(sparse_factor):
    second = np.linalg.eigvalsh(LAPLACIAN)[1]
    result = tied(lambda x: lattice(x, -0.8 * second), ONES)
    assert result.ok
    assert_within_bound(result, stderr(restricted(LAPLACIAN - 0.8 * second * np.eye(N), ONES)))
    assert codes(flagged(tied, lambda x: lattice(x, -1.2 * second), ONES)) == {"not_minimum"}


def test_a_point_off_the_minimum():
    point, _ = map_minimum(ONES)
    point[[50, 60]] += 0.5, -0.5
    assert "not_converged" in codes(flagged(tied, disease_map, ONES, point))


def test_a_slope_that_the_equality_balances_is_no_runaway():
    """Each term falls for ever, but their sum has its minimum at equal values."""
    result = tied(lambda x: np.exp(x) / 100, ONES)
    assert result.ok
    assert_within_bound(result, np.full(N, 10 * np.sqrt(1 - 1 / N)))


def test_a_unit_with_no_events_runs_away():
    counts = np.where(np.arange(N - 1) == 50, 0, COUNTS[1:] + 1)

    def terms(x):
        return np.exp(x[0] + x[1:]) - counts * (x[0] + x[1:])

    rates = np.log(np.maximum(counts, 1e-4))
    point = np.append(rates.mean(), rates - rates.mean())
    assert "not_converged" in codes(flagged(tied, terms, [np.arange(N) > 0], point))


def test_fit_and_profile():
    rows = np.array([ONES[0], ROW, COLUMN])
    point, hessian = map_minimum(rows)
    result = tied(disease_map, rows, call=jaxcov.fit)
    assert result.ok
    assert_allclose(result.params, point, atol=1e-6)
    assert_allclose(result.stderr, stderr(restricted(hessian, rows)), rtol=1e-6)
    limits = tied(lambda x: lattice(x, 1.0), rows, call=jaxcov.profile, which=[0, 210])
    deviation = stderr(restricted(np.eye(N) + LAPLACIAN, rows))[[0, 210]]
    assert limits.ok
    assert_allclose(limits.upper, 1.959964 * deviation, rtol=1e-3)


def test_a_fit_that_ends_on_bounds():
    centre = np.random.default_rng(3).normal(size=N)
    result = quietly(
        tied, lambda x: (x - centre) ** 2 / 2, ONES, call=jaxcov.fit, bounds=[(-2, 30)] * N
    )
    shift = 0.0
    for _ in range(30):
        shift += np.maximum(centre - shift, -2).mean()
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, np.maximum(centre - shift, -2), atol=1e-6)


def test_a_kink_in_the_pivot_is_charged_to_few_parameters():
    result = flagged(tied, lambda x: np.append(x**2 / 2, np.abs(x[0])), ONES)
    assert codes(result) == {"nonsmooth"}
    assert "x[0]" in result.diagnostics[0].parameters and len(result.diagnostics[0].parameters) < 5


@pytest.mark.slow
def test_a_search_goes_on_from_where_the_pivots_failed(monkeypatch):
    starts, centre = [], np.random.default_rng(4).normal(0, 3, N)
    centre[0] = 7
    centre[1:] -= centre.sum() / (N - 1)

    def fit_from(start, *rest):
        starts.append(start.value[0])
        return minimum.fit_from(start, *rest)

    def terms(x):
        return np.append((x - centre) ** 2 / 2, np.abs(x[0] - 7))

    monkeypatch.setattr("jaxcov._api.fits.fit_from", fit_from)
    result = flagged(tied, terms, ONES, call=jaxcov.fit)
    assert_allclose(result.params, centre, atol=1e-4)
    assert len(starts) == 2 and starts[1] < 1 < 1000 < starts[0]


@pytest.mark.parametrize("cap", [3, 30, 600])
def test_a_cap_on_calls(cap):
    seen = []

    def watched(x):
        seen.append(1)
        return disease_map(x)

    result = flagged(tied, watched, ONES, call=jaxcov.fit, max_evals=cap)
    assert "not_converged" in codes(result) and result.n_evals == len(seen) <= cap


def test_a_checkpoint_resumes(tmp_path):
    seen = []

    def watched(x):
        seen.append(1)
        return lattice(x, 1.0)

    first = tied(watched, ONES, checkpoint=tmp_path / "run")
    seen.clear()
    again = tied(watched, ONES, checkpoint=tmp_path / "run")
    assert_array_equal(again.stderr, first.stderr)
    assert len(seen) < first.n_evals / 4


def test_robust_errors_name_their_limit(sparse_factor):
    rows = np.array([ONES[0], ROW, COLUMN])
    with pytest.raises(ValueError, match="long equalities make the scores dense"):
        as_huge(
            jaxcov.sandwich,
            thin_plate,
            np.zeros(N),
            constraints=LinearConstraint(rows, 0, 0),
            max_memory=4e6,
        )
