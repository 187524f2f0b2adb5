"""Devices, executors, checkpoints and batches."""

import json
import math
import multiprocessing
import os
import signal
import socket
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import basketball
import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov._evaluators.engines import compiled, kernel, sizes
from jaxcov._evaluators.tracing.trace import trace
from jaxcov._problem.problem import make_problem
from tests.helpers import (
    ROOT,
    codes,
    compilations,
    finish,
    flagged,
    logistic,
    logistic_data,
    logistic_fit,
    numpy_logistic,
    start_python,
)
from tests.loopback import host_name_is_loopback
from tests.reference import g_percent, newton, stderr_of

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)

_SHARDED = """
    from tests.helpers import logistic, logistic_data, logistic_fit
    data = logistic_data()
    point = logistic_fit(*data)[0]
    options = {"devices": jax.devices(), "bounds": [(-9, 9)] * 5}
    first = jaxcov.covariance(logistic, point, data, **options)
    second = jaxcov.posterior(logistic, point, data, draws=4096, **options)
    third = jaxcov.covariance(logistic, point, data, method="autodiff", **options)
    assert first.backend == second.backend == "jax" and third.method == "autodiff"
    print(json.dumps([len(jax.devices()), *(r.stderr.tolist() for r in (first, second, third))]))
"""


def _assert_same_as_one_device(output, devices):
    count, hessian, posterior, autodiff = json.loads(output.splitlines()[-1])
    assert count == devices
    assert_allclose([hessian, autodiff], [stderr_of(HESSIAN)] * 2, rtol=1e-9)
    alone = jaxcov.posterior(logistic, POINT, DATA, draws=4096, bounds=[(-9, 9)] * 5)
    assert_allclose(posterior, alone.stderr, rtol=1e-7)


def test_four_devices():
    source = "\n    import json, jax, jaxcov" + _SHARDED
    _assert_same_as_one_device(finish(start_python(source, JAX_NUM_CPU_DEVICES="4")), 4)


def test_two_processes():
    if not host_name_is_loopback():
        pytest.skip("JAX's collectives would listen beyond loopback on this machine")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    source = (
        """
    import json, sys, jax, jaxcov
    from tests.loopback import join_cluster
    join_cluster(sys.argv[1], 2, int(sys.argv[2]))"""
        + _SHARDED
    )
    processes = [start_python(source, address, rank) for rank in range(2)]
    try:
        outputs = [finish(process).splitlines()[-1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert outputs[0] == outputs[1]
    _assert_same_as_one_device(outputs[0], 2)


def _gpu(free):
    return SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": 2 * free, "bytes_in_use": free}
    )


@pytest.fixture(scope="module")
def traced_league(league):
    problem = make_problem(basketball.nll, league[1], (league[0],), {"bounds": {"x": (-9, 9)}})
    return problem, trace(problem, True, True)[0]


def test_block_sizes_follow_the_devices_memory(traced_league):
    small, large = (sizes.kernel_sizes(*traced_league, _gpu(free)).block for free in (2**28, 2**33))
    assert large == 32 * small
    assert 2**33 / 4 < large * sum(traced_league[1].intermediate_bytes) < 2**33
    assert sizes.kernel_sizes(*traced_league, jax.devices()[0]).block <= 64


@pytest.mark.parametrize("devices", [1, 4])
def test_the_kernel_lowers_for_cuda(traced_league, devices):
    problem, program = traced_league
    engine = compiled.CompiledEngine(problem, program)
    engine.sizes = sizes.kernel_sizes(problem, program, _gpu(2**33))
    mesh = None
    if devices > 1:
        mesh = jax.sharding.AbstractMesh((devices,), (kernel.AXIS,), (jax.sharding.AxisType.Auto,))
    with jax.enable_x64(True):
        inputs = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), engine.abstract_inputs()
        )
        exported = jax.export.export(
            kernel.make_kernel(program, engine.sizes, mesh), platforms=["cuda"]
        )(*inputs)
    text = exported.mlir_module()
    assert (exported.platforms, exported.nr_devices) == (("cuda",), devices)
    assert "stablehlo.while" in text and "callback" not in text  # blocks loop on the device
    assert kernel.compiler_options("gpu") == kernel.compiler_options("tpu") == {}


