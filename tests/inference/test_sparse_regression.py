"""Least squares with a sparse Jacobian."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import graphs
from tests.helpers import as_huge, assert_within_bound, codes, diagnostic, flagged, quietly

N = 60
Y = np.random.default_rng(0).normal(1, 0.5, N)


def fit_sparsely(residuals, start, **options):
    """The memory is too little for dense matrices, so that nothing can fall back on them."""
    options = {"backend": "python", "max_memory": 200 * len(start) ** 2} | options
    return quietly(as_huge, jaxcov.least_squares, residuals, start, **options)


def test_a_chain_with_loop_closures():
    graph = graphs.chain(3000)
    result = fit_sparsely(graph.residuals, graph.start, max_memory=1e9)
    deviation, which = np.sqrt(result.value / 300), np.arange(0, 3000, 111)
    assert result.ok and result.n_evals < 1000 and graph.distance(result.params) < 1e-6
    assert_allclose(result.stderr[which], deviation * graph.stderr(result.params, which), rtol=1e-8)


@pytest.mark.parametrize(("backend", "xp"), [("python", np), ("jax", jnp)])
def test_a_pose_graph(backend, xp):
    graph, exact = graphs.pose_graph(100, xp=xp), graphs.pose_graph(100)
    result = fit_sparsely(graph.residuals, graph.start, absolute_sigma=True, backend=backend)
    assert result.ok and result.n_evals < 1500 and exact.distance(result.params) < 1e-6
    assert_within_bound(result, exact.stderr(result.params, np.arange(300)))


def test_soft_modes_are_measured_again():
    """The condition of J'J is about 1e13, which its elements' errors leave in doubt."""
    design = np.vstack([np.eye(N), 1e6 * np.diff(np.eye(N), 2, axis=0)])
    result = fit_sparsely(
        lambda x: np.r_[x - Y, 1e6 * np.diff(x, 2)], np.zeros(N), absolute_sigma=True
    )
    inverse = np.linalg.pinv(design)
    assert result.ok
    assert_allclose(result.params, inverse[:, :N] @ Y, atol=1e-6)
    assert_within_bound(result, np.linalg.norm(inverse, axis=1), reference_error=1e-9)


def smoother(x):
    return np.r_[np.sinh(x) - Y, 2 * np.diff(x)]


CASES = {
    "plain": (smoother, {}, set()),
    "full curvature": (smoother, {"method": "adaptive"}, set()),
    "fixed": (smoother, {"fixed": [3, 4]}, set()),
    "bounds": (smoother, {"bounds": {"x": (-1, 0.9)}}, {"at_bound"}),
    "equality": (smoother, {"constraints": LinearConstraint(np.arange(N) < 3, 0, 0)}, set()),
    "inequality": (
        smoother,
        {"constraints": LinearConstraint(np.arange(N) < 2, ub=0.1)},
        {"at_bound"},
    ),
    "undeclared edge": (
        lambda x: np.r_[smoother(x), 0 if x[0] < 0.2 else np.nan],
        {},
        {"at_bound"},
    ),
    "product from zero": (lambda x: np.r_[smoother(x), x[0] * x[30] * x[40] - 2], {}, set()),
    "no anchor": (lambda x: np.r_[np.diff(x) - Y[1:], x[2:] - x[:-2] - 2], {}, {"singular"}),
    "kink": (lambda x: np.r_[smoother(x), 3 * abs(x[0] - 0.5) + 2], {}, {"nonsmooth"}),
}


@pytest.mark.parametrize("name", CASES)
def test_sparse_and_dense_jacobians_agree(name):
    residuals, options, serious = CASES[name]
    result = fit_sparsely(residuals, np.zeros(N), **options)
    dense = fit_sparsely(residuals, np.zeros(N), max_memory=None, **options)
    for each in (result, dense):
        assert {d.code for d in each.diagnostics if d.serious} == serious
    assert_allclose(result.value, dense.value, rtol=1e-6)
    assert_allclose(result.stderr, dense.stderr, rtol=1e-4 if name == "kink" else 1e-5)
    if name == "kink":
        assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)


@pytest.mark.parametrize("offset", [0, 1e-13, -2e-12, 1e-10])
def test_on_a_kink_the_last_bits_decide_nothing(offset):
    def residuals(x):
        return np.r_[x[0] - x[1], x[1] - 0.5, 3 * abs(x[0] - 0.5) + 2]

    result = quietly(jaxcov.least_squares, residuals, [0.5 + offset, 0.5], absolute_sigma=True)
    assert codes(result) == {"nonsmooth"}
    assert_allclose(result.stderr, np.sqrt([2 / 19, 10 / 19]), rtol=1e-5)  # from a slope of 3


@pytest.mark.parametrize("memory", [None, 200 * N**2])
def test_hinges_that_the_start_does_not_reach(memory):
    y, steps = np.random.default_rng(0).normal(size=N), np.diff(np.eye(N), axis=0)
    result = fit_sparsely(
        lambda p: np.r_[y - p, 3 * np.maximum(np.diff(p) - 1, 0)],
        np.zeros(N),
        absolute_sigma=True,
        max_memory=memory,
    )
    active = steps[steps @ result.params > 1]
    cov = np.linalg.inv(np.eye(N) + 9 * active.T @ active)
    assert result.diagnostics == ()
    assert_allclose(result.params, cov @ (y + 9 * active.sum(axis=0)), atol=1e-6)
    assert_within_bound(result, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("call", [jaxcov.least_squares, jaxcov.fit])
def test_a_search_outlives_a_refusal_at_its_end(call):
    def residuals(x):
        """They are sparse at the start, and dense around the minimum."""
        return x - 5 + (np.mean(x - 5) / 20 if x[0] > 4 else 0)

    options = {"backend": "python", "max_memory": 200 * N**2}
    if call is jaxcov.fit:
        result = flagged(
            as_huge, call, lambda x: residuals(x) ** 2, np.zeros(N), terms=True, **options
        )
    else:
        result = flagged(as_huge, call, lambda x: np.r_[residuals(x), 1], np.zeros(N), **options)
    assert "cannot be treated as sparse" in diagnostic(result, "not_converged").message
    assert_allclose(result.params, 5, atol=1e-2)
    assert np.isnan(result.stderr).all()


def test_residuals_in_single_precision():
    y = np.random.default_rng(5).normal(1, 0.5, N)

    def fit_in(precision):
        def residuals(x):
            x = x.astype(precision)
            return np.r_[np.exp(x) - np.exp(y), 3 * np.diff(x)].astype(precision)

        return fit_sparsely(residuals, np.zeros(N))

    result = fit_in(np.float32)
    assert result.ok
    assert_within_bound(result, fit_in(np.float64).stderr)


@pytest.mark.parametrize("cap", [1, 50, 130, 160, 250])
def test_a_cap_on_calls(cap):
    calls = []
    result = fit_sparsely(lambda x: calls.append(1) or smoother(x), np.zeros(N), max_evals=cap)
    assert codes(result) == {"not_converged"} and result.n_evals == len(calls) <= cap
    assert_allclose(result.value, np.sum(smoother(result.params) ** 2))


def test_a_dense_jacobian_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="cannot be treated as sparse"):
        fit_sparsely(lambda x: smoother(x) + x.sum(), np.zeros(N))
