"""Selections, derived quantities and tests for every fit of a batch."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxcov
from tests.helpers import codes, flagged, quietly

# Plain; plain; b on its bound; b without effect; no data.
CENTRES = np.array([[1.0, 2], [-3, 4], [2, -1], [3, 1], [np.nan, 1]])
WEIGHTS = np.array([[1.0, 4], [4, 1], [1, 1], [4, 0], [1, 1]])


def _nll(p, centre, weights):
    return np.sum(weights * (np.array([p["a"], p["b"]]) - centre) ** 2) / 2


def _measure(params, **options):
    frame = pd.DataFrame(params, list("vwxyz"), ["a", "b"])
    options |= {"bounds": {"b": (0, None)}, "backend": "python"}
    return quietly(jaxcov.covariance_batch, _nll, frame, (CENTRES, WEIGHTS), **options)


@pytest.fixture(scope="module")
def batch():
    return _measure(np.nan_to_num(CENTRES).clip([-9, 0]))


CALLS = {
    "select": lambda r: r.select("a"),
    "select both": lambda r: r.select(["b", "a"]),
    "delta": lambda r: r.propagate(lambda p: {"e": jnp.exp(p["a"]), "s": p["a"] + 2 * p["b"]}),
    "python": lambda r: r.propagate(lambda p, k: k * math.exp(p["a"]), (2.0,)),
    "chain": lambda r: quietly(r.propagate, lambda p: [p["a"], p["b"]]).select(0),
    "draws": lambda r: r.propagate(lambda p: p["a"] ** 3, method="simulation", draws=501),
    "wald": lambda r: r.wald_test("a", 0.5),
    "joint": lambda r: r.wald_test(["a", "b"]),
    "matrix": lambda r: r.wald_test([[1, 1], [2, 2]], [1, 2]),
    "function": lambda r: r.wald_test(lambda p: p["a"] ** 2, 1),
}


@pytest.mark.parametrize("df", [np.inf, np.array([3.0, 9, 3, 5, np.nan])])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_batch_gives_what_each_fit_gives(batch, call, df, tmp_path):
    batch = replace(batch, df_resid=df)
    found = flagged(call, batch)
    found.save(tmp_path / "found.npz")
    loaded = jaxcov.load(tmp_path / "found.npz")
    assert str(loaded) == str(found) and loaded.to_frame().index.levels[0].tolist() == list("vwxyz")
    for i in range(4):
        alone = quietly(call, batch[i])
        assert type(found[i]) is type(alone) and found[i].diagnostics == alone.diagnostics
        assert found.ok[i] == alone.ok
        pd.testing.assert_frame_equal(loaded[i].to_frame(), alone.to_frame(), rtol=1e-9)
    assert not found.ok[4] and {d.code for d in found[4].diagnostics if d.serious} == codes(
        batch[4]
    )


def test_ok_is_for_what_was_asked(batch):
    assert batch.ok.tolist() == [True, True, False, False, False]
    assert_array_equal(np.argwhere(batch.flagged("at_bound")), [[2, 1]])
    assert_array_equal(np.argwhere(batch.flagged("singular")), [[3, 1]])
    test = batch[:4].wald_test("a")
    assert_allclose(test.p, stats.chi2.sf([1, 36, 4, 36], 1), 1e-7)
    assert test.ok.all() and batch[:4].select("a").ok.all()
    both = flagged(batch[:4].propagate, lambda p: [2 * p["a"], p["a"] + p["b"]])
    assert_array_equal(np.argwhere(both.flagged("at_bound")), [[2, 1]])
    assert_allclose(both.stderr[:, 1] ** 2, [1.25, 1.25, 2, np.inf], 1e-7)
    with pytest.raises(ValueError, match="at_bound"):
        batch.flagged("at bound")


@pytest.mark.parametrize(
    ("fun", "code"),
    [
        (lambda p: (p[0] - 1) ** 2 * np.exp(p[1]) + (p[1] - 3) ** 2, "not_converged"),
        (lambda p: (p[0] - 1) ** 2 - p[1] ** 2, "not_minimum"),
    ],
)
def test_a_point_that_is_no_minimum_spoils_every_parameter(fun, code):
    result = flagged(jaxcov.covariance, fun, [1.0, 0.0], backend="python")
    assert result.flagged(code).tolist() == [False, True]
    derived = flagged(result.propagate, lambda p: [2 * p[0], 1.0])
    for part in (
        flagged(result.select, 0),
        flagged(result.wald_test, 0),
        flagged(derived.select, 0),
    ):
        assert codes(part) == {code}
    assert derived.select(1).ok


def test_arguments_and_hypotheses_can_differ_by_fit(batch):
    plain = batch[:2]
    scaled = plain.propagate(lambda p, k, c: k * p["a"] + c, ([2.0, 3.0], 1.0), in_axes=(0, None))
    assert_allclose([scaled.value[:, 0], scaled.stderr[:, 0]], [[3, -8], [2, 1.5]], 1e-7)
    assert_allclose(plain.wald_test("a", [0, -2]).statistic, [1, 4], 1e-7)
    assert_allclose(plain.wald_test(["a", "b"], CENTRES[:2] + 1).statistic, [5, 5], 1e-7)
    with pytest.raises(ValueError, match=r"shape \(2, 1\)"):
        plain.wald_test("a", [1, 2, 3])
    with pytest.raises(ValueError, match="nothing to test"):
        plain.wald_test(lambda p: 0.0)
    with pytest.raises(ValueError, match="fewer draws"):
        plain.propagate(lambda p: p["a"], method="simulation", draws=10**12)
    assert flagged(plain.wald_test, lambda p: jnp.maximum(p["a"], -1), 0).ok.tolist() == [
        True,
        False,
    ]


def test_a_likelihood_ratio_holds_on_a_bound(batch):
    restricted = _measure(np.nan_to_num(CENTRES) * [1, 0], fixed="b")
    test = flagged(jaxcov.likelihood_ratio, batch, restricted)
    assert test.ok.tolist() == [True, True, True, False, False]
    assert_allclose(test.statistic[:3], [16, 16, 0], atol=1e-9)
    for i in range(4):
        alone = quietly(jaxcov.likelihood_ratio, batch[i], restricted[i])
        assert (test[i].diagnostics, test[i].p, test[i].df) == (alone.diagnostics, alone.p, 1)
    assert "halve p" in str(test[0])
    assert_allclose([batch[:2].aic, batch[:2].bic(9)], [[4, 4], [2 * np.log(9)] * 2], atol=1e-9)
    for other, message in [(restricted[:2], "5 fits"), (restricted[::-1], "same row labels")]:
        with pytest.raises(ValueError, match=message):
            jaxcov.likelihood_ratio(batch, other)
    with pytest.raises(TypeError, match="both be batches"):
        jaxcov.likelihood_ratio(batch, restricted[0])


@pytest.mark.parametrize(
    "g",
    [
        lambda p: jnp.exp(p["a"]) * p["b"],
        lambda p: jax.lax.stop_gradient(p["a"]) + p["b"],
        lambda p: jnp.maximum(p["b"], 0) + jnp.sqrt(p["a"] ** 2),
    ],
)
def test_a_large_batch_is_differentiated_as_a_small_one(batch, g):
    copies = np.arange(1000) % 5
    large, small = flagged(batch[copies].propagate, g), flagged(batch.propagate, g)
    assert_allclose(large.stderr, small.stderr[copies], 1e-8)
    assert large.diagnostics[:5] == small.diagnostics


@pytest.mark.parametrize("copies", [1, 500])
def test_a_parameter_that_is_held_in_some_fits_is_a_constant_there(copies):
    bounds = optimize.Bounds([[-9, 2], [-9, -9]], [[9, 2], [9, 9]])
    call = lambda p, c: np.sum((p - c) ** 2) / 2, CENTRES[:2], (CENTRES[:2],)
    batch = jaxcov.covariance_batch(*call, bounds=bounds, backend="python")[[0, 1] * copies]
    assert_allclose(batch.propagate(jnp.prod).stderr[:2, 0], [2, 5], 1e-7)
    assert batch.wald_test([[1, 0], [0, 1]], [0, 2]).df[:2].tolist() == [1, 2]


@given(st.integers(0, 2**16), st.integers(1, 4))
def test_repeated_restrictions_are_counted_once(batch, seed, count):
    matrix = np.random.default_rng(seed).normal(size=(count, 2))
    test = batch[:2].wald_test(matrix)
    offsets = CENTRES[:2] @ matrix.T
    precision = np.linalg.pinv(matrix / WEIGHTS[:2, None] @ matrix.T, rcond=1e-13)
    assert_allclose(test.statistic, np.einsum("fi,fij,fj->f", offsets, precision, offsets), 1e-5)
    assert (test.df == min(count, 2)).all()