def test_running_out_of_memory_halves_the_block(monkeypatch):
    real, blocks = compiled.CompiledEngine._call, []

    def call(self, *arguments):
        blocks.append(self.sizes.block)
        if len(blocks) > 4 and self.sizes.block > blocks[0] // 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, *arguments)

    monkeypatch.setattr(compiled.CompiledEngine, "_call", call)
    assert_allclose(jaxcov.covariance(logistic, POINT, DATA).stderr, stderr_of(HESSIAN), rtol=1e-9)
    assert blocks[-1] == blocks[0] // 4


@pytest.mark.slow
def test_blocks_of_pairs_are_cleared_together():
    games = basketball.simulate(0, teams=1000, games=10_000)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    result = jaxcov.covariance(basketball.nll, point, (games,))
    assert g_percent(result.stderr, stderr_of(hessian)) <= 1e-6
    assert result.n_evals < 1003 * 1002 / 2 / 3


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


def test_executors_give_the_serial_result(executor):
    fun = _closure()
    for function, options in ((jaxcov.covariance, {}), (jaxcov.posterior, {"draws": 1024})):
        serial = function(fun, POINT, backend="python", **options)
        pooled = function(fun, POINT, executor=executor, **options)
        assert_array_equal(pooled.cov, serial.cov)
        assert (pooled.backend, pooled.n_evals) == ("python", serial.n_evals)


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


class _Counted:
    """The logistic likelihood, which raises `stop` at call number `limit`."""

    def __init__(self, limit=None, stop=KeyboardInterrupt):
        self.calls, self.limit, self.stop = 0, limit, stop
        self.lock = threading.Lock()

    def __call__(self, x, *data):
        with self.lock:
            self.calls += 1
            if self.calls == self.limit:
                raise self.stop
        return numpy_logistic(x, *data)


_CHECKS = 6  # calls by which a resumed run recognises the function


@pytest.mark.parametrize(
    ("function", "limit"), [(jaxcov.covariance, 100), (jaxcov.fit, 150), (jaxcov.posterior, 9000)]
)
def test_resuming_after_ctrl_c(tmp_path, function, limit):
    options = {"backend": "python", "checkpoint": tmp_path / "run"}
    whole, rest = _Counted(), _Counted()
    expected = function(whole, POINT + 1e-3, DATA, backend="python")
    with pytest.raises(KeyboardInterrupt):
        function(_Counted(limit), POINT + 1e-3, DATA, **options)
    assert_array_equal(function(rest, POINT + 1e-3, DATA, **options).cov, expected.cov)
    assert rest.calls <= whole.calls - limit + 3 * _CHECKS


