"""Fitting one model to many data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._batch import fits
from jaxcov._linalg.arrays import EPS
from jaxcov._plain.lbfgs import descend
from jaxcov._plain.objective import Objective
from tests.helpers import codes, flagged, quietly


def test_fits_end_on_the_device_and_stragglers_on_the_host(monkeypatch):
    designs, y = map(np.stack, zip(*(logistic_data(seed, 150, 3) for seed in range(60))))
    designs = designs * [1, 1e3, 1e-3] + [0, 5e3, 0]
    y[1] = designs[1, :, 1] > 5e3  # separated
    y[2, 0] = np.nan
    designs[3, :, 2] = 0  # a parameter with no effect
    designs[4, :, 2] /= 1e4  # a minimum beyond the bound
    start, bounds = np.zeros((60, 3)), {2: (-1e4, 1e4)}
    start[5, 2] = 1e4
    on_host, fit_on_host = [], fits._fit_on_host
    monkeypatch.setattr(
        fits, "_fit_on_host", lambda *a, **k: on_host.append(a) or fit_on_host(*a, **k)
    )

    result = flagged(jaxcov.fit_batch, logistic, start, (designs, y), bounds=bounds)
    assert np.flatnonzero(~result.ok).tolist() == [1, 2, 3, 4] and len(on_host) == 3
    assert np.isnan(result.stderr[2]).all() and abs(result.params[4, 2]) == 1e4
    for fit in (1, 3, 4):
        alone = quietly(jaxcov.fit, logistic, start[fit], (designs[fit], y[fit]), bounds=bounds)
        assert codes(result[fit]) & codes(alone) - {"inaccurate"}
    for fit in np.flatnonzero(result.ok):
        beta, hessian = logistic_fit(designs[fit], y[fit])
        assert np.abs((result.params[fit] - beta) / result.stderr[fit]).max() < 1e-6
        assert_allclose(result.stderr[fit], stderr_of(hessian), rtol=1e-6)
        eta = designs[fit] @ beta
        assert result.value[fit] == pytest.approx(np.sum(np.logaddexp(0, eta) - y[fit] * eta))


def _in_a_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, 0 * x + 1))[1]


def _with_no_derivative(x):
    return jnp.nextafter(x, x) ** 2


@pytest.mark.parametrize("square", [_in_a_loop, _with_no_derivative])
def test_the_search_needs_no_reverse_mode(square):
    def terms(x):
        return (square(1 - x[0]) + 100 * square(x[1] / 1e4 - x[0] ** 2))[None]

    def search(start):
        far = jnp.full(2, jnp.inf)
        return descend(Objective(terms, start, -far, far, None, 64, EPS), use_autodiff=True)[0]

    with jax.enable_x64(True):
        assert_allclose(jax.jit(search)(np.array([-1.2, 1e4])).point, [1, 1e4], rtol=1e-4)


def test_a_numpy_function_from_starts_that_are_off_its_constraint():
    counts = np.array([[30.0, 20, 10], [5, 25, 70]])
    result = jaxcov.fit_batch(
        lambda p, n: -n @ np.log(p["share"]),
        {"share": np.ones((2, 3))},
        (counts,),
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )
    total = counts.sum(axis=1, keepdims=True)
    assert result.backend == "python" and (result.n_evals > 20).all()
    assert_allclose(result.params, counts / total, rtol=1e-6)
    assert_allclose(result.stderr**2, counts * (total - counts) / total**3, rtol=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="start needs the same leading axis"):
        jaxcov.fit_batch(np.square, 1.0)
    with pytest.raises(ValueError, match="not finite at start"):
        jaxcov.fit_batch(np.log, -np.ones(3))
