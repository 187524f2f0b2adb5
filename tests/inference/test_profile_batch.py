"""Profile limits for every fit of a batch."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcov
from bench.models import real_batches, runaways
from tests.helpers import codes, flagged, quietly

PYTHON = {"backend": "python"}
LEVEL = stats.chi2.ppf(0.95, 1)
# Events in a signal region and in a sideband of the same background.
COUNTS = np.array([[9.0, 3], [3, 5], [30, 8], [4, 4], [np.nan, 2]])


def _on_off(p, counts, xp=np):
    means = xp.array([p[0] + p[1], p[1]])
    return xp.sum(means - counts * xp.log(means))


def _on_off_deviance(signal, counts):
    """The background that is best for a given signal is the root of a quadratic."""

    def profile(s):
        b = counts.sum(axis=-1) - 2 * s
        background = (b + np.sqrt(b**2 + 8 * s * counts[..., 1])) / 4
        means = np.stack([s + background, background], axis=-1)
        return np.sum(means - counts * np.log(means), axis=-1)

    return 2 * (profile(signal) - profile(np.maximum(counts[..., 0] - counts[..., 1], 0)))


@pytest.fixture(scope="module")
def limits():
    start = pd.DataFrame(np.ones((5, 2)), list("vwxyz"), ["signal", "background"])
    return flagged(
        jaxcov.profile_batch,
        lambda p, counts: _on_off(p.to_numpy(), counts),
        start,
        (COUNTS,),
        which="signal",
        bounds=[(0, None)] * 2,
        **PYTHON,
    )


def test_limits_inside_on_a_bound_and_without_data(limits):
    assert limits.ok.tolist() == [True, True, True, True, False]
    assert limits.lower_status[:, 0].tolist() == ["bound", "bound", "found", "bound", "failed"]
    assert_allclose(_on_off_deviance(limits.upper[:4, 0], COUNTS[:4]), LEVEL, 1e-5)
    assert_allclose(_on_off_deviance(limits.lower[2, 0], COUNTS[2]), LEVEL, 1e-5)
    assert limits.flagged("at_bound")[:, 0].tolist() == [True, True, False, True, False]
    assert np.isnan(limits.upper[4]) and "NaN" in str(limits[4])


def test_the_result_is_indexed_printed_and_saved(limits, tmp_path):
    limits.save(tmp_path / "limits.npz")
    loaded = jaxcov.load(tmp_path / "limits.npz")
    assert str(loaded) == str(limits) and "4 ok" in str(limits)
    assert loaded[1:3].to_frame().index.tolist() == [("w", "signal"), ("x", "signal")]
    one = loaded[2]
    assert type(one) is jaxcov.Profile and one.upper_status == ("found",)
    (curve,) = one.curves
    assert_allclose(curve.deviance, _on_off_deviance(curve.values, COUNTS[2]), atol=1e-6)
    assert (np.diff(curve.values) > 0).all() and len(one.plot().axes) == 1


def test_bounds_for_each_fit_a_fixed_parameter_and_another_level():
    def fun(p, centre):
        return (p[0] - centre) ** 2 + (p[1] - p[0]) ** 2 / 4 + p[2] ** 2

    bounds = optimize.Bounds([[-9, -9, -9], [0.5, -9, -9]], [[9, 9, 9], [9, 1.5, 9]])
    options = {"bounds": bounds, "fixed": 2, "errordef": 1, "level": 0.682689492, **PYTHON}
    found = jaxcov.profile_batch(fun, np.ones(3), (np.ones(2),), which=[0, 2], **options)
    beyond = optimize.brentq(lambda x: (x - 1) ** 2 + (x - 1.5) ** 2 / 4 - 1, 1.5, 3)
    assert_allclose(
        [found.lower, found.upper], [[[0, 1], [0.5, 1]], [[2, 1], [beyond, 1]]], 0, 1e-5
    )


@pytest.mark.slow
def test_every_share_of_a_simplex():
    counts = np.array([[30.0, 20, 10], [5, 0, 15], [0, 0, 20]])
    found = jaxcov.profile_batch(
        lambda p, n: -special.xlogy(n, p).sum(),
        np.ones(3) / 3 + 0 * counts,
        (counts,),
        which="x",
        bounds={"x": (0, 1)},
        constraints=optimize.LinearConstraint(np.ones(3), 1, 1),
        **PYTHON,
    )
    totals = counts.sum(axis=1, keepdims=True)
    for ends, status, edge in (
        (found.lower, found.lower_status, 0),
        (found.upper, found.upper_status, 1),
    ):
        is_bound = counts == edge * totals
        assert ((status == "bound") == is_bound).all() and np.allclose(ends[is_bound], edge)
        binomial = stats.binom(totals, np.array([counts / totals, ends.clip(0, 1)]))
        assert_allclose(-2 * np.diff(binomial.logpmf(counts), axis=0)[0][~is_bound], LEVEL, 1e-4)


@pytest.mark.parametrize(("start", "rate"), [(1e-31, 1.0), (1e-14, 1e8)])
def test_an_estimate_that_is_a_rounded_zero_has_its_limit(start, rate):
    options = {"which": 0, "bounds": (start, None), **PYTHON}
    found = jaxcov.profile_batch(lambda mean: rate * mean, np.full(2, start), **options)
    assert_allclose(found.upper, LEVEL / 2 / rate, 1e-4)


def test_an_ordering_is_followed_whether_or_not_it_is_declared():
    def fun(p, centre):
        return ((p[0] - centre) ** 2 + p[1] ** 2) / 2 if p[0] >= p[1] else np.inf

    for ordering in (optimize.LinearConstraint([1, -1], 0), None):
        call = fun, [[1.0, 0], [3, 0]], (np.array([1.0, 3]),)
        found = jaxcov.profile_batch(*call, which=0, constraints=ordering, **PYTHON)
        assert_allclose(found.lower[:, 0], [(1 - np.sqrt(2 * LEVEL - 1)) / 2, 1.040036], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_curves_that_level_off_are_open(first_seed):
    cases = [runaways.saturating_curve(seed) for seed in range(first_seed, 24, 2)]
    data = np.stack([case.args[0] for case in cases])
    found = flagged(jaxcov.profile_batch, cases[0].fun, cases[0].start, (data,), which=1)
    truth = np.array([runaways.profile_limits(case) for case in cases])
    assert_allclose(np.hstack([found.lower, found.upper]), truth, atol=1e-3)
    assert (found.ok == np.isfinite(truth).all(axis=1)).all()


def test_a_dispersion_comes_back_from_far_out():
    def fun(p, y):
        return -stats.nbinom.logpmf(y, np.exp(-p[1]), 1 / (1 + p[0] * np.exp(p[1]))).sum()

    data = np.array([[3, 2, 4, 3, 3]] * 2)
    found = jaxcov.profile_batch(fun, [[3, -16], [3, -1]], (data,), which=0, **PYTHON)
    assert_allclose(np.hstack([found.lower, found.upper]), [[1.72637, 4.79968]] * 2, atol=1e-3)


def test_a_lower_minimum_and_a_cap_are_named():
    def fun(x, depth):
        return np.minimum(x**2 / 2, 8 * (x - 1.9) ** 2 - depth)

    found = flagged(jaxcov.profile_batch, fun, [0, 0], (np.array([-9.0, 1]),), which=0, **PYTHON)
    assert found.ok.tolist() == [True, False] and "passes below" in str(found[1])
    call = _on_off, np.ones(2), (COUNTS[:3],)
    capped = flagged(jaxcov.profile_batch, *call, which=0, max_evals=250, **PYTHON)
    assert (capped.n_evals <= 250).all() and all(codes(f) == {"not_converged"} for f in capped)
    with pytest.raises(ValueError, match="which is empty"):
        jaxcov.profile_batch(*call, which=[])


@pytest.mark.slow
def test_toys_in_compiled_blocks():
    counts = np.random.default_rng(0).poisson(20.0, (600, 2)).astype(float)
    found = jaxcov.profile_batch(
        lambda p, n: _on_off(p, n, jnp), [1.0, 20], (counts,), which=0, bounds=[(0, None)] * 2
    )
    assert_allclose(_on_off_deviance(found.upper[:, 0], counts), LEVEL, 1e-5)
    assert ((found.lower_status[:, 0] == "bound") == (_on_off_deviance(0, counts) < LEVEL)).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [real_batches.ivim, real_batches.simulated_genes])
def test_real_batches_have_the_limits_of_single_fits(make):
    job = make(24)
    minima = quietly(jaxcov.fit_batch, job.fun, job.start, **job.options).params
    found = quietly(jaxcov.profile_batch, job.fun, minima, which=1, **job.options)
    assert "failed" not in found.lower_status and "failed" not in found.upper_status
    for i in np.flatnonzero(found.ok):
        alone = jaxcov.profile(job.fun, minima[i], job.args_of(i), which=1, bounds=job.bounds)
        assert_allclose([found.lower[i], found.upper[i]], [alone.lower, alone.upper], 1e-3, 1e-5)
