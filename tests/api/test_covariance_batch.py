"""Many fits of one model."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from tests.helpers import (
    codes,
    compilations,
    flagged,
)


def _normal(p, y):
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def _normal_fits(count, size=30):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 1, (count, size)) * np.geomspace(1e-3, 1e3, count)[:, None]
    return np.column_stack([y.mean(1), y.std(1)]), y, y.std(1)[:, None] / np.sqrt([size, 2 * size])


def test_five_thousand_fits():
    params, y, truth = _normal_fits(5000)
    result = jaxcov.covariance_batch(_normal, params, (y,))
    assert isinstance(result, jaxcov.Covariance) and result.ok.all()
    assert {(d.code, d.parameters) for each in result.diagnostics for d in each} == {
        ("lopsided", ("x[1]",))  # a deviation from 30 values
    }
    assert result.cov.shape == result.corr.shape == (5000, 2, 2) and result.n_evals.shape == (5000,)
    error = np.abs(result.stderr / truth - 1)
    assert error.max() < 1e-9 and np.mean(error <= result.stderr_rel_error) > 0.95
    with compilations() as events:
        jaxcov.covariance_batch(_normal, 2 * params, (2 * y,))
    assert not events


@pytest.mark.parametrize("backend", ["jax", "python", "vectorized"])
@pytest.mark.parametrize("method", ["adaptive", "polish"])
def test_one_bad_fit_does_not_spoil_the_rest(backend, method):
    params, y, truth = _normal_fits(8)
    params[0, 1], y[1, 0], params[2, 0] = -1, np.nan, np.nan
    params[3, 0] += 2 * truth[3, 0]
    params[4, 1] *= 3
    log = {"jax": jnp.log, "python": math.log, "vectorized": np.log}[backend]

    def fun(p, y):
        return y.size * log(p[..., 1]) + ((y - p[..., :1]) ** 2).sum(-1) / (2 * p[..., 1] ** 2)

    result = flagged(jaxcov.covariance_batch, fun, params, (y,), backend=backend, method=method)
    assert result.ok.tolist() == [False] * 5 + [True] * 3
    assert np.isnan(result.stderr[:3]).all()
    assert "not_converged" in codes(result[3]) and "not_minimum" in codes(result[4])
    assert_allclose(result.stderr[5:], truth[5:], rtol=1e-7)
    assert "5 of 8 fits are not ok" in str(result) and len(result.to_frame()) == 16


def test_a_batch_with_shared_arguments_pytrees_and_unequal_conditioning():
    rng = np.random.default_rng(0)
    base = rng.normal(size=(30, 20))
    columns = base[:, 0] + np.array([1, 1e-3, 1e-5, 0])[:, None] * rng.normal(size=(4, 30))

    def fun(p, base, extra):
        return jnp.sum((base @ p["b"] + extra["column"] * p["a"] + p["c"]) ** 2) / 2

    params = {"a": np.zeros(4), "b": np.zeros((4, 20)), "c": np.zeros(4)}
    result = flagged(
        jaxcov.covariance_batch,
        fun,
        params,
        (base, {"column": columns.T}),
        in_axes=(None, 1),
        fixed="c",
    )
    assert [codes(fit) for fit in result] == [set(), set(), set(), {"singular"}]
    for fit in range(3):
        truth = np.linalg.norm(np.linalg.pinv(np.column_stack([columns[fit], base])), axis=1)
        assert_allclose(result.stderr[fit], [*truth, 0], rtol=1e-8)
    assert result.unflatten(result.stderr)["b"].shape == (4, 20)
    assert_allclose(result[0].propagate(lambda p: 2 * p["a"]).stderr, 2 * result.stderr[0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"args": (np.ones((4, 30)),)}, "in_axes"),
        ({"in_axes": (0, None)}, "in_axes has 2 entries"),
        ({"params": 1.0}, "leading axis"),
        ({"method": "autodiff"}, "method"),
    ],
)
def test_a_batch_with_bad_input(call, message):
    params, y, _ = _normal_fits(3)
    with pytest.raises(ValueError, match=message):
        jaxcov.covariance_batch(**{"fun": _normal, "params": params, "args": (y,)} | call)
