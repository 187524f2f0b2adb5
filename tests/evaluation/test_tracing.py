"""JAX's traps, and the promises about compilation."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import io_callback
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._evaluation import engines
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import codes, compilations


def _closure(weights):
    return lambda x: jnp.sum(weights * jnp.cosh(x - weights))


def _around_jit(convert):
    def wrap(fun):
        jitted = jax.jit(fun)
        return lambda x: convert(jitted(x))

    return wrap


_TRACEABLE = [lambda f: f, jax.jit, _around_jit(lambda value: value)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "method"),
    [
        *((wrap, method) for wrap in _TRACEABLE for method in ("adaptive", "autodiff")),
        (_around_jit(float), "adaptive"),  # autodiff cannot pass through `float`
    ],
)
@pytest.mark.parametrize("jitted_first", [True, False])
def test_a_32_bit_user(wrap, jitted_first, method):
    weights = np.array([0.1, 0.7, 1.3])
    plain = _closure(weights)
    fun, own = wrap(plain), jax.jit(plain)
    if jitted_first:
        own(jnp.ones(3)), fun(jnp.ones(3))
    result = jaxcov.covariance(fun, weights, method=method)
    assert codes(result) <= {"caches_cleared"}
    assert_allclose(result.stderr, weights**-0.5, rtol=1e-9)
    assert not jax.config.jax_enable_x64
    for later in (own, jax.jit(lambda x: 2 * plain(x) / 2), jax.jit(jax.grad(plain))):
        assert later(jnp.ones(3)).dtype == jnp.float32


def test_arguments_that_the_user_has_jitted_over_keep_both_precisions():
    data = logistic_data()
    point, hessian = logistic_fit(*data)
    own = jax.jit(lambda x: logistic(x, *data))
    own(point)
    assert_allclose(jaxcov.fit(logistic, point, data).stderr, stderr_of(hessian), rtol=1e-9)
    assert jax.jit(lambda x: logistic(x, *data))(point).dtype == jnp.float32


def test_the_users_compiled_code_survives_an_ordinary_call():
    own = jax.jit(lambda x: x * 3)
    x = jnp.ones(2)
    own(x)
    result = jaxcov.covariance(_closure(np.array([0.3, 0.4])), [0.3, 0.4])
    with compilations() as events:
        own(x)
    assert not events and not result.diagnostics


def test_clearing_the_caches_is_noted():
    inner = jax.jit(_closure(np.array([0.3, 0.4])))
    result = jaxcov.covariance(lambda x: 2 * inner(x), [0.3, 0.4])
    assert result.ok and codes(result) == {"caches_cleared"}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_changed_closed_over_data(wrap):
    weights, factor = np.array([1.0, 4.0]), 1.0
    fun = wrap(lambda x: factor * jnp.sum(weights * x**2) / 2)
    assert_allclose(jaxcov.covariance(fun, [0, 0]).stderr, [1, 0.5])
    weights *= 4
    assert_allclose(jaxcov.covariance(fun, [0, 0]).stderr, [0.5, 0.25])
    weights = np.array([1.0, 100.0])
    assert_allclose(jaxcov.covariance(fun, [0, 0]).stderr, [1, 0.1])
    factor = 0.25
    assert_allclose(jaxcov.covariance(fun, [0, 0]).stderr, [2, 0.2])


def test_functions_that_differ_only_inside_an_inner_jit():
    for weights in (np.array([1.0, 4.0]), np.array([9.0, 16.0])):
        inner = jax.jit(_closure(weights))
        assert_allclose(jaxcov.covariance(lambda x, g=inner: g(x), weights).stderr, weights**-0.5)


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("amplitude", [1e-4, 1e-10])
def test_randomness_is_not_frozen(size, amplitude):
    rng = np.random.default_rng(0)
    result = jaxcov.covariance(
        lambda x: x**2 / 2 + jnp.sum(amplitude * (1 + 0 * x) * rng.normal(size=size)), 0.0
    )
    assert (result.backend, codes(result)) == ("python", {"noisy"})
    assert_allclose(result.stderr, 1, rtol=1e-4)


def test_a_function_that_hides_a_tracing_error():
    def fun(x):
        try:
            return np.cosh(x[0]) + np.cosh(2 * x[1])
        except Exception:
            return 1e10

    result = jaxcov.covariance(fun, [0, 0])
    assert result.backend == "python"
    assert_allclose(result.stderr, [1, 0.5], rtol=1e-9)


def test_jax_code_with_python_control_flow():
    def fun(x):
        x = x.at[0].multiply(2)
        return jnp.sum(jnp.cosh(x)) if x[0] < 100 else jnp.inf

    assert_allclose(jaxcov.covariance(fun, [0, 0]).stderr, [0.5, 1], rtol=1e-9)


def test_scan_with_a_float32_carry():
    start, y = jnp.zeros((), jnp.float32), jnp.linspace(-1, 1, 25, dtype=jnp.float32)
    result = jaxcov.covariance(
        lambda m: jax.lax.scan(lambda c, v: (c + (v - m) ** 2 / 2, None), start, y)[0], 0.0
    )
    assert (result.backend, codes(result)) == ("jax", {"low_precision"})
    assert abs(result.stderr[0] / 0.2 - 1) <= result.stderr_rel_error[0] < 1e-4


def test_float32_data_is_worked_on_in_float64():
    y = jnp.linspace(-1, 1, 25, dtype=jnp.float32)
    for result in (
        jaxcov.covariance(lambda m, y: jnp.sum((y - m) ** 2) / 2, 0.0, (y,)),
        jaxcov.covariance(lambda m: jnp.sum((y - m) ** 2) / 2, 0.0),
    ):
        assert not result.diagnostics
        assert_allclose(result.stderr, 0.2, rtol=1e-10)


_TIMES = jnp.linspace(1, 2, 8)


def _looped(p, y):
    return jax.lax.fori_loop(
        0, 8, lambda i, total: total + jnp.exp(p * jnp.log(2 * _TIMES[i])), jnp.zeros_like(p)
    )


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (lambda p, y: jnp.exp(-_TIMES * p), -_TIMES),
        (lambda p, y: jnp.exp(jnp.log(_TIMES) * p), np.log(_TIMES)),
        (lambda p, y: jnp.exp(jnp.where(_TIMES > 0, _TIMES, 1.0) * p) + gammaln(y + 1), _TIMES),
        (jax.jit(lambda p, y: jnp.exp(_TIMES * p) + y.astype(jnp.float32) / 3), _TIMES),
        (_looped, np.log(2 * _TIMES)),
    ],
)
def test_float32_arithmetic_on_the_data_alone_is_no_loss_of_precision(term, slope):
    def fun(p, y):
        return jnp.sum(term(p, y)) - p * np.sum(slope, dtype=float)

    counts = np.arange(24, dtype=np.int32).reshape(3, 8)
    single = jaxcov.covariance(fun, 0.0, (counts[0],))
    batch = jaxcov.covariance_batch(fun, np.zeros(3), (jnp.asarray(counts),))
    for result in (single, batch):
        assert (result.backend, np.all(result.ok)) == ("jax", True)
        assert_allclose(result.stderr, 1 / np.linalg.norm(slope), rtol=3e-7)
        assert result.stderr_rel_error.max() < 1e-9
    with open_evaluator(make_problem(fun, 0.0, (counts[0],), {})) as evaluator:
        assert not evaluator.engine.single_precision


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_parameter_that_is_narrowed_is_a_loss_of_precision(wrap):
    inner = wrap(lambda p: jnp.cosh(p.astype(jnp.float32)))
    with open_evaluator(make_problem(lambda p: inner(2 * p) + p, 0.0, (), {})) as evaluator:
        assert evaluator.engine.single_precision


def test_callback_after_heavy_work_stays_in_float64():
    def fun(x):
        x = x + 1e-300 * jnp.sum(jnp.sin(x * jnp.arange(3e5)))
        return jax.pure_callback(np.cosh, jax.ShapeDtypeStruct((), x.dtype), x)

    assert_allclose(jaxcov.covariance(fun, 0.0).stderr, 1, rtol=1e-9)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["pure", "io"])
def test_a_callback_gets_64_bits_while_other_threads_keep_32(kind):
    elsewhere = set()

    def host(z, k):
        thread = threading.Thread(target=lambda: elsewhere.add(jax.config.jax_enable_x64))
        thread.start()
        thread.join()
        assert k[0] == 2**40
        return jnp.cosh(z.imag) + 0j  # JAX's arithmetic is in float64 here too

    def fun(x):
        z = 1j * (x + 1e-300 * jnp.sum(jnp.sin(x * jnp.arange(3e5))))
        call = jax.pure_callback if kind == "pure" else io_callback
        return call(host, z, z, jnp.array([2**40])).real

    assert_allclose(jaxcov.covariance(fun, 0.0, backend="jax").stderr, 1, rtol=1e-9)
    assert elsewhere == {False}


def test_float32_products_keep_all_their_bits():
    matrix = np.eye(2, dtype=np.float32)
    inner = jax.jit(lambda x: jnp.dot(matrix, x.astype(jnp.float32)))
    with open_evaluator(make_problem(lambda x: inner(x).sum(), np.ones(2), (), {})) as evaluator:
        equations = evaluator.engine.program.equations
    (product,) = (eqn for eqn in equations if eqn.primitive.name == "dot_general")
    assert set(product.params["precision"]) == {jax.lax.Precision.HIGHEST}


@pytest.mark.parametrize("dtype", [np.int32, np.uint16, np.float32])
def test_large_counts_of_a_narrow_type_stay_compiled(dtype):
    """In float32 their gammaln is off by more than the rounding of the whole sum."""
    counts = np.random.default_rng(0).poisson(5e4, (3, 8)).astype(dtype)

    def fun(p, y):
        return jnp.sum(jnp.exp(p) - y * p + gammaln(y + 1))

    batch = jaxcov.covariance_batch(fun, np.log(counts.mean(axis=1, dtype=float)), (counts,))
    assert batch.backend == "jax" and batch.ok.all()
    assert_allclose(batch.stderr[:, 0], counts.sum(axis=1, dtype=float) ** -0.5, rtol=1e-7)


def test_a_failure_to_compile_never_lowers_the_precision(monkeypatch):
    status = "INTERNAL: no kernel"

    def fail(engine):
        assert engine.program.x64
        raise jax.errors.JaxRuntimeError(status)

    monkeypatch.setattr(engines.CompiledEngine, "compile", fail)
    result = jaxcov.covariance(lambda x: jnp.cosh(1.375 * x), 0.0)
    assert (result.backend, codes(result)) == ("python", {"uncompiled"})
    assert status in result.diagnostics[0].message
    assert_allclose(result.stderr, 1 / 1.375, rtol=1e-9)


def test_domain_error_in_a_callback():
    import math

    def fun(x):
        return x - jax.pure_callback(
            lambda v: np.float64(math.log(v)), jax.ShapeDtypeStruct((), x.dtype), x
        )

    assert_allclose(jaxcov.covariance(fun, 1.0).stderr, 1, rtol=1e-8)


def test_arguments_that_must_stay_concrete():
    frame = pd.DataFrame({"y": [1.0, -1.0, 2.0, -2.0, 50.0]})

    def fun(m, frame, keep, rows, label):
        return jnp.sum((frame[label].to_numpy()[keep].reshape(rows, -1) - m) ** 2) / 2

    result = jaxcov.covariance(fun, 0.0, (frame, frame.y.to_numpy() < 10, 2, "y"))
    assert result.backend == "jax"
    assert_allclose(result.stderr, 0.5)


def test_masked_data_keeps_its_mask():
    y = np.ma.array([1.0, -1.0, 2.0, -2.0, 50.0], mask=[0, 0, 0, 0, 1])
    assert_allclose(jaxcov.covariance(lambda m, y: ((y - m) ** 2).sum() / 2, 0.0, (y,)).stderr, 0.5)


def test_random_key_among_the_arguments():
    def fun(m, key):
        return jnp.sum((m + 0 * jax.random.normal(key, (4,))) ** 2) / 2

    assert_allclose(jaxcov.covariance(fun, 0.0, (jax.random.key(0),)).stderr, 0.5)


def test_debug_nans_does_not_stop_the_search_for_steps():
    with jax.debug_nans(True):
        assert_allclose(jaxcov.covariance(lambda x: x - jnp.log(x), 1.0).stderr, 1, rtol=1e-8)


@pytest.mark.parametrize("function", [jaxcov.covariance, jaxcov.fit, jaxcov.posterior])
def test_a_repeat_call_compiles_nothing(function):
    def fun(beta, design, y, weight):
        ridge = jax.lax.scan(lambda total, b: (total + b * b, None), 0.0, beta)[0]
        return weight * logistic(beta, design, y) + 1e-9 * ridge

    first, second = logistic_data(1), logistic_data(2)
    function(fun, logistic_fit(*first)[0], (*first, 1.0))
    point, hessian = logistic_fit(*second)
    with compilations() as events:
        result = function(fun, point, (*second, 4.0))
    assert not events
    assert_allclose(result.stderr, stderr_of(hessian) / 2, rtol=0.02)


def test_one_compilation_serves_every_batch():
    jaxcov.covariance(lambda x: x @ x, [0.0])  # probes the compiler's options
    design = np.vander(np.linspace(1, 3, 41), 6)
    with compilations() as events:
        jaxcov.posterior(lambda x, a: ((a @ x) ** 2).sum(), np.zeros(6), (design,), draws=1000)
    assert len(events) == 1


def test_the_batch_that_jaxlib_0_10_2_miscompiles():
    matrix = np.arange(9.0).reshape(3, 3)
    points = np.random.default_rng(0).normal(size=(40_000, 3))
    with open_evaluator(
        make_problem(lambda x: jnp.sum((matrix @ x) ** 2), points[0], (), {})
    ) as evaluator:
        assert_allclose(evaluator.at(points), np.sum((points @ matrix.T) ** 2, axis=1), rtol=1e-12)


def test_a_kernel_with_a_wrong_lane_is_not_used(monkeypatch):
    real = engines._evaluate_points

    def faulty(program, loops, rows, *rest):
        values = real(program, loops, rows, *rest)
        return values if len(values) == loops else values.at[5].multiply(1.001)

    monkeypatch.setattr(engines, "_evaluate_points", faulty)
    result = jaxcov.covariance(lambda x: jnp.sum(jnp.cosh(1.25 * x)), np.zeros(3))
    assert (result.backend, result.diagnostics) == ("jax", ())
    assert_allclose(result.stderr, 0.8, rtol=1e-9)
