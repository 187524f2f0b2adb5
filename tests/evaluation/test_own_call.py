"""Every route computes what the user's own call does."""

import enum
import math

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._derivatives.autodiff import compile_derivative
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import codes, compilations


class Link(enum.IntEnum):
    WIDE = 1
    NARROW = 2


def test_complex_data():
    z = np.array([3 + 4j], np.complex64)
    result = jaxcov.covariance(lambda b, z: jnp.sum(abs(b * z) ** 2) / 2, 0.0, (z,))
    assert (result.backend, result.diagnostics) == ("jax", ())
    assert_allclose(result.stderr, 0.2)


def test_narrow_integers_are_divided_as_in_numpy():
    k = np.array([1, 2], np.int32)
    result = jaxcov.covariance(lambda b, k: jnp.sum((k / 3 * b) ** 2) / 2, 0.0, (k,), backend="jax")
    assert_allclose(result.stderr, 3 / 5**0.5, rtol=1e-12)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_an_index_out_of_range(backend):
    def fun(p, g):
        return jnp.sum(p[g] ** 2) + jnp.sum(p**2)

    good, bad = np.arange(3), np.arange(1, 4)
    jaxcov.covariance(fun, np.zeros(3), (good,), backend=backend)
    with pytest.raises(IndexError):
        jaxcov.covariance(fun, np.zeros(3), (bad,), backend=backend)
    with pytest.raises(IndexError):
        jaxcov.covariance_batch(fun, np.zeros((3, 3)), (np.stack([good, bad, good]),))


@pytest.mark.parametrize("index", [lambda g: g.astype(int), lambda g: g[0].astype(int) + 2])
def test_an_index_out_of_range_that_only_one_fit_computes(index):
    groups = np.tile(np.arange(3.0), (300, 1))
    groups[270] += 1
    with pytest.raises(IndexError):
        jaxcov.covariance_batch(
            lambda p, g: jnp.sum(p[index(g)] ** 2) + p @ p, np.zeros((300, 3)), (groups,)
        )


def test_a_function_is_checked_once_in_a_call():
    calls = []

    def fun(x):
        calls.append(isinstance(x, jax.core.Tracer))
        return jnp.sum(jnp.cosh(x))

    problem = make_problem(fun, np.zeros(2), (), {})
    with open_evaluator(problem) as first:
        calls.clear()
        with open_evaluator(problem, first.budget):
            assert all(calls)


