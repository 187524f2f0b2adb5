"""Every public function gives on a GPU what it gives on the CPU, which the other tests judge."""

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seasons
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import real_batches
from bench.models.reference import newton, stderr_of
from tests.helpers import codes

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::jaxcov.CovarianceWarning")]

_RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(400), _RNG.normal(size=(400, 3))]).astype(np.float32).astype(float)
Y = 1.0 * (_RNG.logistic(size=400) < X @ [0.5, 1.0, -0.5, 0.0])
# Searches end within 1e-6 standard errors, and not at the same point on two devices.
SAME_MINIMUM = 1e-4
# Fits of a real batch that lie so near a threshold that rounding may decide their verdict.
BORDERLINE = 0.02


def terms(beta, X, y):
    eta = X @ beta
    return jnp.logaddexp(0, eta) - y * eta


def nll(beta, X, y):
    return jnp.sum(terms(beta, X, y))


def data():
    """As a user has them: on the default device, in the precision in force."""
    return jnp.array(X), jnp.array(Y)


@pytest.fixture(scope="module")
def minimum(gpu):
    with jax.default_device(jax.devices("cpu")[0]):
        point, hessian = newton(nll, np.zeros(4), X, Y)
    return point, stderr_of(hessian)


def assert_same(ours, cpus, rtol=1e-7):
    assert ours.ok and cpus.ok, (ours.diagnostics, cpus.diagnostics)
    assert codes(ours) == codes(cpus)
    assert_allclose(ours.stderr, cpus.stderr, rtol=rtol)


def assert_same_batches(ours, cpus, distance=SAME_MINIMUM):
    """The errors agree within their stated bounds, and the minima within so many of them."""
    assert np.mean(ours.ok != cpus.ok) <= BORDERLINE
    ok = ours.ok & cpus.ok
    assert ok.mean() > 0.15
    allowed = SAME_MINIMUM + ours.stderr_rel_error[ok] + cpus.stderr_rel_error[ok]
    assert (np.abs(ours.stderr[ok] - cpus.stderr[ok]) <= allowed * cpus.stderr[ok]).all()
    assert (np.abs(ours.params - cpus.params)[ok] <= distance * cpus.stderr[ok]).all()
    assert np.mean(~np.isclose(ours.value, cpus.value, 0, 0.01, equal_nan=True)) <= BORDERLINE


def test_no_public_function_is_left_out():
    functions = {name for name in jaxcov.__all__ if name.islower()}
    assert not {name for name in functions if f"test_{name}" not in globals()}


@pytest.mark.parametrize("method", ["adaptive", "standard", "autodiff"])
def test_covariance(both, minimum, method):
    point, truth = minimum
    ours, cpus = both(lambda: jaxcov.covariance(nll, point, data(), method=method))
    assert_same(ours, cpus, 1e-6)
    assert ours.backend == "jax"
    assert_allclose(ours.stderr, truth, rtol=1e-6)


def test_products_in_float32_keep_their_bits(both, minimum):
    """A GPU would by default round the factors to ten bits."""
    point, truth = minimum

    def narrow(beta, X, y):
        eta = X.astype(jnp.float32) @ beta.astype(jnp.float32)
        return jnp.sum(jnp.logaddexp(0, eta) - y * eta)

    for result in both(lambda: jaxcov.covariance(narrow, point, data())):
        assert result.ok, result.diagnostics
        assert_allclose(result.stderr, truth, rtol=1e-3)


def test_a_sum_by_scatter_keeps_its_sparsity(both):
    """On a GPU the order of such a sum, and so its last bits, can change from call to call."""
    groups, rng = 300, np.random.default_rng(1)
    group, x = np.repeat(np.arange(groups), 40), rng.normal(size=40 * groups)
    counts = rng.poisson(np.exp(1 + 0.3 * x)).astype(float)

    def panel(p, group, x, counts):
        eta = p[0] * x + p[1:][group]
        return jnp.sum(jax.ops.segment_sum(jnp.exp(eta) - counts * eta, group, groups))

    ours, cpus = both(lambda: jaxcov.fit(panel, np.zeros(groups + 1), (group, x, counts)))
    assert_same(ours, cpus, SAME_MINIMUM)
    assert ours.n_evals < 2 * cpus.n_evals


def test_hessian(both, minimum):
    ours, cpus = both(lambda: jaxcov.hessian(nll, minimum[0] + 0.1, data()))
    assert ours.ok and cpus.ok
    assert_allclose(ours.hessian, cpus.hessian, rtol=1e-7, atol=1e-7)


def test_fit(both):
    limits = {"bounds": [(None, None)] * 3 + [(-5, 5)]}
    limits["constraints"] = LinearConstraint([0, 1, 1, 0], 0.5, 0.5)
    ours, cpus = both(lambda: jaxcov.fit(nll, np.zeros(4), data(), **limits))
    assert_same(ours, cpus, SAME_MINIMUM)
    assert_allclose(ours.params, cpus.params, atol=1e-5)


