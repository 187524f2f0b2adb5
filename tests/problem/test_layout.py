"""Parameters as people hold them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov


def bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize("backend", ["jax", "python", "vectorized"])
def test_pytree(backend):
    def fun(p):
        terms = (p["b"] ** 2 * np.array([1, 4])).sum(-1) + (p["c"]["w"] ** 2).sum((-1, -2))
        return (p["a"] ** 2 / 4 + terms + 100 * p["c"]["t"][1] ** 2 + p["c"]["t"][0] ** 2) / 2

    params = {"b": [0, 0], "a": 0, "c": {"w": np.zeros((1, 2)), "t": (0.0, 0.0)}}
    result = jaxcov.covariance(fun, params, backend=backend)
    assert result.backend == backend
    assert result.names == ("a", "b[0]", "b[1]", "c.t[0]", "c.t[1]", "c.w[0,0]", "c.w[0,1]")
    errors = result.unflatten(result.stderr)
    assert_allclose([errors["a"], *errors["b"], errors["c"]["t"][1]], [2, 1, 0.5, 0.1])
    assert errors["c"]["w"].shape == (1, 2)
    assert result.unflatten(result.sample(7))["b"].shape == (7, 2)


def test_named_tuple():
    class Params(NamedTuple):
        mean: float
        slope: float

    result = jaxcov.covariance(lambda p: p.mean**2 / 2 + 2 * p.slope**2, Params(0.0, 0.0))
    assert result.names == ("mean", "slope")
    assert_allclose(result.unflatten(result.stderr).slope, 0.5)


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: p["mu"] ** 2 / 2 + 2 * p["tau"] ** 2,
        lambda p: jnp.cosh(p["mu"]) + 2 * p.tau**2,
        lambda p: np.sum(np.asarray(p) ** 2 * [1, 4]) / 2,
        lambda p: (p**2 * pd.Series({"tau": 4, "mu": 1})).sum() / 2,
        lambda p: jnp.cosh(p[0]) + 2 * p[1] ** 2,
    ],
)
def test_series(fun):
    result = jaxcov.covariance(fun, pd.Series({"mu": 0.0, "tau": 0.0}))
    assert result.names == ("mu", "tau")
    assert_allclose(result.unflatten(result.stderr)[["mu", "tau"]], [1, 0.5], rtol=1e-9)


@pytest.mark.parametrize("fun", [lambda p: p[0] ** 2 + p[1] ** 2, bowl])
def test_tuple_of_numbers(fun):
    assert_allclose(jaxcov.hessian(fun, (0, 0)).hessian, 2 * np.eye(2), atol=1e-12)
