"""Python calls spread over an executor."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import loky
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from bench.models.logistic import logistic_data, logistic_fit

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)


@pytest.fixture(scope="module", params=["threads", "loky", "dask"])
def executor(request):
    if request.param == "dask":
        from dask.distributed import Client, LocalCluster

        options = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "worker_dashboard_address": "127.0.0.1:0",
        }
        options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()
    else:
        with (ThreadPoolExecutor if request.param == "threads" else loky.ProcessPoolExecutor)(
            2
        ) as pool:
            yield pool


def _closure():
    design, y = DATA
    return lambda b: np.sum(np.logaddexp(0, design @ b) - y * (design @ b))


@pytest.mark.slow
def test_executors_give_the_serial_result(executor):
    fun = _closure()
    for function, options in ((jaxcov.covariance, {}), (jaxcov.posterior, {"draws": 1024})):
        serial = function(fun, POINT, backend="python", **options)
        pooled = function(fun, POINT, executor=executor, **options)
        assert_array_equal(pooled.cov, serial.cov)
        assert (pooled.backend, pooled.n_evals) == ("python", serial.n_evals)


@pytest.mark.slow
def test_jax_code_runs_in_float64_in_workers(executor):
    result = jaxcov.covariance(lambda p: jnp.cosh(p["a"]), {"a": 0.0}, executor=executor)
    assert not result.diagnostics
    assert_allclose(result.stderr, 1, rtol=1e-9)


def test_a_workers_exception_reaches_the_user(executor):
    with pytest.raises(KeyError):
        jaxcov.covariance(lambda x: x * x if x == 0 else {}["absent"], 0.0, executor=executor)


def test_data_is_sent_once_to_each_worker_and_points_in_batches():
    sent = []

    class Recording(loky.ProcessPoolExecutor):
        def submit(self, function, token, job, coordinates, fit):
            sent.append((job is not None, len(coordinates)))
            return super().submit(function, token, job, coordinates, fit)

    with Recording(2) as pool:
        result = jaxcov.posterior(_closure(), POINT, executor=pool, draws=4096)
    assert 1 <= sum(job for job, _ in sent) <= 12
    assert len(sent) < result.n_evals / 10


def test_workers_do_not_import_jax():
    with loky.ProcessPoolExecutor(1) as pool:
        jaxcov.covariance(_closure(), POINT, executor=pool)
        assert not pool.submit(lambda: "jax" in __import__("sys").modules).result()


def test_a_function_that_cannot_be_pickled():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(TypeError, match="loky"),
    ):
        jaxcov.covariance(_closure(), POINT, executor=pool)