@pytest.mark.parametrize("point", [0.0, 1e-12])
@pytest.mark.parametrize(
    ("test", "argument"),
    [
        (lambda link: link is Link.NARROW, Link.NARROW),
        (lambda s: isinstance(s, float), 1.0),
        (lambda y: isinstance(y, np.ndarray), np.ones(2)),
    ],
)
def test_a_branch_on_an_argument(test, argument, point):
    result = jaxcov.covariance(
        lambda b, a: jnp.square(b * (10 if test(a) else 1)) / 2, point, (argument,)
    )
    assert result.backend == "jax"
    assert_allclose(result.stderr, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("looped", [False, True])
def test_a_verdict_does_not_pass_to_a_function_that_traces_alike(looped):
    def square(b):
        if looped:
            return jax.lax.scan(lambda total, _: (total + b * b, None), 0.0, length=1)[0]
        return jnp.square(b)

    def honest(b):
        return square(b) * 0.5

    def shifty(b):
        return square(b) * (0.5 if isinstance(b, jax.Array) else 50.0)

    assert jaxcov.covariance(honest, 0.0).backend == "jax"
    assert codes(jaxcov.covariance(shifty, 0.0)) - {"caches_cleared"} == {"uncompiled"}
    with pytest.raises(ValueError, match="differ from those of direct calls"):
        jaxcov.covariance(shifty, 0.0, backend="jax")


def test_code_that_works_on_jax_arrays_alone_is_compiled():
    def fun(m, y):
        return jax.lax.fori_loop(0, 4, lambda i, total: total + (y[i] - m) ** 2 / 2, 0.0)

    result = jaxcov.covariance(fun, 0.0, (np.array([1.0, -1, 2, -2]),))
    assert result.backend == "jax"
    assert_allclose(result.stderr, 0.5)


def _simulated(b, key):
    return jnp.sum((b * jax.random.normal(key, (3,))) ** 2) / 2


@pytest.mark.parametrize("backend", ["auto", "python"])
@pytest.mark.parametrize("x64", [False, True])
def test_draws_from_a_fixed_key_are_the_users_own(backend, x64):
    with jax.enable_x64(x64):
        key = jax.random.key(1)
        expected = 1 / np.linalg.norm(jax.random.normal(key, (3,)))
        result = jaxcov.covariance(_simulated, 0.0, (key,), backend=backend)
    assert result.backend == backend.replace("auto", "jax")
    assert codes(result) - {"caches_cleared"} == (set() if x64 else {"low_precision"})
    assert_allclose(result.stderr, expected, rtol=1e-5)


def test_a_batch_of_typed_keys_is_compiled():
    keys = jax.random.split(jax.random.key(1), 3)
    batch = jaxcov.covariance_batch(_simulated, np.zeros(3), (keys,))
    assert batch.backend == "jax"
    expected = [1 / np.linalg.norm(jax.random.normal(key, (3,))) for key in keys]
    assert_allclose(batch.stderr[:, 0], expected, rtol=1e-5)


def _calling_back(error):
    def log(v):
        if abs(v - 1) > 0.05:
            raise error("ValueError: this text must not decide")
        return np.asarray(math.log(v), v.dtype)

    return jax.jit(lambda x: x - jax.pure_callback(log, jax.ShapeDtypeStruct((), x.dtype), x))


@pytest.mark.parametrize("backend", ["jax", "python"])
def test_only_a_domain_error_in_a_callback_is_an_edge(backend):
    with pytest.raises(Exception, match="KeyError"):
        jaxcov.covariance(_calling_back(KeyError), 1.0, backend=backend)
    result = jaxcov.covariance(_calling_back(np.linalg.LinAlgError), 1.0, backend=backend)
    assert result.backend == backend
    assert_allclose(result.stderr, 1, rtol=1e-7)


def test_a_full_device_is_not_an_edge():
    def fun(x):
        if x:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")
        return 0.0

    with pytest.raises(ValueError, match="RESOURCE_EXHAUSTED"):
        jaxcov.covariance(fun, 0.0)


def _decay(rate):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_slope), diffrax.Heun(), 0.0, 1.0, 0.01, 1.0, rate,
        stepsize_controller=diffrax.PIDController(1e-5, 1e-9), max_steps=512,
    )  # fmt: skip
    return solution.ys[0]


def _slope(t, y, rate):
    return -rate * y


def _root(square):
    return optimistix.root_find(_excess, optimistix.Newton(1e-12, 1e-12), 1.0, square).value


def _excess(y, square):
    return y * y - square


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "exact", "failing"), [(_decay, lambda x: np.exp(-x), 1e5), (_root, np.sqrt, -2.0)]
)
def test_a_solve_is_batched_and_fails_for_its_own_point_alone(solve, exact, failing):
    x = np.array([0.5, failing, 1.0, 1.5])
    expected = np.where(x == failing, np.nan, exact(abs(x)))
    with jax.enable_x64(True):
        for backend in ("jax", "python"):
            with open_evaluator(make_problem(solve, 1.0, (), {"backend": backend})) as evaluator:
                assert_allclose(evaluator.at(x[:, None]), expected, rtol=1e-4)
                assert backend == "python" or evaluator.engine.blocks.lanes > 1
        with compilations() as events:
            jaxcov.hessian(solve, 0.75, backend="jax", method="quick")
        assert not events
        with pytest.raises(RuntimeError, match=r"maximum number of|non-finite|diverged"):
            jaxcov.covariance(solve, failing)


def test_a_check_hidden_in_a_primitive_is_an_edge():
    def fun(x):
        return lineax.linear_solve(lineax.MatrixLinearOperator(x * jnp.eye(2)), jnp.ones(2)).value[
            0
        ]

    with jax.enable_x64(True), open_evaluator(make_problem(fun, 1.0, (), {"backend": "jax"})) as f:
        assert_allclose(f.at(np.array([[1.0], [0], [2]])), [1, np.nan, 0.5])


