"""The covariance as a pure JAX function."""

import re
from functools import partial

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from bench.models import batch_families
from bench.models.reference import newton, stderr_of
from jaxcov._plain.function import fence_products
from tests.helpers import assert_within_bound, compilations


def as_numpy(found, which=...):
    return jax.tree.map(lambda field: np.asarray(field)[which], found)


@pytest.fixture(scope="module")
def random_results():
    """So many matrices of this size would deadlock two threads, if they went to LAPACK."""
    data, kinds, truth = batch_families.random_problems(range(2500), size=8)
    example = jax.tree.map(lambda leaf: leaf[0], data)
    with jax.enable_x64(True):
        f = jaxcov.covariance_fn(batch_families.nll, example.point, (example,))
        return as_numpy(jax.jit(jax.vmap(f))(data.point, data)), data, kinds, truth


def test_plain_problems_are_certified_whatever_their_scales(random_results):
    found, data, kinds, truth = random_results
    plain = kinds == "plain"
    assert found.ok[plain].mean() > 0.99
    plain &= found.ok
    assert_within_bound(as_numpy(found, plain), truth[plain])
    assert np.quantile(found.stderr_rel_error[plain], 0.9) < 1e-7
    hessian = data.design[plain].mT @ data.design[plain]
    scale = np.sqrt(np.einsum("bii,bjj->bij", hessian, hessian))
    assert_allclose(found.hessian[plain] / scale, hessian / scale, atol=1e-6)
    assert_allclose(np.einsum("bii->bi", found.cov[plain]), found.stderr[plain] ** 2, rtol=1e-14)


@pytest.mark.parametrize("kind", batch_families.FATAL)
def test_a_problem_with_no_covariance_is_never_ok(random_results, kind):
    found, _, kinds, _ = random_results
    assert np.sum(kinds == kind) > 20 and not found.ok[kinds == kind].any()


def test_a_hard_problem_that_is_ok_is_right(random_results):
    found, _, kinds, truth = random_results
    certified = np.isin(kinds, batch_families.HARMLESS) & found.ok
    assert {"noise", "ill-conditioned", "large offset"} <= set(kinds[certified])
    assert_within_bound(as_numpy(found, certified), truth[certified], reference_error=1e-9)


def _weighted_league(params, games, weights):
    each = jax.vmap(lambda game: basketball.nll(params, jax.tree.map(jnp.atleast_1d, game)))
    return jnp.sum(weights * each(games))


@pytest.mark.slow
def test_terms_are_used_and_another_pattern_is_not_ok():
    games = basketball.simulate(0, teams=44, games=400)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    # The same games in another order have the same minimum, but not the example's pattern.
    swapped = jax.tree.map(lambda column: column[np.r_[1, 0, 2:400]], games)
    both = jax.tree.map(lambda *columns: np.stack(columns), games, swapped)
    example = basketball.flat_start(games), (games, np.arange(400.0) % 3)
    mesh, split = Mesh(jax.devices()[:1], ("fits",)), PartitionSpec("fits")
    with jax.enable_x64(True):
        f = jaxcov.covariance_fn(_weighted_league, *example)
        each = jax.vmap(lambda own: f(point, own, np.ones(400)))
        found = as_numpy(
            jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split))(both)
        )
        with pytest.raises(ValueError, match="terms with the example's args"):
            f(point, jax.tree.map(lambda column: column[1:], games), np.ones(399))
    assert found.ok.tolist() == [True, False] and found.stderr_rel_error[0].max() < 1e-9
    assert_within_bound(as_numpy(found, 0), stderr_of(hessian))


def _root(a):
    """By Heron's iteration, in a loop that reverse mode cannot differentiate."""
    return jax.lax.while_loop(
        lambda x: jnp.abs(x * x - a) > 3e-7 * a, lambda x: (x + a / x) / 2, a + 1
    )


