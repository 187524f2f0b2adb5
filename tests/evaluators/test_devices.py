"""Several devices and processes, and an accelerator's memory."""

import json
import socket
from types import SimpleNamespace

import basketball
import jax
import pytest
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._evaluators.engines import compiled, kernel, sizes
from jaxcov._evaluators.tracing.trace import Lift, trace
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
    return problem, trace(problem, Lift.NUMBERS, True)[0]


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
