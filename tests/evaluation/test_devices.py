"""Several devices and processes."""

import hashlib
import json
import socket
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._evaluation import memory, program
from jaxcov._evaluation.engines import Points
from jaxcov._evaluation.routes import open_evaluator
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_table_too_small_for_the_axes_serves_all_the_same():
    n = 2100
    with open_evaluator(make_problem(lambda x: x @ x, np.zeros(n), (), {})) as evaluator:
        assert_allclose(evaluator.at(np.diag(np.arange(n))), np.arange(n) ** 2)


def test_more_directions_than_the_table_holds_are_sent_in_pieces():
    rng, count = np.random.default_rng(0), 20_000
    rows, weights = rng.integers(0, count, (3000, 2)), rng.normal(size=(3000, 2))
    directions = rng.normal(size=(count, 8))
    points = Points(np.ones((1, 8)), directions, np.zeros(3000, int), rows, weights)
    expected = 1 + np.einsum("pk,pkn->pn", weights, directions[rows])
    with open_evaluator(make_problem(lambda x: x @ x, np.ones(8), (), {})) as evaluator:
        assert_allclose(evaluator(points), np.sum(expected**2, axis=1))


def test_closed_over_device_data_is_not_hashed(monkeypatch):
    hashed, real = [], hashlib.sha256

    class Counting:
        def __init__(self):
            self.state = real()
            self.digest = self.state.digest

        def update(self, data):
            hashed.append(len(data))
            self.state.update(data)

    monkeypatch.setattr(program, "hashlib", SimpleNamespace(sha256=Counting))
    for weight in (1.0, 4.0):
        y = jnp.full(10_000, weight)
        result = jaxcov.covariance(lambda m, y=y: jnp.sum(y * m**2) / 2, 0.0)
        assert_allclose(result.stderr, 0.01 / weight**0.5, rtol=1e-9)
    assert result.backend == "jax" and max(hashed) < 1000


@pytest.mark.slow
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
