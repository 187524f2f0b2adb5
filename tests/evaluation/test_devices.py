"""Several devices and processes, and an accelerator's memory."""

import hashlib
import json
import socket
from dataclasses import replace
from types import SimpleNamespace

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._evaluation import jaxprs, memory
from jaxcov._evaluation.engines import compiled, kernel, sizes
from jaxcov._evaluation.points import Points
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.tracing.caches import Conversions
from jaxcov._evaluation.tracing.trace import Traced, trace
from jaxcov._problem.problem import make_problem
from tests.helpers import finish, start_python
from tests.loopback import host_name_is_loopback

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
_SHARDED = """
    from bench.models.logistic import logistic
    from bench.models.logistic import logistic_data
    from bench.models.logistic import logistic_fit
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


@pytest.mark.slow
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


def _gpu(half, in_use=0):
    """A stand-in for an accelerator with twice `half` bytes."""
    stats = {"bytes_limit": 2 * half, "bytes_in_use": in_use}
    return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


@pytest.fixture(scope="module")
def traced_league(league):
    problem = make_problem(basketball.nll, league[1], (league[0],), {"bounds": {"x": (-9, 9)}})
    return problem, trace(problem, Traced.NUMBERS, True, Conversions(problem))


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


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_block(monkeypatch, error):
    real, blocks = compiled.CompiledEngine._call, []

    def call(self, *arguments):
        blocks.append(self.sizes.block)
        if len(blocks) > 4 and self.sizes.block > blocks[0] // 4:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, *arguments)

    monkeypatch.setattr(compiled.CompiledEngine, "_call", call)
    assert_allclose(jaxcov.covariance(logistic, POINT, DATA).stderr, stderr_of(HESSIAN), rtol=1e-9)
    assert blocks[-1] == blocks[0] // 4


def test_the_table_of_directions_is_within_the_budget(traced_league):
    problem, program = traced_league
    for free in (2**26, 2**36):
        chosen = sizes.kernel_sizes(problem, program, _gpu(free))
        table = 8 * chosen.table * problem.origin.shape[1]
        assert table <= 2**26
        assert table + chosen.block * sum(program.intermediate_bytes) < free


def test_a_large_table_is_made_only_when_a_batch_fills_it():
    n = 2100
    with open_evaluator(make_problem(lambda x: x @ x, np.zeros(n), (), {})) as evaluator:
        assert evaluator.engine.sizes.table < n
        assert_allclose(evaluator.at(np.diag(np.arange(n))), np.arange(n) ** 2)
        assert evaluator.engine.sizes.table >= n


def test_more_directions_than_the_table_holds_are_sent_in_pieces():
    rng, count = np.random.default_rng(0), 20_000
    rows, weights = rng.integers(0, count, (3000, 2)), rng.normal(size=(3000, 2))
    directions = rng.normal(size=(count, 8))
    points = Points(np.ones((1, 8)), directions, np.zeros(3000, int), rows, weights)
    expected = 1 + np.einsum("pk,pkn->pn", weights, directions[rows])
    with open_evaluator(make_problem(lambda x: x @ x, np.ones(8), (), {})) as evaluator:
        assert evaluator.engine.sizes.table < count
        assert_allclose(evaluator(points), np.sum(expected**2, axis=1))


def test_a_short_batch_does_not_run_a_wide_block(monkeypatch):
    calls = _record_calls(monkeypatch, _gpu(2**33))
    points = np.random.default_rng(0).normal(size=(20_000, 200))
    with open_evaluator(make_problem(lambda x: x @ x, points[0], (), {})) as evaluator:
        assert evaluator.engine.width > 4096
        assert_allclose(evaluator.at(points), np.sum(points**2, axis=1))
        assert_allclose(evaluator.at(points[:5]), np.sum(points[:5] ** 2, axis=1))
    assert calls[-1][0] == 256


def _record_calls(monkeypatch, device):
    """Size the kernels for `device`, and note the lanes and the bytes of each of their calls."""
    real, calls = compiled.CompiledEngine._call, []

    def call(self, kernel, points, *arguments):
        def noting(*inputs):
            values = kernel(*inputs)
            calls.append((-(-points.size // self.width) * self.width, values.nbytes))
            return values

        return real(self, noting, points, *arguments)

    monkeypatch.setattr(compiled, "kernel_sizes", lambda *a: sizes.kernel_sizes(*a[:2], device))
    monkeypatch.setattr(compiled.CompiledEngine, "_call", call)
    return calls


@pytest.mark.parametrize("count", [10_000, 1_000_000])
def test_what_comes_back_from_a_device_is_bounded(monkeypatch, count):
    calls, t = _record_calls(monkeypatch, _gpu(2**35)), np.linspace(0, 1, count)
    problem = make_problem(lambda p, t: p[0] * t - p[1], [1, 1], (t,), {}, label="residuals")
    points = np.random.default_rng(0).normal(size=(9, 2))
    with open_evaluator(replace(problem, scalar=False)) as evaluator:
        assert_allclose(evaluator.at(points)[:, -1], points[:, 0] - points[:, 1])
        assert max(size for _, size in calls) <= 2**25
        evaluator.at(points[:1])
    assert calls[-1][1] <= max(2**20, 8 * count)


def test_one_point_does_not_pay_for_a_block_of_moderate_width(monkeypatch):
    calls = _record_calls(monkeypatch, _gpu(2**24))
    with open_evaluator(make_problem(lambda x: x @ x, np.ones(200), (), {})) as evaluator:
        assert 256 <= evaluator.engine.width < 4096
        assert_allclose(evaluator.at(np.ones((1, 200))), 200)
        assert calls[-1][0] <= evaluator.engine.width / 16


def test_the_sizes_do_not_follow_the_memory_that_is_free(traced_league):
    used = (0, 2**26, 2**28)
    assert len({sizes.kernel_sizes(*traced_league, _gpu(2**28, each)) for each in used}) == 1


def test_a_kernel_is_narrowed_if_the_free_memory_cannot_hold_it(monkeypatch):
    monkeypatch.setattr(compiled.CompiledEngine, "platform", "gpu")
    monkeypatch.setattr(compiled, "free_memory", lambda *_: 2**21)
    _record_calls(monkeypatch, _gpu(2**25))
    problem = make_problem(lambda x: jnp.cosh(x).sum(), np.ones(200), (), {})
    with open_evaluator(problem) as evaluator:
        planned = sizes.kernel_sizes(problem, evaluator.engine.program, _gpu(2**25))
        assert evaluator.engine.sizes.block < planned.block
        assert_allclose(evaluator.at(np.zeros((3000, 200))), 200)


def test_closed_over_device_data_is_not_hashed(monkeypatch):
    hashed, real = [], hashlib.sha256

    class Counting:
        def __init__(self):
            self.state = real()
            self.digest = self.state.digest

        def update(self, data):
            hashed.append(len(data))
            self.state.update(data)

    monkeypatch.setattr(jaxprs, "hashlib", SimpleNamespace(sha256=Counting))
    for weight in (1.0, 4.0):
        y = jnp.full(10_000, weight)
        result = jaxcov.covariance(lambda m, y=y: jnp.sum(y * m**2) / 2, 0.0)
        assert_allclose(result.stderr, 0.01 / weight**0.5, rtol=1e-9)
    assert result.backend == "jax" and max(hashed) < 1000


def test_sharded_data_and_the_users_mesh():
    source = """
    import contextlib, json, jax, jax.numpy as jnp, numpy as np, jaxcov
    from jax.sharding import AxisType, NamedSharding, PartitionSpec
    def nll(m, y):
        return jnp.sum((y - m) ** 2) / 2
    found = []
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("rows",), (kind,))
        y = jax.device_put(np.array([1.0, -1, 2, -2]), NamedSharding(mesh, PartitionSpec("rows")))
        for setting in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
            with setting():
                results = [
                    jaxcov.covariance(nll, 0.0, (y,), devices=jax.devices()),
                    jaxcov.covariance(nll, 0.0, (y,), method="autodiff"),
                    jaxcov.covariance(nll, 0.0, (np.asarray(y),)),
                    jaxcov.covariance(lambda m: nll(m, y), 0.0),
                ]
            found += [(r.backend, r.stderr[0], r.ok) for r in results]
    print(json.dumps(found))
    """
    found = json.loads(finish(start_python(source, JAX_NUM_CPU_DEVICES="2")))
    backends, errors, oks = zip(*found)
    assert_allclose(errors, 0.5, rtol=1e-9)
    assert all(oks)
    assert {*backends[0::4], *backends[1::4], *backends[2::4]} == {"jax"}, backends


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("4:cpu,memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:memory:/docker/unmounted", "memory/memory.limit_in_bytes"),
        ("0::/slurm/job", "slurm/job/memory.max"),
    ],
)
def test_the_memory_limit_of_a_control_group(tmp_path, own, file):
    (tmp_path / "own").write_text(own + "\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    assert memory.group_limits(tmp_path / "own", tmp_path) == [1_000_000]
