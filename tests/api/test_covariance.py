"""What a call promises, and bad input."""

import dataclasses
import math
import traceback

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
STDERR = stderr_of(HESSIAN)


def bowl(x):
    return jnp.sum(x**2)


def test_results_are_immutable_float64():
    result = jaxcov.covariance(logistic, POINT.astype(np.float32), DATA)
    for name in ("params", "cov", "stderr", "corr", "hessian", "stderr_rel_error"):
        array = getattr(result, name)
        assert type(array) is np.ndarray and array.dtype == np.float64 and not array.flags.writeable
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, name, array)
    assert (type(result.value), type(result.n_evals), result.ok) == (float, int, True)
    assert np.array_equal(result.cov, result.cov.T)


def test_n_evals_counts_the_calls():
    calls = []
    result = jaxcov.covariance(
        lambda x: calls.append(1) or numpy_logistic(x, *DATA), POINT, backend="python"
    )
    assert result.n_evals == len(calls)


def test_vectorized_backend_isolates_points_outside_the_domain():
    def fun(stack):
        assert stack.ndim == 2
        return np.array([x - math.log(x) for (x,) in stack])

    assert_allclose(jaxcov.covariance(fun, [1.0], backend="vectorized").stderr, 1, rtol=1e-8)


def test_progress(capsys):
    jaxcov.covariance(bowl, [0.0])
    assert capsys.readouterr().err == ""
    jaxcov.covariance(bowl, [0.0], progress=True)
    assert "eval" in capsys.readouterr().err


def test_the_warning_points_at_the_callers_line():
    with pytest.warns(jaxcov.CovarianceWarning, match="not_converged") as caught:
        jaxcov.covariance(bowl, [1.0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"params": [0, np.nan]}, ValueError, r"params must be finite.*x\[1\]"),
        ({"params": []}, ValueError, "params is empty"),
        ({"params": np.zeros(0)}, ValueError, "params is empty"),
        ({"params": None}, ValueError, "params is empty"),
        ({"params": "12"}, TypeError, "params must hold real"),
        ({"params": [1j]}, TypeError, "params must hold real"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: x}, ValueError, r"scalar.*\(2,\)"),
        ({"fun": lambda x: None}, TypeError, "scalar"),
        ({"fun": lambda x: (bowl(x), x)}, TypeError, "scalar"),
        ({"fun": lambda x: 1j * bowl(x)}, TypeError, "real"),
        ({"fun": lambda x: jnp.log(x[0])}, ValueError, "not finite"),
        ({"fun": lambda x: np.nan * float(x[0])}, ValueError, "not finite"),
        ({"args": np.ones(3)}, TypeError, "args must be a tuple"),
        ({"method": "best"}, ValueError, "method must be one of"),
        ({"backend": "gpu"}, ValueError, "backend must be one of"),
        ({"bound": None}, TypeError, "'bound'; did you mean 'bounds'"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"errordef": -1}, ValueError, "errordef"),
        ({"names": ["a"]}, ValueError, "names has 1 labels for 2"),
        ({"names": ["a", "a"]}, ValueError, "names must differ"),
        ({"fixed": ["z"]}, ValueError, "fixed names 'z'"),
        ({"fixed": [2]}, ValueError, "fixed has index 2"),
        ({"fixed": [0, 1]}, ValueError, "fixed holds every"),
        ({"bounds": [(0, 1)]}, ValueError, "bounds has 1 entries"),
        ({"bounds": [(1, 2), None]}, ValueError, "outside bounds"),
        ({"bounds": [(1, -1), None]}, ValueError, "low must not exceed"),
        ({"bounds": (0, 1)}, ValueError, "each entry of bounds"),
        ({"grad": bowl}, ValueError, "grad is used by"),
        ({"devices": [0]}, TypeError, "devices"),
        ({"executor": 4}, TypeError, "executor"),
        ({"max_memory": "1GB"}, TypeError, "max_memory"),
        ({"checkpoint": True}, TypeError, "checkpoint"),
        ({"fun": lambda x: math.cosh(x[0]), "backend": "jax"}, ValueError, "JAX can trace"),
        ({"backend": "vectorized"}, ValueError, "one value for each point"),
        (
            {"params": np.zeros(200_000), "backend": "python"},
            ValueError,
            r"200,000 free parameters need about [\d.]+ TB",
        ),
        ({"params": np.zeros(300), "max_memory": 1e6}, ValueError, "max_memory is 1.0 MB"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        jaxcov.covariance(**{"fun": bowl, "params": [0.0, 0.0]} | call)


@pytest.mark.parametrize("backend", ["auto", "jax", "python"])
def test_an_error_at_the_point_is_the_users_own(backend):
    def faulty(x):
        return math.log(-1) + x[0]

    with pytest.raises(ValueError, match=r"math domain|positive input") as caught:
        jaxcov.covariance(faulty, [1.0], backend=backend)
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty"
    assert caught.value.__context__ is None


def test_every_exported_name_loads():
    assert all(getattr(jaxcov, name).__doc__ for name in jaxcov.__all__)
