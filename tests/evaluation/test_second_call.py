"""No cache answers for a function whose closure, settings or data have changed.

JAX is in its default 32-bit mode.
"""

import gc
import threading
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Jaxpr
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import compilations, quietly


def _scan_of(square):
    def body(total, x):
        return total + square(x), None

    return lambda x: jax.lax.scan(body, 0 * x, jnp.array([x]))[0]


def _through(wrap, outer):
    def make(square):
        inner = wrap(square)
        return lambda x: outer(inner, x)

    return make


_CACHED = {
    "jit": jax.jit,
    "partial": lambda square: partial(jax.jit(square)),
    "inner jit": _through(jax.jit, lambda inner, x: 1 * inner(x)),
    "inline jit": _through(partial(jax.jit, inline=True), lambda inner, x: inner(x)),
    "checkpoint": _through(jax.checkpoint, lambda inner, x: inner(x)),
    "scan": _scan_of,
    "float": _through(jax.jit, lambda inner, x: float(inner(x))),
    "branch": _through(jax.jit, lambda inner, x: inner(x) if x < 1e9 else np.inf),
}


@pytest.mark.parametrize("form", _CACHED)
def test_a_setting_that_changes_behind_a_cached_trace(form):
    settings = {}
    fun = _CACHED[form](lambda x: (x / settings["sd"]) ** 2 / 2)
    for settings["sd"] in (1.0, 3.0):
        result = jaxcov.covariance(fun, 0.0)
        assert_allclose(result.stderr, settings["sd"], rtol=1e-9)
        assert result.backend == ("python" if form in ("float", "branch") else "jax")
    assert_allclose(fun(3.0), 0.5, rtol=1e-6)  # nor has the user's own call been made stale


@pytest.mark.parametrize("hinge", [lambda z: jnp.maximum(z, 0), lambda z: jnp.where(z > 0, z, 0)])
def test_a_straight_function_that_comes_to_use_an_inline_jit(hinge):
    """Its trace is the same at first, and the setting then changes only far from any probe."""
    settings = {"edge": 9.0}

    def plain(x):
        return x**2 / 2 + hinge(x - settings["edge"])

    def fun(x):
        return settings["inner"](x)

    inline = jax.jit(plain, inline=True)
    for settings["inner"], settings["edge"] in zip(
        [plain, inline, inline, inline], [9.0] * 3 + [5.0]
    ):
        with open_evaluator(make_problem(fun, 0.0, (), {"backend": "jax"})) as evaluator:
            assert_allclose(evaluator.at(np.array([[10.0]])), 60 - settings["edge"])


def test_an_array_that_changes_behind_an_inline_jit():
    settings = {}
    inline = jax.jit(lambda x: jnp.sum(jnp.where(x < 9, x - settings["y"], 0) ** 2), inline=True)

    def fun(x):
        return inline(x)

    for shift in range(4):
        settings["y"] = np.arange(3.0) + shift
        with open_evaluator(make_problem(fun, 0.0, (), {"backend": "jax"})) as evaluator:
            assert_allclose(evaluator.value, np.sum(settings["y"] ** 2))


def test_a_numpy_function_is_tried_again_in_every_call():
    settings, calls = {}, []

    def fun(m, y):
        calls.append(1)
        return settings["xp"].sum(settings["xp"].cosh(y - m))

    counts = []
    for settings["xp"], backend in [(np, "python"), (np, "python"), (jnp, "jax")]:
        calls.clear()
        result = jaxcov.covariance(fun, 0.0, (np.array([-0.5, 0.5]),))
        assert result.backend == backend
        assert_allclose(result.stderr, (2 * np.cosh(0.5)) ** -0.5, rtol=1e-9)
        counts += [result.n_evals, len(calls)]
    assert len(set(counts[:4])) == 1


@pytest.mark.parametrize("form", ["args", "partial", "closure"])
def test_repeat_calls_leave_no_more_traces_in_jaxs_caches(form):
    def fun(m, y):
        return jnp.sum(jnp.logaddexp(y - m, m - y))

    def count_traces(calls):
        for shift in range(calls):
            y = np.arange(3.0) - shift + calls / 7 + len(form)
            own = {"args": fun, "partial": partial(fun, y=y), "closure": lambda m, y=y: fun(m, y)}
            jaxcov.hessian(own[form], 0.0, (y,) if form == "args" else (), method="quick")
        gc.collect()
        return sum(type(each) is Jaxpr for each in gc.get_objects())

    assert count_traces(2) >= count_traces(3)


def test_a_straight_function_that_comes_to_have_a_loop_keeps_it():
    settings = {"steps": 0}

    def fun(x):
        if not settings["steps"]:
            return x**2 / 2
        return jax.lax.scan(lambda total, _: (total + x**2 / 2, None), 0.0, length=4)[0]

    for settings["steps"] in (0, 0, 4):
        with open_evaluator(make_problem(fun, 0.0, (), {"backend": "jax"})) as evaluator:
            assert evaluator.engine.program.uses("scan") == bool(settings["steps"])
            assert_allclose(evaluator.at(np.ones((1, 1))), max(settings["steps"], 1) / 2)


@pytest.mark.parametrize("form", ["jit", "partial"])
def test_a_function_that_is_jitted_as_a_whole_is_taken_as_written_in_64_bit_mode(form):
    settings = {}
    fun = _CACHED[form](lambda x: (x / settings["sd"]) ** 2 / 2)
    with jax.enable_x64(True):
        for settings["sd"] in (1.0, 3.0):
            assert_allclose(jaxcov.covariance(fun, 0.0).stderr, settings["sd"], rtol=1e-9)


