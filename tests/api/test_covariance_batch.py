"""Many fits of one model."""

import math

import basketball
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.reference import newton, stderr_of
from jaxcov._batch.routes import Batch
from jaxcov._evaluation.runner import Blocks
from tests.helpers import assert_within_bound, codes, compilations, flagged, quietly


@pytest.fixture
def host_fits(monkeypatch, compiled):
    """Lists the fits that compiled blocks leave to the host."""
    given, repair, finish = [], Batch._repair, Batch._finish_alone

    def spy(method):
        def call(self, fits, *rest, **options):
            given.extend(fit for fit in fits.tolist() if fit not in given)
            return method(self, fits, *rest, **options)

        return call

    monkeypatch.setattr(Batch, "_repair", spy(repair))
    monkeypatch.setattr(Batch, "_finish_alone", spy(finish))
    return given


def _normal(p, y):
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def _normal_fits(count, size=30):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 1, (count, size)) * np.geomspace(1e-3, 1e3, count)[:, None]
    return np.column_stack([y.mean(1), y.std(1)]), y, y.std(1)[:, None] / np.sqrt([size, 2 * size])


def test_five_thousand_fits():
    params, y, truth = _normal_fits(5000)
    result = jaxcov.covariance_batch(_normal, params, (y,))
    assert isinstance(result, jaxcov.Covariance) and result.ok.all()
    assert {(d.code, d.parameters) for each in result.diagnostics for d in each} == {
        ("lopsided", ("x[1]",))  # a deviation from 30 values
    }
    assert result.cov.shape == result.corr.shape == (5000, 2, 2) and result.n_evals.shape == (5000,)
    error = np.abs(result.stderr / truth - 1)
    assert error.max() < 1e-9 and np.mean(error <= result.stderr_rel_error) > 0.95
    with compilations() as events:
        jaxcov.covariance_batch(_normal, 2 * params, (2 * y,))
    assert not events


@pytest.mark.parametrize("backend", ["jax", "python", "vectorized"])
@pytest.mark.parametrize("method", ["adaptive", "polish"])
def test_one_bad_fit_does_not_spoil_the_rest(backend, method):
    params, y, truth = _normal_fits(8)
    params[0, 1], y[1, 0], params[2, 0] = -1, np.nan, np.nan
    params[3, 0] += 2 * truth[3, 0]
    params[4, 1] *= 3
    log = {"jax": jnp.log, "python": math.log, "vectorized": np.log}[backend]

    def fun(p, y):
        return y.size * log(p[..., 1]) + ((y - p[..., :1]) ** 2).sum(-1) / (2 * p[..., 1] ** 2)

    result = flagged(jaxcov.covariance_batch, fun, params, (y,), backend=backend, method=method)
    assert result.ok.tolist() == [False] * 5 + [True] * 3
    assert np.isnan(result.stderr[:3]).all()
    assert "not_converged" in codes(result[3]) and "not_minimum" in codes(result[4])
    assert_allclose(result.stderr[5:], truth[5:], rtol=1e-7)
    assert "5 of 8 fits are not ok" in str(result) and len(result.to_frame()) == 16


def test_a_batch_with_shared_arguments_pytrees_and_unequal_conditioning():
    rng = np.random.default_rng(0)
    base = rng.normal(size=(30, 20))
    columns = base[:, 0] + np.array([1, 1e-3, 1e-5, 0])[:, None] * rng.normal(size=(4, 30))

    def fun(p, base, extra):
        return jnp.sum((base @ p["b"] + extra["column"] * p["a"] + p["c"]) ** 2) / 2

    params = {"a": np.zeros(4), "b": np.zeros((4, 20)), "c": np.zeros(4)}
    result = flagged(
        jaxcov.covariance_batch,
        fun,
        params,
        (base, {"column": columns.T}),
        in_axes=(None, 1),
        fixed="c",
    )
    assert [codes(fit) for fit in result] == [set(), set(), set(), {"singular"}]
    for fit in range(3):
        truth = np.linalg.norm(np.linalg.pinv(np.column_stack([columns[fit], base])), axis=1)
        assert_allclose(result.stderr[fit], [*truth, 0], rtol=1e-8)
    assert result.unflatten(result.stderr)["b"].shape == (4, 20)
    assert_allclose(result[0].propagate(lambda p: 2 * p["a"]).stderr, 2 * result.stderr[0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"args": (np.ones((4, 30)),)}, "in_axes"),
        ({"in_axes": (0, None)}, "in_axes has 2 entries"),
        ({"params": 1.0}, "leading axis"),
        ({"method": "autodiff"}, "method"),
    ],
)
def test_a_batch_with_bad_input(call, message):
    params, y, _ = _normal_fits(3)
    with pytest.raises(ValueError, match=message):
        jaxcov.covariance_batch(**{"fun": _normal, "params": params, "args": (y,)} | call)


