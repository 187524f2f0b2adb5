"""Resuming from a checkpoint."""

import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from jaxcov._evaluation import checkpoint
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import ROOT, finish, quietly, start_python

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)


def _closure():
    design, y = DATA
    return lambda b: np.sum(np.logaddexp(0, design @ b) - y * (design @ b))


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


@pytest.mark.slow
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
    assert (
        rest.calls <= whole.calls - limit + 3 * _CHECKS + limit // 100
    )  # and a sample of those reused


_SLOW_RUN = """
    import signal, sys, time, jaxcov
    from bench.models.logistic import logistic_data
    from bench.models.logistic import logistic_fit
    from bench.models.logistic import numpy_logistic
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit SIG_IGN
    data = logistic_data()
    def fun(x, *data):
        time.sleep(0.06)
        return numpy_logistic(x, *data)
    jaxcov.covariance(fun, logistic_fit(*data)[0], data, backend="python", checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_resuming_after_a_kill(tmp_path, how):
    path = tmp_path / "run"
    process = start_python(_SLOW_RUN, path)
    try:
        while process.poll() is None and (not path.exists() or path.stat().st_size < 52 * 46):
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


def _cut(x, limit, xp):
    return xp.where(abs(x) < limit, x * x / 2, np.inf)


@pytest.mark.parametrize(
    "problem",
    [
        lambda limit: (lambda x, c: _cut(x, c, np), 0.0, (limit,)),
        lambda limit: (lambda x: _cut(x, limit, jnp), 0.0),
        lambda limit: (lambda x: _cut(x, limit, np), 0.0),
        lambda limit: (lambda x: float(x * x / 2 + max(abs(x) - 2 - limit, 0) ** 4), 0.0),
    ],
    ids=["argument", "trace", "edge", "tail"],
)
@pytest.mark.parametrize("limits", [(1, 9), (9, 1)])
def test_a_function_that_differs_only_far_away_is_refused(tmp_path, problem, limits):
    options = {"draws": 512, "checkpoint": tmp_path / "run"}
    first = quietly(jaxcov.posterior, *problem(limits[0]), **options)
    assert_array_equal(quietly(jaxcov.posterior, *problem(limits[0]), **options).cov, first.cov)
    with pytest.raises(ValueError, match="is for another"):
        jaxcov.posterior(*problem(limits[1]), **options)


@pytest.mark.parametrize(
    "argument",
    [
        int,
        str,
        lambda k: {k, "a"},
        lambda k: pd.DataFrame({"items": [[0], [0, k]]}),
        lambda k: pd.DataFrame({k: [0.0]}),
        lambda k: np.ma.masked_equal([1, 2], k),
        lambda k: np.array(["a", k], dtype=object),
        lambda k: SimpleNamespace(order=k),
        lambda k: sparse.csr_array([[0, k]]),
        jax.random.key,
    ],
)
def test_every_argument_identifies_the_problem(tmp_path, argument):
    def run(k):
        options = {"backend": "python", "checkpoint": tmp_path / "run"}
        return jaxcov.covariance(lambda x, _: x * x, 0.0, (argument(k),), **options)

    assert_array_equal(run(1).cov, run(1).cov)
    with pytest.raises(ValueError, match="is for another"):
        run(2)


@pytest.mark.slow
def test_a_traced_function_resumes_in_another_process(tmp_path):
    source = """
    import sys, jax, jax.numpy as jnp, jaxcov
    def fun(x, names):
        return jax.lax.scan(lambda t, v: (t + jnp.logaddexp(v, -v), None), 0.0, x)[0]
    jaxcov.covariance(fun, [0, 0], ({"a", "b", "c"},), backend="jax", checkpoint=sys.argv[1])
    """
    sizes = set()
    for seed in "12":
        finish(start_python(source, tmp_path / "run", PYTHONHASHSEED=seed))
        sizes.add((tmp_path / "run").stat().st_size)
    assert len(sizes) == 1


@pytest.mark.parametrize("is_old", [False, True])
def test_every_fit_of_a_batch_identifies_the_problem(tmp_path, monkeypatch, is_old):
    sd, path = np.ones(40), tmp_path / "run"

    def run():
        return jaxcov.covariance_batch(
            lambda p, i: float(p / sd[i]) ** 2 / 2, np.zeros(40), (np.arange(40),), checkpoint=path
        )

    with monkeypatch.context() as patch:
        if is_old:  # as if the file had no record of its fits
            patch.setattr(checkpoint, "_FITS", bytes(16))
        first = run()
    assert_array_equal(run().stderr, first.stderr)
    sd[3] /= 2
    with pytest.raises(ValueError, match="is for another"):
        run()


def test_another_errordef_gives_new_errors(tmp_path):
    for errordef in (0.5, 1):
        result = jaxcov.fit(
            lambda x: float(x * x), 1.0, errordef=errordef, checkpoint=tmp_path / "f"
        )
        assert_allclose(result.stderr, errordef**0.5, rtol=1e-9)


@pytest.mark.parametrize("function", [jaxcov.covariance, jaxcov.fit])
def test_grad_is_recorded_and_another_grad_is_called_anew(tmp_path, function):
    (design, y), calls = DATA, []

    def run(factor, **options):
        def grad(b):
            calls.append(1)
            return factor * design.T @ (1 / (1 + np.exp(-design @ b)) - y)

        calls.clear()
        options |= {"grad": grad, "method": "gradient", "backend": "python"}
        return quietly(function, _closure(), POINT, **options)

    first, n_first = run(1, checkpoint=tmp_path / "run"), len(calls)
    assert_allclose(first.cov, np.linalg.inv(HESSIAN), 1e-6)
    assert_array_equal(run(1, checkpoint=tmp_path / "run").cov, first.cov)
    assert len(calls) <= 3 * _CHECKS < n_first / 2
    other = run(2, checkpoint=tmp_path / "run")
    assert_array_equal(other.hessian, run(2).hessian)
    assert other.method == "adaptive"  # since that gradient is seen to be wrong


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_that_differ_in_the_last_bit_resume(tmp_path, dtype):
    def run(towards):
        def fun(x):
            return np.nextafter(dtype(numpy_logistic(x, *DATA)), dtype(towards))

        return jaxcov.covariance(fun, POINT, backend="python", checkpoint=tmp_path / "run")

    assert_array_equal(run(0).cov, run(np.inf).cov)


def test_a_batch_that_comes_twice_is_replayed_twice(tmp_path):
    rng = np.random.default_rng(0)

    def noisy(x):
        return x @ x + 1e-6 * rng.normal()

    def run():
        problem = make_problem(noisy, np.zeros(2), (), {"checkpoint": tmp_path / "run"})
        with open_evaluator(problem) as evaluator:
            return [evaluator.at(np.eye(2).repeat(10, axis=0)) for _ in range(2)]

    first, size = run(), (tmp_path / "run").stat().st_size
    assert_array_equal(run(), first)
    assert (tmp_path / "run").stat().st_size == size