@pytest.mark.slow
def test_single_precision_under_scan_with_every_option():
    def deviance(p, y):
        return ((y - p["mean"] - p["shift"]) / _root(p["var"])) ** 2 + jnp.log(p["var"])

    y = np.random.default_rng(0).normal(3, 2, (6, 200)).astype(np.float32)
    shift = np.arange(6, dtype=np.float32)
    params = {"mean": y.mean(1) - shift, "shift": shift, "var": y.var(1)}
    y[5] = (y[5] - y[5].mean()) / y[5].std() / 2 + y[5].mean()
    params["var"][5] = 0.25  # a minimum, but on the bound
    options = {"bounds": {"var": (0.25, None)}, "fixed": "shift", "errordef": 1, "terms": True}
    with jax.enable_x64(False):
        example = {"mean": 0.0, "shift": 0.0, "var": 1.0}
        f = jaxcov.covariance_fn(deviance, example, (y[0],), **options)
        found = as_numpy(jax.lax.scan(lambda _, each: (None, f(*each)), None, (params, y))[1])
    assert found.cov.dtype == np.float32 and found.ok.tolist() == [True] * 5 + [False]
    found, variance = as_numpy(found, slice(5)), params["var"][:5].astype(float)
    truth = np.column_stack([np.sqrt(variance / 200), np.zeros(5), variance / 10])
    assert_within_bound(found, truth)
    assert_array_equal(found.cov[:, 1], 0)
    assert 1e-6 < found.stderr_rel_error.max() < 3e-3
    assert_allclose(found.hessian[:, 0, 0], 400 / variance, rtol=1e-3)


def _coupled(x, design, kink):
    return jnp.sum(jnp.cosh(design @ x)) + kink * jnp.abs(x[0] * x[2])


@pytest.mark.parametrize("options", [{"method": "standard"}, {"rtol": 1e-5}], ids=str)
@pytest.mark.slow
def test_two_step_sizes(options):
    designs = np.random.default_rng(1).normal(size=(40, 6, 3)) * [1e-3, 1, 1e3]
    kinks = np.where(np.arange(40) < 38, 0, 0.1)  # neither axis alone shows that kink
    with jax.enable_x64(True):
        f = jaxcov.covariance_fn(_coupled, np.zeros(3), (designs[0], 0.0), **options)
        found = [f(np.zeros(3), designs[0], 0.0)]
        with compilations() as events:
            found += [f(np.zeros(3), *each) for each in zip(designs[1:], kinks[1:].tolist())]
    found = jax.tree.map(lambda *fields: np.stack(fields), *found)
    assert not events
    assert_array_equal(found.ok, kinks == 0)
    truth = np.sqrt(np.einsum("bii->bi", np.linalg.inv(designs.mT @ designs)))
    assert_within_bound(as_numpy(found, slice(38)), truth[:38])
    assert found.stderr_rel_error[:38].max() < 1e-5


def test_it_lowers_for_cuda_with_no_callback():
    inputs = jnp.zeros((8, 3)), jnp.ones((8, 6, 3)), jnp.zeros(8)
    f = jaxcov.covariance_fn(_coupled, np.zeros(3), (np.ones((6, 3)), 0.0))
    exported = jax.export.export(jax.jit(jax.vmap(f)), platforms=["cuda"])(*inputs)
    assert exported.out_avals[0].shape == (8, 3, 3)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_the_batch_that_jaxlib_0_10_2_miscompiles_under_a_plain_jit():
    matrix = np.arange(9.0).reshape(3, 3)
    points = np.random.default_rng(0).normal(size=(40_000, 3))

    def looped(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.sum((matrix @ x) ** 2), 0.0)

    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(fence_products(looped)))(points)
    assert_allclose(values, 2 * np.sum((points @ matrix.T) ** 2, axis=1), rtol=1e-12)


def _line(p, t, y):
    return jnp.sum((y - p[0] - p[1] * (t - t[0])) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.7e9, 2**40], ids=["float", "int"])