def test_a_small_batch_compiles_no_more_than_one_fit_does():
    params, y, _ = _normal_fits(20, size=31)
    with compilations() as events:
        jaxcov.covariance(_normal, params[0], (y[0],))
    with compilations() as batch_events:
        jaxcov.covariance_batch(_normal, params, (y,))
    assert len(batch_events) <= len(events)


def _mixed_fits():
    """Fits 3 to 8 each have a fault."""
    params, y, truth = _normal_fits(1100)
    kink, noise = np.zeros((2, 1100))
    params[3, 0] += 2 * truth[3, 0]
    params[4, 1] *= 3
    y[5, 0], kink[6], noise[7] = np.nan, 1, 1e-9
    y[8] *= 1e-4 / params[8, 1]
    params[8] = y[8].mean(), 1e-4
    params = np.column_stack([params, np.arange(1100)])
    return params, (y, kink, noise, params[:, 0].copy()), np.column_stack([truth, 0 * kink])


def _deviance(p, y, kink, noise, centre):
    rough = kink * jnp.abs(p[0] - centre) / p[1] + noise * jnp.sin(1e9 * p[0] / p[1])
    return 2 * (_normal(p, y) + rough) + p[2]


_MIXED = {"errordef": 1, "fixed": [2], "bounds": {1: (1e-4, None)}}


@pytest.mark.slow
def test_the_device_takes_the_plain_fits_and_the_host_diagnoses_the_others(host_fits, tmp_path):
    params, args, truth = _mixed_fits()
    result = flagged(jaxcov.covariance_batch, _deviance, params, args, **_MIXED)
    assert host_fits == [3, 4, 6] and np.flatnonzero(~result.ok).tolist() == [3, 4, 5, 6, 8]
    assert len(set(map(id, result.diagnostics))) < 10
    for fit in (0, 3, 4, 6, 7, 8, 1099):
        own = tuple(arg[fit] for arg in args)
        alone = quietly(jaxcov.covariance, _deviance, params[fit], own, **_MIXED)
        assert [(d.code, d.parameters) for d in result[fit].diagnostics] == [
            (d.code, d.parameters) for d in alone.diagnostics
        ]
        assert_allclose(result[fit].hessian.diagonal(), alone.hessian.diagonal(), rtol=1e-5)
        assert result[fit].value == pytest.approx(alone.value, rel=1e-12)
    assert result[0].diagnostics == result[1099].diagnostics and 50 < result.n_evals[9] < 200
    error = np.abs(result.stderr[9:, :2] / truth[9:, :2] - 1)
    assert error.max() < 1e-9 and np.mean(error <= result.stderr_rel_error[9:, :2]) > 0.99
    assert_array_equal(result.stderr[:, 2], 0)
    assert_array_equal(result.params, params)

    result.save(path := tmp_path / "batch.npz")
    loaded = jaxcov.load(path)
    assert_array_equal(loaded.cov, result.cov)
    assert loaded.diagnostics == result.diagnostics
    for fit in (0, 6):
        plain, _, used = loaded[fit].plot("steps").axes[0].lines
        assert len(plain.get_xdata()) > 2 and np.isfinite(used.get_ydata()).sum() > 2
    plt.close("all")


