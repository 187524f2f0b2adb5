"""Fitting one model to many data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, lsq_linear

import jaxcov
from bench.models import real_batches
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._batch.routes import MAX_ALONE
from tests.helpers import assert_within_bound, codes, compilations, flagged, quietly, routes


def serious(result):
    return {d.code: d.parameters for d in result.diagnostics if d.serious}


def test_the_common_outcomes_need_no_work_of_their_own(place):
    designs, y = map(np.stack, zip(*(logistic_data(seed, 150, 3) for seed in range(60))))
    designs = designs * [1, 1e3, 1e-3] + [0, 5e3, 0]
    y[1] = designs[1, :, 1] > 5e3  # separated
    y[2, 0] = np.nan
    designs[3, :, 2] = 0  # a parameter with no effect
    designs[4, :, 2] /= 1e4  # a minimum beyond the bound
    start, bounds = np.zeros((60, 3)), {2: (-1e4, 1e4)}
    start[5, 2], start[6, 2] = 1e4, -3e4

    result = flagged(jaxcov.fit_batch, logistic, start, (designs, y), bounds=bounds)
    assert np.flatnonzero(~result.ok).tolist() == [1, 2, 3, 4]
    assert routes(result) == {"compiled" if place == "compiled" else "together": 59, "no value": 1}
    assert codes(result[1]) - {"at_bound"} == {"not_converged"}
    assert "NaN" in result[2].diagnostics[0].message and np.isnan(result.stderr[2]).all()
    assert serious(result[3]) == {"singular": ("x[2]",)}
    assert serious(result[4]) == {"at_bound": ("x[2]",)} and abs(result.params[4, 2]) == 1e4
    assert_allclose(result.stderr[3, :2], stderr_of(logistic_fit(designs[3, :, :2], y[3])[1]), 1e-6)
    for fit in np.flatnonzero(result.ok):
        beta, hessian = logistic_fit(designs[fit], y[fit])
        assert np.abs((result.params[fit] - beta) / result.stderr[fit]).max() < 1e-6
        assert_allclose(result.stderr[fit], stderr_of(hessian), rtol=1e-6)
        eta = designs[fit] @ beta
        assert result.value[fit] == pytest.approx(np.sum(np.logaddexp(0, eta) - y[fit] * eta))


@pytest.mark.parametrize("name", ["toys", "t2_map", "ivim", "simulated_genes"])
def test_real_batches_agree_with_autodiff(name, place):
    job = getattr(real_batches, name)(150, seed=11)
    result = flagged(jaxcov.fit_batch, job.fun, job.start, **job.options)
    assert routes(result).get("alone", 0) <= 1
    with jax.enable_x64(True):
        each = jax.jit(jax.vmap(jax.hessian(job.fun), (0, *job.in_axes)))
        hessians = np.asarray(each(result.params, *job.args))
    # On a bound too, the errors are those of the whole Hessian wherever it is positive definite.
    whole = np.isfinite(result.stderr).all(axis=1)
    assert (whole & ~result.ok).sum() > 3 and whole[result.ok].all()
    truth = np.sqrt(np.einsum("fii->fi", np.linalg.inv(hessians[whole])))
    assert_within_bound(result[whole], truth, reference_error=1e-8)
    assert not (result.value > real_batches.by_hand(job)()[1] + 1e-3).mean() > 0.01


def _quadratic(x, design, y):
    return ((design @ x - y) ** 2).sum() / 2


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_minima_within_each_fits_own_bounds(seed, size):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.uniform(-4, 4, size)
    design, y = (rng.normal(size=(5, 12, size)) + 1) / scales, rng.normal(size=(5, 12))
    lower = (
        np.where(rng.random((5, size)) < 0.7, rng.normal(-0.2, 0.3, (5, size)), -np.inf) * scales
    )
    upper = np.where(rng.random((5, size)) < 0.5, np.maximum(lower, -scales) + scales / 2, np.inf)
    options = {"bounds": Bounds(lower, upper), "backend": "python"}
    result = quietly(jaxcov.fit_batch, _quadratic, np.zeros((5, size)), (design, y), **options)
    for fit in range(5):
        limits = lower[fit] / scales, upper[fit] / scales
        best = lsq_linear(design[fit] * scales, y[fit], limits, "bvls", tol=1e-14)
        assert_allclose(result.params[fit] / scales, best.x, atol=1e-6)
        assert_array_equal(result[fit].flagged("at_bound"), best.active_mask != 0)
    assert_within_bound(result, [stderr_of(a.T @ a) for a in design], reference_error=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("square", [jnp.square, lambda x: jnp.nextafter(x, x) ** 2])
def test_a_large_model_ends_on_its_bounds(square):
    """The second square has no derivative in JAX."""
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(90, 40)), rng.normal(size=(12, 90))
    result = flagged(
        jaxcov.fit_batch,
        lambda x, y: square(design @ x - y).sum() / 2,
        np.ones(40),
        (y,),
        bounds={"x": (0, None)},
    )
    best = np.array([lsq_linear(design, own, (0, np.inf), "bvls").x for own in y])
    assert routes(result) == {"compiled": 12}
    assert_allclose(result.params, best, atol=1e-6)
    assert_array_equal(result.flagged("at_bound"), best < 1e-12)
    assert_within_bound(result, stderr_of(design.T @ design))


def test_shares_that_sum_to_one_may_be_zero(place):
    """A Gaussian about a point that may lie beyond any face of the simplex."""
    targets = np.random.default_rng(0).normal(0.25, 0.25, (40, 4))
    result = flagged(
        jaxcov.fit_batch,
        lambda p, target: 50 * jnp.sum((p - target) ** 2),
        np.ones(4),
        (targets,),
        bounds={"x": (0, None)},
        constraints=LinearConstraint(np.ones(4), 1, 1),
    )
    shifts = ((np.sort(targets)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, 5)).max(axis=1)
    best = np.maximum(targets - shifts[:, None], 0)
    assert set(routes(result)) == {"compiled" if place == "compiled" else "together"}
    assert_allclose(result.params, best, atol=1e-7)
    assert_array_equal(result.flagged("at_bound"), best == 0)
    assert_within_bound(result, np.sqrt(0.75 / 100))


def test_an_ordering_of_the_parameters(place):
    from scipy.optimize import isotonic_regression

    y = np.random.default_rng(1).normal(np.arange(4), 1.5, (40, 4))
    rising = LinearConstraint(np.diff(np.eye(4), axis=0), 0, np.inf)
    result = flagged(
        jaxcov.fit_batch,
        lambda p, y: jnp.sum((p - y) ** 2) / 2,
        np.zeros(4),
        (y,),
        constraints=rising,
    )
    best = np.array([isotonic_regression(own).x for own in y])
    assert "alone" not in routes(result)
    assert_allclose(result.params, best, atol=1e-6)
    assert_array_equal(result.ok, (np.diff(best) > 0).all(axis=1))
    assert_within_bound(result, 1.0)


def test_a_numpy_function_from_starts_that_are_off_its_constraint():
    counts = np.array([[30.0, 20, 10], [5, 25, 70]])
    result = jaxcov.fit_batch(
        lambda p, n: -n @ np.log(p["share"]),
        {"share": np.ones((2, 3))},
        (counts,),
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )
    total = counts.sum(axis=1, keepdims=True)
    assert result.backend == "python" and (result.n_evals > 20).all()
    assert_allclose(result.params, counts / total, rtol=1e-6)
    assert_allclose(result.stderr**2, counts * (total - counts) / total**3, rtol=1e-5)


def test_bounds_that_meet_hold_a_parameter_in_that_fit_alone(place):
    design = np.array([[1.0, 1], [0, 1], [1, 0]])
    lower, upper = np.full((2, 3, 2), [[[-np.inf]], [[np.inf]]])
    lower[1, 0] = upper[1, 0] = 3
    result = jaxcov.fit_batch(
        _quadratic,
        np.zeros(2),
        (design, np.ones((3, 3))),
        in_axes=(None, 0),
        bounds=Bounds(lower, upper),
    )
    assert_allclose(result.params, [[2 / 3, 2 / 3], [3, -0.5], [2 / 3, 2 / 3]], atol=1e-7)
    assert_allclose(result.stderr**2, [[2 / 3, 2 / 3], [0, 0.5], [2 / 3, 2 / 3]])
    assert_allclose(result.aic - 2 * result.value, [4, 2, 4])


def test_a_search_leaves_a_saddle_and_looks_along_a_bound(place):
    t = np.linspace(0, 10, 60)
    y = np.sin(2 * t + 0.3) + np.random.default_rng(0).normal(0, 0.5, 60)

    def wave(p, y):
        return jnp.sum((y - p[0] * jnp.sin(2 * t + p[1])) ** 2) / 0.5 + (p[2] ** 2 - 1) ** 2

    starts = np.array([[1.0, 3, 0], [0, 3.4, 0], [2, -2.5, 1]])
    result = jaxcov.fit_batch(wave, starts, (y,), in_axes=(None,), bounds={0: (0, None)})
    linear, squares, *_ = np.linalg.lstsq(np.column_stack([np.sin(2 * t), np.cos(2 * t)]), y)
    assert "alone" not in routes(result)
    assert_allclose(result.params[:, 0], np.hypot(*linear), rtol=1e-6)
    assert_allclose(result.value, squares[0] / 0.5)


@pytest.mark.slow
def test_a_wrong_derivative_only_costs_time(compiled):
    y = np.random.default_rng(0).normal(3, 1, (2 * MAX_ALONE, 2))
    result = jaxcov.fit_batch(
        lambda p, y: (p[0] - y[0]) ** 2 + (jax.lax.stop_gradient(p[1]) - y[1]) ** 2,
        np.zeros(2),
        (y,),
    )
    assert routes(result) == {"compiled": len(y)}
    assert_allclose(result.params, y, atol=1e-6)


@pytest.mark.slow
def test_a_solvers_noise_stays_compiled():
    pytest.importorskip("diffrax")
    job = real_batches.ode(256, seed=3)
    result = quietly(jaxcov.fit_batch, job.fun, job.start, **job.options)
    assert routes(result)["compiled"] > 0.9 * 256 and result.ok.mean() > 0.97
    assert real_batches.errors_of(job, result).max() < 0.01


def test_only_a_few_fits_finish_alone(monkeypatch):
    """Each minimum is on an edge that was not declared, along which the search cannot slide."""
    monkeypatch.setattr("jaxcov._batch.routes.MAX_ALONE", 2)
    targets = np.random.default_rng(0).uniform(2, 3, (5, 2))

    def fun(x, target):
        return np.sum((x - target) ** 2) if x @ [1, 3] <= 1 else np.nan

    result = flagged(jaxcov.fit_batch, fun, np.zeros(2), (targets,))
    assert routes(result) == {"alone": 2, "left": 3} and "3 left unfinished" in str(result)
    assert_allclose(
        result.params[:2], targets[:2] - np.outer(targets[:2] @ [1, 3] - 1, [0.1, 0.3]), atol=1e-4
    )
    for fit in result[2:]:
        assert (
            fit.diagnostics[0].code == "not_converged"
            and "jaxcov.fit" in fit.diagnostics[0].message
        )
        assert fit.value < 0.9 * np.sum(targets**2, axis=1).max()


@pytest.mark.parametrize("cap", [1, 30, 120, 400])
def test_max_evals_caps_each_fit(cap, place):
    job = real_batches.t2_map(30)
    whole = quietly(jaxcov.fit_batch, job.fun, job.start, **job.options)
    result = quietly(jaxcov.fit_batch, job.fun, job.start, max_evals=cap, **job.options)
    assert result.n_evals.max() <= cap
    is_capped = np.array(["max_evals" in str(each) for each in result.diagnostics])
    assert is_capped.any() or cap == 400
    assert not result.ok[is_capped].any() and result.ok[whole.ok & ~is_capped].all()
    assert_allclose(result.stderr[result.ok], whole.stderr[result.ok], rtol=1e-3)
    with jax.enable_x64(True):
        assert_allclose(result.value, jax.vmap(job.fun)(result.params, *job.args), rtol=1e-6)


def test_a_small_batch_compiles_no_search():
    job = real_batches.toys(20)
    with compilations() as events:
        quietly(jaxcov.fit_batch, job.fun, job.start[0], **job.options)
    with compilations() as alone:
        quietly(
            jaxcov.fit, lambda *a: job.fun(*a) + 1, job.start[0], job.args_of(0), bounds=job.bounds
        )
    assert (
        len(events) <= len(alone) + 12
    )  # the check of the user's own call compiles its operations


@pytest.mark.slow
def test_float32_data_and_constants_stay_compiled(compiled):
    job = real_batches.t2_map(40)
    with jax.enable_x64(False):
        times, signal = jnp.asarray(real_batches.ECHO_TIMES), job.args[0].astype(np.float32)

        def fun(p, signal):
            return jnp.sum((p[0] * jnp.exp(-times / p[1]) - signal) ** 2) / 800

        result = quietly(jaxcov.fit_batch, fun, job.start, (signal,), bounds=job.bounds)
    assert set(routes(result)) <= {"compiled", "no value"}
    assert real_batches.errors_of(job._replace(args=(signal.astype(float),)), result).max() < 1e-6


@pytest.mark.slow
def test_a_checkpoint_is_of_the_options_too(compiled, tmp_path):
    job, path = real_batches.toys(20), tmp_path / "run"
    first = quietly(jaxcov.fit_batch, job.fun, job.start, checkpoint=path, **job.options)
    size = path.stat().st_size
    again = quietly(jaxcov.fit_batch, job.fun, job.start, checkpoint=path, **job.options)
    assert path.stat().st_size == size and again.diagnostics == first.diagnostics
    assert_array_equal(again.cov, first.cov)
    try:
        other = quietly(
            jaxcov.fit_batch, job.fun, job.start, checkpoint=path, errordef=2, **job.options
        )
    except ValueError as refusal:
        assert "checkpoint" in str(refusal)
    else:
        assert_allclose(other.stderr, 2 * first.stderr, rtol=1e-4)


@pytest.mark.slow
def test_the_function_is_never_given_a_nan(compiled):
    """Its loop would never end. One fit is at a saddle, and one has no point."""

    def fun(p, sign):
        root = jax.lax.while_loop(
            lambda r: ~(jnp.abs(r * r - 2 - jnp.tanh(p[0]) ** 2) < 1e-14),
            lambda r: (r + (2 + jnp.tanh(p[0]) ** 2) / r) / 2,
            1 + 0 * jnp.tanh(p[0]),
        )
        return 50 * root + sign * p[1] ** 2

    points, signs = np.zeros((5, 2)), np.array([1.0, -1, 1, 1, 1])
    points[0, 0] = np.nan
    result = flagged(jaxcov.covariance_batch, fun, points, (signs,))
    assert result.ok.tolist() == [False, False, True, True, True]
    assert "not_minimum" in codes(result[1])


def test_one_start_for_all():
    y = np.random.default_rng(0).normal(size=(3, 10))

    def fun(p, y):
        return np.sum((y - p["mean"]) ** 2) / 2 + np.sum((p["rest"] - 1) ** 2)

    result = jaxcov.fit_batch(fun, {"mean": 0.0, "rest": np.zeros(3)}, (y,))
    assert_allclose(result.params, np.column_stack([y.mean(axis=1), np.ones((3, 3))]), atol=1e-7)
    # Three numbers for three fits are one for each.
    assert jaxcov.fit_batch(lambda m, y: np.sum((y - m) ** 2), np.zeros(3), (y,)).params.shape == (
        3,
        1,
    )


def _line(p, y):
    return np.sum((y - p[0] - p[1] * np.arange(7)) ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"start": 1.0, "args": ()}, "start needs the same leading axis"),
        ({"fun": lambda p, y: np.nan}, "not finite at start"),
        (
            {"args": ([np.ones(3), np.ones(5), np.ones(4)],)},
            "groups of 3 to 5 rows.*weight of zero",
        ),
        ({"start": np.zeros((3, 2)), "args": ([np.ones(7)] * 3,)}, "np.stack"),
        ({"start": np.zeros((4, 5, 2)), "args": (np.ones((4, 5, 7)),)}, "For an image"),
        ({"start": np.zeros((20, 2)), "args": (np.ones((4, 5, 7)),)}, "For an image"),
        ({"start": np.zeros((5, 2))}, "read as 4 fits"),
        ({"bounds": Bounds(np.zeros((3, 2)), np.ones((3, 2)))}, "there are 4 fits"),
        ({"bounds": Bounds(np.ones((4, 2)), np.zeros((4, 2)))}, r"x\[0\] in fit 0"),
        ({"max_evals": 0}, "max_evals"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        jaxcov.fit_batch(**{"fun": _line, "start": np.zeros(2), "args": (np.ones((4, 7)),)} | call)


def test_empty_counts_settle_beside_a_bound_on_which_there_is_no_value():
    t = np.linspace(0, 5e-9, 40)
    counts = np.zeros((3, 40))

    def nll(p, counts):
        mean = p[0] * jnp.exp(-t / p[1]) + p[2]
        return jnp.sum(mean - counts * jnp.log(mean))

    bounds = [(0, None), (1e-11, 1e-7), (0, None)]
    batch = flagged(jaxcov.fit_batch, nll, np.array([[50, 1e-9, 1]] * 3), (counts,), bounds=bounds)
    assert routes(batch) == {"together": 3}
    assert codes(batch[0]) == {"at_bound", "singular"}
    assert np.all(batch.value < 1e-12)


def test_searches_cross_ground_that_curves_downwards():
    rng, x = np.random.default_rng(7), np.linspace(-5, 5, 30)
    y = rng.choice([0, 1, 3], (200, 1)) * np.exp(-(x**2) / 2) + rng.normal(size=(200, 30))

    def misfit(p, y):
        return jnp.sum((y - p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) - p[3]) ** 2) / 2

    bounds = [(0, None), (-4, 4), (0.3, 4), (None, None)]
    batch = flagged(jaxcov.fit_batch, misfit, np.array([2, 0, 1, 0.0]), (y,), bounds=bounds)
    assert routes(batch) == {"together": 200}
    with jax.enable_x64(True):
        slopes = np.array(jax.vmap(jax.grad(misfit))(batch.params, y))
    assert np.abs(slopes * batch.stderr)[batch.ok].max() < 1e-4
