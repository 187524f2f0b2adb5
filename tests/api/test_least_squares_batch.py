"""Least squares for many data sets, each with its own variance."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import curve_fit

import jaxcov
from bench.models import real_batches
from tests.helpers import assert_within_bound, codes, flagged, quietly, routes

T = np.linspace(0, 4, 12)


def decay(t, height, rate, xp=np):
    return height * xp.exp(-rate * t)


def curves(count):
    """Their noise differs by a factor of a million."""
    noise = np.geomspace(1e-7, 1e-1, count)[:, None]
    return decay(T, 5, 0.8) + noise * np.random.default_rng(0).normal(size=(count, len(T)))


def test_padding_gives_the_result_of_the_unpadded_fit(place):
    y, lengths = curves(20), np.arange(20) % 8 + 5
    weights = 1.0 * (np.arange(len(T)) < lengths[:, None])
    result = jaxcov.least_squares_batch(
        lambda p, y, w: w * (y - decay(T, *p, jnp)), np.ones(2), (y * weights, weights)
    )
    assert set(routes(result)) == {"compiled" if place == "compiled" else "together"}
    assert_array_equal(result.df_resid, lengths - 2)
    for fit, count in zip(result, lengths):
        t, own = (
            T[:count],
            y[lengths == count][
                np.abs(result.value[lengths == count] - fit.value).argmin(), :count
            ],
        )
        height, rate = fit.params
        jacobian, residuals = (
            np.exp(-rate * t) * [np.ones(count), -height * t],
            own - decay(t, *fit.params),
        )
        cov = np.linalg.inv(jacobian @ jacobian.T) * (residuals @ residuals) / (count - 2)
        assert_allclose(fit.cov, cov, rtol=1e-5)
        assert np.abs(np.linalg.lstsq(jacobian.T, residuals)[0] / fit.stderr).max() < 1e-5
        assert_allclose(fit.hessian, 2 * jacobian @ jacobian.T, rtol=1e-5)
        assert fit.value == pytest.approx(residuals @ residuals, rel=1e-6)
        assert_allclose(
            fit.interval(0.95).upper - fit.params, stats.t.ppf(0.975, count - 2) * fit.stderr
        )
        assert ("zero_residuals" in codes(fit)) == (count < len(T))


@pytest.mark.parametrize("method", ["gauss-newton", "adaptive", "standard", "polish"])
@pytest.mark.parametrize("absolute", [False, True])
def test_each_fit_is_that_of_least_squares(method, absolute):
    y, options = curves(8)[-3:], {"method": method, "absolute_sigma": absolute}
    options["bounds"] = {1: (None, 0.801)}

    def residuals(p, y):
        return 10 * (y - decay(T, *p))

    result = quietly(jaxcov.least_squares_batch, residuals, np.ones(2), (y,), **options)
    for fit, own in zip(result, y):
        alone = quietly(jaxcov.least_squares, residuals, np.ones(2), (own,), **options)
        assert fit.ok == alone.ok and fit.df_resid == alone.df_resid and fit.method == alone.method
        assert_allclose(fit.cov, alone.cov, rtol=1e-4)
        assert_allclose(fit.hessian, alone.hessian, rtol=1e-4)
        assert quietly(getattr, fit, "aic") == pytest.approx(quietly(getattr, alone, "aic"))
    if method == "gauss-newton" and not absolute:
        assert_allclose(result.cov[0], curve_fit(decay, T, y[0], [1, 1])[1], rtol=1e-4)


def test_fits_without_a_scale_or_without_data_are_flagged(place):
    y, weights = curves(6), np.ones((6, len(T)))
    y[0], y[1, 3], weights[2, 2:], weights[3] = decay(T, 5, 0.8), np.nan, 0, 0
    result = flagged(
        jaxcov.least_squares_batch,
        lambda p, y, w: w * (y - decay(T, *p, jnp)),
        np.ones(2),
        (y, weights),
    )
    assert result.ok.tolist() == [False] * 4 + [True] * 2
    causes = ("within rounding", "NaN", "no degrees of freedom", "no degrees of freedom")
    assert all(cause in fit.diagnostics[0].message for fit, cause in zip(result, causes))


def test_a_redundant_parameter_is_named_in_every_fit():
    y = np.random.default_rng(0).normal(size=(50, len(T)))
    result = flagged(
        jaxcov.least_squares_batch, lambda p, y: y - p[0] - p[1] - p[2] * T, np.ones(3), (y,)
    )
    assert routes(result) == {"together": 50}
    assert_array_equal(result.flagged("singular"), [[True, True, False]] * 50)
    assert_allclose(result.stderr[:, 2], [stats.linregress(T, own).stderr for own in y], rtol=1e-6)


@pytest.mark.parametrize("name", ["t2_map", "ivim"])
def test_real_batches_agree_with_the_jacobian(name, place):
    job = getattr(real_batches, name)(150, seed=12)
    result = flagged(
        jaxcov.least_squares_batch, job.residuals, job.start, absolute_sigma=True, **job.options
    )
    assert "alone" not in routes(result) and result.ok.mean() > 0.75
    errors = real_batches.errors_of(job, result, gauss_newton=True)
    assert (errors <= 2 * result.stderr_rel_error.max(axis=1) + 1e-10)[result.ok].all()


def test_complex_and_masked_residuals():
    rng = np.random.default_rng(0)
    z = np.ma.masked_array(rng.normal(size=(4, 9)) + 1j * rng.normal(size=(4, 9)), np.tri(4, 9, -1))
    result = jaxcov.least_squares_batch(lambda p, z: z - p[0] - 1j * p[1], np.zeros(2), (z,))
    counts = z.count(axis=1)
    variance = (np.abs(z - z.mean(axis=1)[:, None]) ** 2).sum(axis=1) / (2 * counts - 2)
    assert_within_bound(result, np.sqrt(variance / counts).data[:, None], reference_error=1e-9)