def test_finished_blocks_are_taken_from_a_checkpoint(host_fits, monkeypatch, tmp_path):
    params, args, _ = _mixed_fits()
    options, calls, call = _MIXED | {"checkpoint": tmp_path / "run"}, [], Blocks._call

    def fail_in_the_last_block(self, compiled, inputs, part, *started):
        if self.key[0] != "points":
            calls.append(part)
            if part.stop == 1099 and len(calls) == part.start // self.lanes + 1:
                raise KeyboardInterrupt
        return call(self, compiled, inputs, part, *started)

    whole = quietly(jaxcov.covariance_batch, _deviance, params, args, **_MIXED)
    monkeypatch.setattr(Blocks, "_call", fail_in_the_last_block)
    with pytest.raises(KeyboardInterrupt):
        jaxcov.covariance_batch(_deviance, params, args, **options)
    n_blocks = len(calls)
    resumed = quietly(jaxcov.covariance_batch, _deviance, params, args, **options)
    assert n_blocks > 2 and sum(part.stop - part.start for part in calls[n_blocks:]) < 300
    assert_array_equal(resumed.cov, whole.cov)
    assert_allclose(resumed.n_evals[1:], whole.n_evals[1:], atol=3)  # the checkpoint's own calls


def test_a_batch_larger_than_max_memory_goes_in_blocks():
    params, y, truth = _normal_fits(40)

    def fun(p, y):
        return y.size * np.log(p[1]) + np.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)

    result = jaxcov.covariance_batch(fun, params, (y,), max_memory=1e5)
    assert_within_bound(result, truth)
    with pytest.raises(ValueError, match="max_memory"):
        jaxcov.covariance_batch(fun, params, (y,), max_memory=100)


@pytest.mark.slow
def test_constraints_on_the_device(host_fits):
    counts = np.random.default_rng(0).integers(20, 90, (30, 3)).astype(float)
    counts[0] = 50, 10, 40  # on the inequality
    shares = counts / counts.sum(axis=1, keepdims=True)
    constraints = [LinearConstraint(np.ones(3), 1, 1), LinearConstraint([1, -5, 0], -np.inf, 0)]
    result = flagged(
        jaxcov.covariance_batch,
        lambda p, n: -n @ jnp.log(p),
        shares,
        (counts,),
        constraints=constraints,
    )
    assert not host_fits and "at_bound" in codes(result[0])
    assert result.ok[1:].all()
    assert_within_bound(result, np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True)))


@pytest.mark.parametrize("declared", [True, False])
def test_a_fit_in_a_corner_gets_what_covariance_gives(declared):
    wedge = np.array([[2, -1], [-1, 2]])

    def fun(x, target):
        return np.sum((x - target) ** 2) / 2 if (wedge @ x <= 0).all() else np.nan

    options = {"constraints": LinearConstraint(wedge, -np.inf, 0)} if declared else {}
    points, targets = np.array([[-9.0, -9], [0, 0]]), np.array([[-9.0, -9], [1, 1]])
    result = flagged(jaxcov.covariance_batch, fun, points, (targets,), **options)
    assert [codes(fit) for fit in result] == [set(), {"at_bound"}]
    assert_allclose(result.stderr, 1, rtol=1e-7)
    assert result.n_evals[1] > result.n_evals[0]


@pytest.fixture(scope="module")
def leagues():
    """Three schedules, with their minima and the standard errors from autodiff."""
    seasons = [basketball.simulate(seed, teams=44, games=400) for seed in range(3)]
    fits = [newton(basketball.nll, basketball.flat_start(games), games) for games in seasons]
    games = jax.tree.map(lambda *columns: np.stack(columns), *seasons)
    return games, np.array([x for x, _ in fits]), np.array([stderr_of(h) for _, h in fits])


_DENSE_CALLS = 3 * 47 * 46  # that three step sizes would take for all pairs


@pytest.mark.parametrize(("order", "left"), [([0, 1, 2], []), ([0, 0, 1, 0], [2])])
@pytest.mark.slow
def test_fits_use_their_terms_on_the_device(leagues, host_fits, order, left):
    """In the second, the first and last fits suggest a pattern that one of the others lacks."""
    games, points, truth = jax.tree.map(lambda leaf: leaf[order], leagues)
    result = jaxcov.covariance_batch(basketball.nll, points, (games,))
    assert host_fits == left and result.n_evals.max() < _DENSE_CALLS / 3
    assert_within_bound(result, truth)


def test_numpy_terms_are_used_too():
    def terms(x, weight):
        return np.r_[np.cosh(x), np.cosh(weight * np.diff(x))]

    result = jaxcov.covariance_batch(terms, np.zeros((2, 100)), (np.array([1, 2]),), terms=True)
    steps = np.diff(np.eye(100), axis=0)
    assert_within_bound(result, [stderr_of(np.eye(100) + w * steps.T @ steps) for w in (1, 4)])
    assert result.n_evals.max() < 500