def test_inside_a_transform():
    def errors(y):
        return jaxcov.covariance(lambda m: jnp.sum((y - m) ** 2), 0.0).stderr

    for traced in (
        jax.jit(errors),
        jax.vmap(errors),
        jax.jit(lambda p: jaxcov.covariance(lambda x: x @ x, p).stderr),
        jax.jit(lambda y: jaxcov.covariance(lambda m, y: m * m, 0.0, (y,)).stderr),
    ):
        with pytest.raises(TypeError, match="covariance_batch"):
            traced(jnp.zeros(2))
    assert_allclose(jax.jit(lambda: errors(np.zeros(2)))(), 0.5)


def test_fit_uses_each_functions_own_derivative_rule():
    def with_slope(factor):
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvps(lambda t, _, x: factor * x * t)
        return make_problem(square, 1.0, (), {})

    for factor in (2.0, 3.0):
        with open_evaluator(with_slope(factor)) as evaluator:
            assert_allclose(compile_derivative(evaluator, allow_forward=False)(np.ones(1)), factor)


_LEAVES = {
    "float": lambda v: float(v[0]),
    "int": lambda v: int(v[0]),
    "bool": lambda v: True,
    "enum": lambda v: Link.NARROW,
    "scalar": lambda v: np.float32(v[0]),
    "list": lambda v: v.tolist(),
    "masked": lambda v: np.ma.array(v, mask=[0, 1, 0]),
    "jax": lambda v: jnp.asarray(v, jnp.float32),
    "complex": lambda v: (v + 1j * v[::-1]).astype(np.complex64),
    **{name: lambda v, name=name: v.astype(name) for name in ("f8", "f4", "f2", "i8", "u1", "?")},
}
_BRANCHES = {
    "none": lambda leaf: False,
    "float": lambda leaf: isinstance(leaf, float),
    "int": lambda leaf: type(leaf) is int,
    "numpy": lambda leaf: isinstance(leaf, np.ndarray),
    "enum": lambda leaf: leaf is Link.NARROW,
}
_trees = st.recursive(
    st.builds(
        lambda kind, values: _LEAVES[kind](np.array(values, float)),
        st.sampled_from(sorted(_LEAVES)),
        st.lists(st.integers(1, 9), min_size=3, max_size=3),
    ),
    lambda inner: (
        st.tuples(inner, inner) | st.dictionaries(st.sampled_from("zyxa"), inner, min_size=2)
    ),
    max_leaves=5,
)


def _in_written_order(tree):
    if isinstance(tree, tuple | dict):
        children = tree.values() if isinstance(tree, dict) else tree
        return [leaf for child in children for leaf in _in_written_order(child)]
    return [tree]


@pytest.mark.slow
@settings(max_examples=15)
@given(_trees, st.sampled_from(sorted(_BRANCHES)), st.permutations("abc"))
def test_every_backend_gives_the_values_of_direct_calls(data, branch, keys):
    def fun(p, data):
        total = 0.0
        for place, leaf in enumerate(_in_written_order(data), 1):
            size = np.sum(leaf) if isinstance(leaf, list | np.ma.MaskedArray) else jnp.sum(leaf)
            weight = abs(size * np.float64(1)) * (7 if _BRANCHES[branch](leaf) else 1)
            total += place * weight * sum(i * v**2 for i, v in enumerate(p.values(), 1))
        return total

    points = np.random.default_rng(0).normal(size=(4, 3))
    with jax.enable_x64(True):
        expected = [fun({k: x["abc".index(k)] for k in keys}, data) for x in points]
    for backend in ("auto", "jax", "python", "vectorized"):
        problem = make_problem(fun, dict.fromkeys(keys, 0.0), (data,), {"backend": backend})
        with open_evaluator(problem) as evaluator:
            assert_allclose(evaluator.at(points), expected, rtol=1e-6)