def test_data_that_32_bits_cannot_hold(start):
    since = np.arange(0, 300, 3)
    t, y, p = start + since, 1 + since / 50, np.array([1, 0.02])
    design = np.column_stack([np.ones(100), since])
    f = jaxcov.covariance_fn(_line, p, (t, y))
    found = as_numpy(f(p, t, y))
    assert found.ok
    assert_within_bound(found, stderr_of(design.T @ design))
    with compilations() as events:
        assert f(p, t + 7, y).ok
    assert not events
    if isinstance(start, float):  # integers wrap alike, so that their differences are right
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jax.jit(f)(p, t, y)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxcov.covariance_fn(
            lambda p, t: jnp.sum((p[0] * (t - p[1])) ** 2), [1, start], (t,), fixed=[1]
        )


@pytest.mark.slow
def test_new_numbers_in_32_bit_mode_compile_nothing():
    f = jaxcov.covariance_fn(lambda p, sd: jnp.square(p) / (2 * sd**2), 0.0, (1.0,))
    f(0.0, 1.0)
    with compilations() as events:
        assert_allclose(f(0.0, 0.3).stderr, 0.3, rtol=1e-4)
    assert not events


@pytest.mark.slow
def test_callbacks_that_print_alike():
    def weighted(weights, x):
        return np.float32(weights.sum()) * np.asarray(x) ** 2 / 2

    for middle in (1.0, 2001.0):
        weights = np.ones(2000)
        weights[1000] = middle
        host = partial(weighted, weights)
        f = jaxcov.covariance_fn(
            lambda x, host=host: jax.pure_callback(host, x, x, vmap_method="expand_dims"), 0.0
        )
        assert_allclose(f(0.0).stderr, weights.sum() ** -0.5, rtol=1e-3)


@pytest.mark.slow
def test_an_index_out_of_range():
    def fun(p, g):
        return jnp.sum(p[g] ** 2) + p @ p

    good, bad = np.arange(3), np.arange(1, 4)
    with pytest.raises(IndexError):
        jaxcov.covariance_fn(fun, np.zeros(3), (bad,))
    f = jax.vmap(jaxcov.covariance_fn(fun, np.zeros(3), (good,)), (None, 0))
    assert f(np.zeros(3), np.stack([good, bad, good - 3])).ok.tolist() == [True, False, True]


def _squares(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"fun": lambda x: float(np.sum(x**2))}, TypeError, "JAX can trace"),
        ({"fun": lambda x: x @ x * (1 + isinstance(x, np.ndarray))}, ValueError, "other values"),
        ({"fun": lambda x: x**2}, ValueError, "terms=True"),
        ({"method": "polish"}, ValueError, "method"),
        ({"rtol": 2}, ValueError, "rtol"),
        ({"bounds": [(1, 2), (1, 2)]}, ValueError, "outside bounds"),
    ],
)
def test_a_bad_example(call, error, message):
    with pytest.raises(error, match=message):
        jaxcov.covariance_fn(**{"fun": _squares, "params": np.zeros(2)} | call)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (({"a": np.zeros((5, 2))},), ValueError, r"jax\.vmap"),
        (({"b": np.zeros(2)},), ValueError, "structure of the example"),
        (({"a": np.zeros(2)}, 1.0), TypeError, "has 0 args"),
    ],
)
def test_a_call_unlike_the_example(arguments, error, message):
    f = jaxcov.covariance_fn(lambda p: _squares(p["a"]), {"a": np.zeros(2)})
    with pytest.raises(error, match=message):
        f(*arguments)


@pytest.mark.slow
def test_both_precisions_in_one_process():
    def fun(p):
        return p @ p / 8 + p[0] * p[1] / 8

    expected = np.sqrt(np.diag(np.linalg.inv(np.array([[2, 1], [1, 2]]) / 8)))
    for x64 in (True, False):
        with jax.enable_x64(x64):
            found = jaxcov.covariance_fn(fun, np.zeros(2))(np.zeros(2))
            assert_allclose(found.stderr, expected, rtol=1e-3)
