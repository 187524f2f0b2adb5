"""Draws that are made and weighed in compiled calls give the host's answer."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.optimize import LinearConstraint

import jaxcov
from jaxcov._posterior import sampler
from tests.helpers import compilations, finish, quietly, start_python

MODE = np.full(3, np.log(3))


def _log_gamma(x):
    return jnp.sum(jnp.exp(x) - 3 * x)


def _two_peaks(x):
    return -jnp.logaddexp(-x @ x / 2, -jnp.sum((x - 9) ** 2) / 2 - 1)


@pytest.fixture
def on_device(monkeypatch):
    """A function that calls `posterior` with every stage on the device, however small."""

    def call(*args, **options):
        with monkeypatch.context() as patch:
            patch.setattr(sampler, "_MIN_TOTAL_NUMBERS", 0)
            patch.setattr(sampler, "_MIN_BLOCK_NUMBERS", 0)
            patch.setattr(sampler.Host, "call", None)
            return quietly(jaxcov.posterior, *args, **options)

    return call


def _assert_same(ours, theirs):
    assert (ours.n_evals, ours.n_outside) == (theirs.n_evals, theirs.n_outside)
    assert [d.code for d in ours.diagnostics] == [d.code for d in theirs.diagnostics]
    for field in ("mean", "cov", "log_evidence", "draws"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-9, atol=1e-9)
    for field in ("weights", "mean_error", "stderr_rel_error", "ess", "pareto_k"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-5, atol=1e-12)


_CASES = {
    "skewed, with an odd count": (_log_gamma, MODE, {"draws": 5001}),
    "the paper's scheme": (_log_gamma, MODE, {"method": "baker", "errordef": 1.0}),
    "bounds, an inequality and a hole": (
        lambda x: jnp.where(x[2] < -1.5, jnp.nan, jnp.sum((x - 0.5) ** 2) / 2),
        np.full(3, 0.5),
        {
            "bounds": [(0, None), (-1, 2), (None, None)],
            "constraints": LinearConstraint([1, 1, 1], ub=5),
        },
    ),
    "a penalty that the Hessian never meets": (
        lambda x: jnp.where(x[0] > 2.2, 1e10, _log_gamma(x)),
        MODE,
        {},
    ),
    "two modes": (_two_peaks, np.zeros(3), {"starts": [np.full(3, 9.0)]}),
}


@pytest.mark.slow
def test_only_the_draws_that_are_kept_come_back_from_the_device(on_device, monkeypatch):
    fetch, rows = sampler.Device.fetch, []

    def record(self, arrays):
        block = self.block_rows(3), 3
        rows.extend(len(leaf) for leaf in jax.tree.leaves(arrays) if np.shape(leaf) == block)
        return fetch(self, arrays)

    monkeypatch.setattr(sampler.Device, "fetch", record)
    assert len(on_device(_log_gamma, MODE, draws=4096).draws) == sum(rows) == 4096


@pytest.mark.slow
@pytest.mark.parametrize("name", _CASES)
def test_the_device_gives_the_hosts_answer(on_device, name):
    fun, point, options = _CASES[name]
    options = {"draws": 4096} | options
    _assert_same(on_device(fun, point, **options), quietly(jaxcov.posterior, fun, point, **options))


def test_the_size_of_the_blocks_changes_only_the_rounding(monkeypatch):
    expected = jaxcov.posterior(_log_gamma, MODE, draws=5001)
    monkeypatch.setattr(sampler.Host, "block_rows", lambda self, size: 90)
    _assert_same(jaxcov.posterior(_log_gamma, MODE, draws=5001), expected)


def test_a_repeat_call_compiles_nothing_and_gives_the_same_bits(on_device):
    first = on_device(_log_gamma, MODE, draws=4096)
    with compilations() as events:
        again = on_device(_log_gamma, MODE, draws=4096)
        other = on_device(_log_gamma, MODE, rtol=1e-3, seed=1, max_memory=2**23)
    assert not events
    assert_array_equal(again.cov, first.cov)
    assert_allclose(other.stderr, stats.loggamma(3).std(), rtol=4e-3)
    assert_allclose(other.log_evidence, 3 * special.gammaln(3), atol=2e-3)


def test_a_small_problem_stays_on_the_host():
    start = jaxcov.covariance(_log_gamma, MODE)
    with compilations() as events:
        jaxcov.posterior(_log_gamma, MODE, covariance=start)
    assert not events


def test_a_checkpoint_resumes_on_the_device(on_device, tmp_path):
    path = tmp_path / "run"
    whole = on_device(_log_gamma, MODE, draws=4096, checkpoint=path)
    content = path.read_bytes()
    path.write_bytes(content[: 3 * len(content) // 4])
    resumed = on_device(_log_gamma, MODE, draws=4096, checkpoint=path)
    assert_array_equal(resumed.cov, whole.cov)
    # Had it failed to find its earlier values, it would have written them a second time.
    assert path.stat().st_size < 1.05 * len(content)
    on_host = jaxcov.posterior(_log_gamma, MODE, draws=4096, checkpoint=tmp_path / "host")
    _assert_same(resumed, on_host)


@pytest.mark.slow
def test_a_check_that_raises_within_a_block_marks_only_its_own_draws(on_device):
    lineax = pytest.importorskip("lineax")

    def fun(x):  # the matrix is not finite beyond x[0] = 3
        matrix = lineax.MatrixLinearOperator(jnp.eye(2) * (1 + 0 * jnp.sqrt(3 - x[0])))
        return jnp.sum(lineax.linear_solve(matrix, x).value ** 2) / 2

    result = on_device(fun, np.zeros(2), draws=512, method="baker")
    assert result.n_outside > 0 and result.draws[:, 0].max() <= 3
    _assert_same(result, quietly(jaxcov.posterior, fun, np.zeros(2), draws=512, method="baker"))


@pytest.mark.slow
def test_blocks_are_shared_among_devices():
    source = """
        import json, jax, jaxcov
        from jaxcov._posterior import sampler
        from tests.posterior.test_device import MODE, _log_gamma
        sampler._MIN_TOTAL_NUMBERS = sampler._MIN_BLOCK_NUMBERS = 0
        sampler.Host.call = None
        result = jaxcov.posterior(_log_gamma, MODE, draws=5001, devices=jax.devices())
        print(json.dumps([len(jax.devices()), result.n_evals, result.cov.tolist()]))
    """
    count, n_evals, cov = json.loads(finish(start_python(source, JAX_NUM_CPU_DEVICES="3")))
    expected = jaxcov.posterior(_log_gamma, MODE, draws=5001)
    assert (count, n_evals) == (3, expected.n_evals)
    assert_allclose(cov, expected.cov, atol=1e-9)