_SLOW_RUN = """
    import signal, sys, time, jaxcov
    from tests.helpers import logistic_data, logistic_fit, numpy_logistic
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit SIG_IGN
    data = logistic_data()
    def fun(x, *data):
        time.sleep(0.06)
        return numpy_logistic(x, *data)
    jaxcov.covariance(fun, logistic_fit(*data)[0], data, backend="python", checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_resuming_after_a_kill(tmp_path, how):
    path = tmp_path / "run"
    process = start_python(_SLOW_RUN, path)
    try:
        while process.poll() is None and (not path.exists() or path.stat().st_size < 52 * 45):
            time.sleep(0.02)
        process.send_signal(how)
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == -how
    whole, rest = _Counted(), _Counted()
    expected = jaxcov.covariance(whole, POINT, DATA, backend="python")
    assert_array_equal(
        jaxcov.covariance(rest, POINT, DATA, backend="python", checkpoint=path).cov, expected.cov
    )
    assert rest.calls <= whole.calls - 40 + _CHECKS


@pytest.mark.parametrize("fun", [logistic, numpy_logistic])
def test_a_file_torn_anywhere_resumes(tmp_path, fun):
    path = tmp_path / "run"
    expected = jaxcov.covariance(fun, POINT, DATA, checkpoint=path)
    content = path.read_bytes()
    for cut in (0, 7, 20, 33, 200, len(content) // 2, len(content) - 1):
        for tail in (b"", bytes(64) * (cut > 20)):
            path.write_bytes(content[:cut] + tail)
            assert_array_equal(
                jaxcov.covariance(fun, POINT, DATA, checkpoint=path).cov, expected.cov
            )


def test_a_random_function_resumes(tmp_path):
    rng = np.random.default_rng(0)
    first, second = (
        jaxcov.covariance(lambda x: x * x + rng.normal(0, 1e-6), 0.0, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert_array_equal(first.cov, second.cov)


@pytest.mark.parametrize(
    "change",
    [
        {"params": POINT + 1e-9},
        {"args": (DATA[0] * (1 + 1e-15), DATA[1])},
        {"fun": lambda x, *data: numpy_logistic(x, *data) + 1e-6},
        {"fun": lambda x, *data: numpy_logistic(x, *data) + (x[0] - POINT[0]) ** 2},
        {"fixed": [0]},
    ],
)
def test_another_problems_checkpoint_is_refused(tmp_path, change):
    call = {"fun": numpy_logistic, "params": POINT, "args": DATA, "checkpoint": tmp_path / "run"}
    jaxcov.covariance(**call)
    before = call["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=r"checkpoint .* is for another"):
        jaxcov.covariance(**call | change)
    assert call["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"), [(b"my thesis", "not a jaxcov"), (b"jaxcov checkpoint 2\n", "newer")]
)
def test_a_foreign_file_is_left_alone(tmp_path, content, message):
    path = tmp_path / "run"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        jaxcov.covariance(numpy_logistic, POINT, DATA, checkpoint=path)
    assert path.read_bytes() == content


def test_a_version_1_checkpoint_resumes(tmp_path):
    path, calls = tmp_path / "run", []
    path.write_bytes((ROOT / "tests" / "samples" / "checkpoint-v1.bin").read_bytes())

    def fun(x):
        calls.append(1)
        return x[0] * x[0] / 2 + 2 * x[1] * x[1]

    assert_allclose(
        jaxcov.covariance(fun, [0, 0], backend="python", checkpoint=path).stderr, [1, 0.5]
    )
    assert len(calls) <= _CHECKS + 4


def test_a_dead_worker(tmp_path):
    parent, path, flag = os.getpid(), tmp_path / "run", tmp_path / "died"
    healthy, calls = _closure(), []

    def fun(x):
        calls.append(1)
        if os.getpid() != parent and len(calls) == 60 and not flag.exists():
            flag.touch()
            os._exit(1)
        return healthy(x)

    with (
        loky.ProcessPoolExecutor(1) as pool,
        pytest.raises(BrokenExecutor, match=r"worker .* died.*resume"),
    ):
        jaxcov.covariance(fun, POINT, executor=pool, checkpoint=path)
    calls.clear()
    resumed = jaxcov.covariance(fun, POINT, backend="python", checkpoint=path)
    assert len(calls) < resumed.n_evals - 15
    assert_array_equal(resumed.cov, jaxcov.covariance(healthy, POINT, backend="python").cov)


def _normal(p, y):
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def _normal_fits(count, size=30):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 1, (count, size)) * np.geomspace(1e-3, 1e3, count)[:, None]
    return np.column_stack([y.mean(1), y.std(1)]), y, y.std(1)[:, None] / np.sqrt([size, 2 * size])


def test_five_thousand_fits():
    params, y, truth = _normal_fits(5000)
    result = jaxcov.covariance_batch(_normal, params, (y,))
    assert isinstance(result, jaxcov.Covariance) and result.ok.all() and not any(result.diagnostics)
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
