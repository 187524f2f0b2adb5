"""Parameters and arguments reach the function as the user wrote them."""

import collections
import multiprocessing
import stat
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov

BACKENDS = ["jax", "python"]


def _line(b, data):
    x, y = data.values()
    return jnp.sum((y - b * x) ** 2) / 2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", [dict, partial(collections.defaultdict, None)])
def test_a_dict_of_data_keeps_its_order(backend, kind):
    data = kind({"weight": np.array([30.0, 40]), "height": np.array([3.0, 4])})
    assert_allclose(jaxcov.covariance(_line, 0.1, (data,), backend=backend).stderr, 0.02)
    stacked = kind({key: np.stack([value, 2 * value]) for key, value in data.items()})
    batch = jaxcov.covariance_batch(_line, [0.1, 0.1], (stacked,), backend=backend)
    assert_allclose(batch.stderr[:, 0], [0.02, 0.01])


@pytest.mark.parametrize("backend", [*BACKENDS, "vectorized"])
def test_a_dict_of_parameters_keeps_its_order(backend, tmp_path):
    def fun(p):
        mu, k = p.values()
        return (mu - 1) ** 2 / 2 + 50 * (k - 1) ** 2

    result = jaxcov.covariance(fun, {"mu": 1, "k": 1}, backend=backend)
    assert result.names == ("k", "mu")
    assert_allclose(result.stderr, [0.1, 1])
    result.save(tmp_path / "fit.npz")
    for source in (result, jaxcov.load(tmp_path / "fit.npz")):
        derived = source.propagate(lambda p: {"z": next(iter(p.values())), "a": 0.0})
        assert list(derived.unflatten(derived.stderr)) == ["z", "a"]
        assert_allclose(derived.stderr, [0, 1])


def test_a_batch_keeps_masks():
    y = np.ma.masked_greater([[1.0, -1, 2, -2, 50], [0, 60, 70, 80, 90]], 10)
    batch = jaxcov.covariance_batch(
        lambda m, y: ((y - m) ** 2).sum() / 2, [0, 0], (y.T,), in_axes=1
    )
    assert_allclose(batch.stderr[:, 0], [0.5, 1])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_parameters_by_keyword(kind):
    def fun(y, sd, mu):
        return y.size * jnp.log(sd) + jnp.sum((y - mu) ** 2) / (2 * sd**2)

    y = np.array([-1.0, 1, -1, 1])
    result = jaxcov.covariance(fun, kind({"mu": 0.0, "sd": 1.0}), (y,))
    assert_allclose(result.stderr, [0.5, 8**-0.5])
    assert_allclose(result.propagate(lambda sd, mu: 2 * mu + 0 * sd).stderr, 1)


def test_a_gradient_by_keyword_and_a_function_that_takes_either_form():
    result = jaxcov.covariance(
        lambda a, b=1: a**2 / 2 + 2 * b**2,
        {"b": 0, "a": 0},
        method="gradient",
        grad=lambda a, b: {"b": 4 * b, "a": a},
    )
    assert result.method == "gradient"
    assert_allclose(result.stderr, [1, 0.5])
    assert_allclose(jaxcov.covariance(lambda p: p["p"] ** 2 / 2, {"p": 0}).stderr, 1)


def test_an_error_inside_a_function_called_by_keyword_is_shown():
    with pytest.raises(KeyError, match="mine"):
        jaxcov.covariance(lambda a, b: {}["mine"], {"a": 0, "b": 0})


@pytest.mark.slow
def test_an_equinox_module(tmp_path):
    model = eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=jax.random.key(0))
    x = np.linspace(-1, 1, 5)[:, None]

    def fun(model):
        return jnp.sum(jax.vmap(model)(x) ** 2)

    result = jaxcov.hessian(fun, model)
    arrays, rest = eqx.partition(model, eqx.is_array)
    with jax.enable_x64(True):
        flat, unravel = jax.flatten_util.ravel_pytree(jax.tree.map(np.float64, arrays))
        expected = jax.jit(jax.hessian(lambda v: fun(eqx.combine(unravel(v), rest))))(flat)
    assert result.names[0] == "layers[0].weight[0,0]"
    assert_allclose(result.hessian, expected, atol=1e-8)
    result.save(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("params", "where"), [({"a": [1.0, "2"]}, r"\['a'\]\[1\]"), ({"a": 1, "z": 1j}, r"\['z'\]")]
)
def test_a_leaf_that_is_refused_is_named(params, where):
    with pytest.raises(TypeError, match=f"params{where} must hold real"):
        jaxcov.covariance(lambda p: 0.0, params)


def test_a_jitted_function_stays_compiled():
    traces = []

    @partial(jax.jit, static_argnums=1)
    def fun(x, power):
        traces.append(power)
        return jnp.sum(jnp.cosh(x * len(range(power))))

    assert_allclose(jaxcov.covariance(fun, [0, 0], (2,), backend="python").stderr, 0.5)
    assert traces == [2, 2]  # for all the evaluations, and for the test for draws from a key
    assert_allclose(jaxcov.covariance(fun, [0, 0], (2,), backend="jax").stderr, 0.5)


@jax.jit
def _jitted(x):
    return jnp.sum(jnp.cosh(2 * x))


@pytest.mark.slow
def test_a_jitted_function_in_a_standard_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(jaxcov.covariance(_jitted, [0, 0], executor=pool).stderr, 0.5, rtol=1e-9)


def test_saving_keeps_the_files_mode(tmp_path):
    path = tmp_path / "private.npz"
    path.touch(0o600)
    jaxcov.covariance(lambda x: x * x, 0.0, backend="python").save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