def test_least_squares(both):
    job = real_batches.ivim(1)
    call = job.residuals, job.start[0], job.args_of(0)
    assert_same(*both(lambda: jaxcov.least_squares(*call, bounds=job.bounds)), SAME_MINIMUM)


def test_sandwich(both, minimum):
    clusters = np.arange(len(Y)) // 10
    assert_same(*both(lambda: jaxcov.sandwich(terms, minimum[0], data(), clusters=clusters)))


def test_likelihood_ratio(both):
    def ratio():
        fits = (jaxcov.fit(nll, np.zeros(4), data(), fixed=held) for held in (None, [3]))
        return jaxcov.likelihood_ratio(*fits)

    ours, cpus = both(ratio)
    assert ours.ok and ours.df == cpus.df == 1
    assert_allclose(ours.statistic, cpus.statistic, atol=1e-8)


def test_load(both, minimum, tmp_path):
    def derive():
        jaxcov.covariance(nll, minimum[0], data()).save(tmp_path / "result.npz")
        return jaxcov.load(tmp_path / "result.npz").propagate(lambda beta: jnp.exp(beta[:2]))

    assert_same(*both(derive), 1e-6)


def test_profile(both, minimum):
    ours, cpus = both(lambda: jaxcov.profile(nll, minimum[0], data(), which=[1]))
    assert ours.ok and cpus.ok
    assert_allclose([ours.lower, ours.upper], [cpus.lower, cpus.upper], rtol=1e-5)


def test_contour(both, minimum):
    ours, cpus = both(lambda: jaxcov.contour(nll, minimum[0], data(), which=[0, 1]))
    assert ours.ok and cpus.ok
    for extreme in (np.min, np.max):
        assert_allclose(extreme(ours.points, axis=0), extreme(cpus.points, axis=0), atol=1e-3)


def test_posterior(both, minimum):
    ours, cpus = both(lambda: jaxcov.posterior(nll, minimum[0], data()))
    assert_same(ours, cpus, 4 * cpus.stderr_rel_error.max())
    assert (np.abs(ours.mean - cpus.mean) <= 4 * cpus.mean_error).all()


def test_compare(both, minimum):
    ours, cpus = both(lambda: jaxcov.compare(nll, minimum[0], data()))
    for row, other in zip(ours.rows, cpus.rows):
        assert (row.method, row.ok, row.error) == (other.method, other.ok, None)
        assert row.g <= max(10 * other.g, 1e-4)


def test_covariance_fn(both, x64, minimum):
    """This alone computes in the precision in force."""
    point, truth = minimum

    def mapped():
        f = jaxcov.covariance_fn(nll, point, data())
        return jax.jit(jax.vmap(f, (0, None, None)))(jnp.tile(point, (64, 1)), *data())

    for found in both(mapped):
        assert np.all(np.asarray(found.ok))
        error = np.abs(np.asarray(found.stderr) / truth - 1)
        assert error.max() < (1e-8 if x64 else 1e-2)
        assert (error <= 2 * np.asarray(found.stderr_rel_error) + 1e-13).all()


def test_covariance_batch(both):
    y = np.random.default_rng(2).normal(size=(30_000, 30))
    points = np.column_stack([y.mean(axis=1), y.std(axis=1)])

    def normal(p, y):
        return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)

    for batch in both(lambda: jaxcov.covariance_batch(normal, points, (y,))):
        assert batch.ok.all()
        assert_allclose(batch.stderr, points[:, 1:] / np.sqrt([30, 60]), rtol=1e-7)


@pytest.mark.parametrize("make", [real_batches.toys, real_batches.simulated_genes])
def test_fit_batch(both, make):
    job = make(2_000)
    ours, cpus = both(lambda: jaxcov.fit_batch(job.fun, job.start, **job.options))
    assert_same_batches(ours, cpus, 1e-3)  # the genes' gamma functions cancel, and leave noise


def test_fit_batch_of_sparse_sums(both):
    games = basketball.simulate(0, 66, 660)
    start = basketball.flat_start(games)
    call = basketball.nll, np.tile(start, (48, 1)), (seasons.replay(games, start, 48),)
    ours, cpus = both(lambda: jaxcov.fit_batch(*call, in_axes=seasons.IN_AXES))
    assert ours.ok.all() and "48 in compiled blocks" in str(ours)
    assert_same_batches(ours, cpus)
    assert ours.n_evals.mean() < 2 * cpus.n_evals.mean()


def test_least_squares_batch(both):
    job = real_batches.t2_map(5_000)

    def image():
        return jaxcov.least_squares_batch(
            job.residuals, job.start, (jnp.array(job.args[0]),), bounds=job.bounds
        )

    assert_same_batches(*both(image))


def test_profile_batch(both):
    job = real_batches.toys(500)
    with jax.default_device(jax.devices("cpu")[0]):
        minima = real_batches.by_hand(job)()[0]
    ours, cpus = both(lambda: jaxcov.profile_batch(job.fun, minima, which=0, **job.options))
    assert_array_equal(ours.ok, cpus.ok)
    assert_array_equal(ours.upper_status, cpus.upper_status)
    assert_allclose([ours.lower, ours.upper], [cpus.lower, cpus.upper], atol=1e-4)