def test_a_jitted_function_keeps_its_static_arguments():
    @partial(jax.jit, static_argnums=(2, 3))
    def fun(m, y, rows, link):
        return jnp.sum((y.reshape(rows, -1) - m) ** 2) * (0.5 if link == "identity" else 50)

    y = np.array([1.0, -1, 2, -2])
    jaxcov.covariance(fun, 0.0, (y, 2, "identity"))
    with compilations() as events:
        result = jaxcov.covariance(fun, 0.0, (2 * y, 2, "identity"))
    assert (result.backend, events) == ("jax", [])
    assert_allclose(result.stderr, 0.5, rtol=1e-9)


def _weekly(p, day):
    level = p[(day // 7).astype(int)]
    return jax.lax.scan(lambda total, v: (total + (v - p[0] / 2) ** 2, None), 0.0, level)[0]


def test_an_index_out_of_range_before_a_loop():
    days = np.arange(14.0)
    first = jaxcov.covariance(_weekly, np.zeros(2), (days,))
    with compilations() as events:
        again = jaxcov.hessian(_weekly, np.ones(2), (days[::-1].copy(),))
    assert (first.backend, again.backend, events) == ("jax", "jax", [])
    assert_allclose(again.hessian, [[7, -7], [-7, 14]], rtol=1e-9)
    with pytest.raises(IndexError):
        jaxcov.covariance(_weekly, np.zeros(2), (days + 7,))


def test_the_setting_for_random_numbers_changes():
    def fun(b, key):
        return jnp.sum((b * jax.random.normal(key, (3,), jnp.float32)) ** 2) / 2

    key = jax.random.key(1)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            result = quietly(jaxcov.covariance, fun, 0.0, (key,), backend="jax")
            expected = 1 / np.linalg.norm(jax.random.normal(key, (3,), jnp.float32))
        assert_allclose(result.stderr, expected, rtol=1e-5)


@pytest.mark.parametrize("backend", ["jax", "python"])
def test_integers_that_another_jit_closes_over(backend):
    counts = np.array([1, 3])
    fun = jax.jit(lambda x, counts: jnp.sum(counts * x**2) / 2)
    other = jax.jit(lambda x: counts * x)
    other(1.0)
    assert_allclose(jaxcov.covariance(fun, 0.0, (counts,), backend=backend).stderr, 0.5, rtol=1e-9)
    assert_allclose(other(2.0), [2, 6])


@pytest.mark.parametrize("backend", ["jax", "python"])
def test_under_a_guard_on_transfers(backend):
    y = jnp.array([1.0, -1, 2, -2])

    def fun(m, y):
        return jnp.sum((y - m) ** 2) / 2

    with jax.transfer_guard("disallow"):
        result = jaxcov.covariance(fun, 0.0, (y,), backend=backend)
    assert result.backend == backend
    assert_allclose(result.stderr, 0.5, rtol=1e-7)


def test_a_jitted_function_under_float_is_compiled_once():
    inner, y = jax.jit(lambda m, y: jnp.sum(jnp.cosh(y - m))), np.array([-0.5, 0.5])
    jaxcov.covariance(lambda m, y: float(inner(m, y)), 0.0, (y,))
    with compilations() as events:
        result = jaxcov.covariance(lambda m, y: float(inner(m, y)), 0.0, (2 * y,))
    assert (result.backend, events) == ("python", [])
    assert_allclose(result.stderr, (2 * np.cosh(1)) ** -0.5, rtol=1e-9)


@pytest.mark.parametrize("backend", ["auto", "python"])
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_the_direct_call_gets_the_kind_of_array_that_the_user_gave(array, backend):
    def fun(x):
        return jnp.sum(x**2) * (0.5 if isinstance(x, jax.Array) else 50)

    result = jaxcov.covariance(fun, array(np.zeros(1)), backend=backend)
    assert_allclose(result.stderr, 1 if array is jnp.asarray else 0.1, rtol=1e-9)


def _writing(x):
    x[0] *= 2
    return x @ x / 2


def _masked(x):
    return np.sum((x * np.ma.array([[2, 1], [9, 9]], mask=[[0, 0], [1, 1]])) ** 2) / 2


@pytest.mark.parametrize("backend", ["auto", "python"])
@pytest.mark.parametrize("fun", [_writing, _masked])
def test_a_function_that_needs_numpy_may_start_from_a_jax_array(fun, backend):
    result = jaxcov.covariance(fun, jnp.zeros(2), backend=backend)
    assert_allclose(result.stderr, [0.5, 1], rtol=1e-9)


def test_a_function_that_converts_its_input_is_given_numpy():
    kinds = []

    def fun(x):
        kinds.append(type(x))
        return np.cosh(x).sum()

    jaxcov.covariance(fun, jnp.zeros(2))
    assert set(kinds[1:]) == {np.ndarray}  # after the attempt to trace it


def test_the_warning_filters_are_never_touched():
    seen, before = set(), list(warnings.filters)

    def fun(x):
        seen.add((id(warnings.filters), warnings.filters == before))
        return np.log(np.cosh(x)).sum()

    expected = {(id(warnings.filters), True)}
    threads = [threading.Thread(target=jaxcov.covariance, args=(fun, [0, 0])) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert seen == expected
    assert warnings.filters == before
