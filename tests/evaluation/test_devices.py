"""Several devices and processes, and an accelerator's memory."""

import json
import socket
from types import SimpleNamespace

import basketball
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._evaluation import host
from jaxcov._evaluation.engines import compiled, kernel, sizes
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.tracing.precision import Conversions
from jaxcov._evaluation.tracing.trace import Lift, trace
from jaxcov._problem.problem import make_problem
from tests.helpers import (
    finish,
    logistic,
    logistic_data,
    logistic_fit,
    start_python,
)
from tests.loopback import host_name_is_loopback
from tests.reference import stderr_of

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
    return problem, trace(problem, Lift.NUMBERS, True, Conversions(problem))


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


def test_a_large_table_is_made_only_when_a_stage_fills_it():
    n = 2100
    with open_evaluator(make_problem(lambda x: x @ x, np.zeros(n), (), {})) as evaluator:
        assert evaluator.engine.sizes.table < n
        assert_allclose(evaluator.at(np.diag(np.arange(n))), np.arange(n) ** 2)
        assert evaluator.engine.sizes.table >= n


def test_a_short_stage_does_not_run_a_wide_block(monkeypatch):
    real, lanes = compiled.CompiledEngine._call, []

    def call(self, kernel, points, *arguments):
        lanes.append(-(-points.size // self.width) * self.width)
        return real(self, kernel, points, *arguments)

    monkeypatch.setattr(
        compiled, "kernel_sizes", lambda *a: sizes.kernel_sizes(*a[:2], _gpu(2**33))
    )
    monkeypatch.setattr(compiled.CompiledEngine, "_call", call)
    points = np.random.default_rng(0).normal(size=(20_000, 200))
    with open_evaluator(make_problem(lambda x: x @ x, points[0], (), {})) as evaluator:
        assert evaluator.engine.width > 4096
        assert_allclose(evaluator.at(points), np.sum(points**2, axis=1))
        assert_allclose(evaluator.at(points[:5]), np.sum(points[:5] ** 2, axis=1))
    assert lanes[-1] == 256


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
    assert host.group_limits(tmp_path / "own", tmp_path) == [1_000_000]
