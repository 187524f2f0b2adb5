"""The elements of a Hessian from terms and their bounds: at loose tolerances, and among kinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models import sums
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity import hessian, pattern
from jaxcov._derivatives.sparsity.hessian import measure_terms
from jaxcov._derivatives.sparsity.terms import NoStructure
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import as_huge, assert_within_bound, codes, quietly

N = 100
LINKS = np.diff(np.eye(N), axis=0)


def measure(fun, point, args=(), **options):
    """The Hessian, the bounds on its elements, and the calls that they took."""
    problem = make_problem(fun, point, args, {"terms": True, "backend": "python"} | options)
    with open_evaluator(problem) as evaluator:
        estimate = measure_terms(BasePoint.of(evaluator), 1e-9).estimate.dense()
        bound = np.abs(estimate.in_parameters(estimate.errors.elements))
        return estimate.in_parameters(estimate.matrix)[0], bound[0], evaluator.budget.spent


@pytest.mark.parametrize("strength", [1e-4, 1e-2, 10])
def test_truncation_that_no_axis_shows_is_within_the_bound(strength):
    def fun(x):
        return np.r_[x**2, np.diff(x) ** 2 + strength * (x[1:] * x[:-1]) ** 2] / 2

    hessian, bound, _ = measure(fun, np.zeros(N))
    error = np.abs(hessian - np.eye(N) - LINKS.T @ LINKS)
    assert (error <= bound + 1e-15).all() and bound.max() < 3e-5


def test_a_kink_that_no_axis_shows_fails_the_confirmation():
    def fun(x):
        return np.r_[np.cosh(x), np.cosh(np.diff(x)), np.abs(x[:9] * x[1:10])]

    with pytest.raises(NoStructure, match="disagrees with its values"):
        measure(fun, np.zeros(N))


@pytest.mark.parametrize("memory", [3e5, None])
def test_among_knots_a_failed_confirmation_widens_the_bounds(memory):
    """The last terms have no curvature at the point, but look like it to any mixed difference."""

    def fun(x):
        return np.r_[np.cosh(x), np.maximum(x - 0.3, 0) ** 2, 1e-3 * np.abs(x[:9] * x[1:10])]

    options = {"terms": True, "backend": "python", "max_memory": memory}
    result = quietly(as_huge, jaxcov.covariance, fun, np.zeros(48), **options)
    assert codes(result) - {"lopsided"} == ({"inaccurate"} if memory else set())
    assert_within_bound(result, 1.0)


def test_two_kinked_parameters_have_the_element_of_the_sum():
    def fun(x):
        return np.r_[np.cosh(x), np.cosh(np.diff(x)), 0.3 * abs(x[5] - x[30])]

    hessian, bound, _ = measure(fun, np.zeros(36))
    whole = quietly(jaxcov.hessian, lambda x: fun(x).sum(), np.zeros(36), backend="python")
    assert (np.abs(hessian - whole.hessian) <= bound + whole.error).all()
    # Both keep to the wide steps of the diagonal. Narrowing would make the element ever larger.
    assert -np.sqrt(hessian[5, 5] * hessian[30, 30]) < hessian[5, 30] < 0
    assert 0.5 < bound[5, 30] / whole.error[5, 30] < 2


@pytest.mark.parametrize("seed", [0, 4])
def test_a_huber_loss_is_measured(seed):
    """Of 40,000 residuals, some are always very near a jump in the curvature."""
    case = sums.huber_panel(2000, seed)
    options = {"terms": True, "backend": "python", "max_memory": 2e7}
    result = as_huge(jaxcov.covariance, case.terms, case.point, case.args, **options)
    assert result.ok and result.n_evals < 1500
    assert_within_bound(result, case.stderr)


def test_a_fit_of_a_huber_loss_converges():
    case = sums.huber_panel(150)
    options = {"terms": True, "backend": "python", "max_memory": 2e6}
    result = as_huge(jaxcov.fit, case.terms, 0 * case.point, case.args, **options)
    assert result.ok and np.max(np.abs(result.params - case.point) / case.stderr) < 1e-4
    assert_within_bound(result, case.stderr)


@pytest.mark.parametrize("ridge", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("memory", [1e6, None])
def test_a_loose_tolerance_holds_with_a_soft_mode(ridge, memory):
    def fun(x):
        return np.r_[np.cosh(ridge * x), np.cosh(np.diff(x))]

    options = {"terms": True, "backend": "python", "max_memory": memory}
    result = as_huge(jaxcov.covariance, fun, np.zeros(N), rtol=1e-3, **options)
    modes = np.linalg.svd(np.vstack([ridge * np.eye(N), LINKS]))
    assert_within_bound(result, np.linalg.norm(modes.Vh.T / modes.S, axis=1), 1e-11)
    assert result.stderr_rel_error.max() <= 1e-3 and (ridge < 1e-2 or result.n_evals < 200)


def test_blocks_that_are_not_kept_give_the_same_matrix(monkeypatch):
    case = sums.linear_panel(60, covariates=5)
    order = np.random.default_rng(0).permutation(len(case.args[0]))
    args = tuple(column[order] for column in case.args)
    kept = measure(case.terms, case.point, args=args)[0]
    monkeypatch.setattr(pattern, "_MAX_KEPT_INDICES", 0)
    assert (measure(case.terms, case.point, args=args)[0] == kept).all()
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(kept))), case.stderr, rtol=1e-10)


FIRST, SECOND = np.triu_indices(40, 1)


@pytest.mark.parametrize(
    ("fun", "reason"),
    [
        (lambda x: np.r_[x**2, x[10:45].sum() ** 2], r"too many parameters \(the limit is 32\)"),
        (lambda x: np.r_[x**2, x[FIRST] * x[SECOND]], "cannot be put into 32 groups"),
        (lambda x: np.r_[x**2, 9 * np.any(x)], "not finite, or jumps"),
        (lambda x: np.r_[x[2:] ** 2, np.maximum(abs(x[:2]) - [0.5, 1e6], 0)], "only far from"),
    ],
)
def test_a_limit_is_named(fun, reason):
    with pytest.raises(NoStructure, match=reason):
        measure(fun, np.zeros(64))


def test_a_search_that_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(pattern, "_MIN_SEARCH_BYTES", 0)
    with pytest.raises(NoStructure, match=r"the search .* needs about [\d.]+ kB"):
        measure(lambda x: np.cosh(np.diff(x)), np.zeros(1000), max_memory=1e4)


def test_terms_that_do_not_add_up_are_refused():
    calls = []

    def drifting(x):
        calls.append(1)
        return np.cosh(x) + 1e-3 * len(calls)

    with pytest.raises(NoStructure, match="do not add up"):
        measure(drifting, np.zeros(64))


def test_many_undeclared_edges_are_refused(monkeypatch):
    def fun(x):
        if (x < -0.01).any():
            raise ValueError("outside")
        return np.cosh(x)

    monkeypatch.setattr(hessian, "_MAX_EDGE_CALLS", 100)
    with pytest.raises(NoStructure, match="bounds= does not declare"):
        measure(fun, np.zeros(64))


def test_a_pattern_that_does_not_settle_is_refused(monkeypatch):
    def fun(x):  # the first steps do not reach the links
        return np.r_[x**2, np.maximum(np.abs(np.diff(x)) - 0.05, 0) ** 2]

    assert_allclose(measure(fun, np.zeros(64))[0], 2 * np.eye(64), atol=1e-9)
    monkeypatch.setattr("jaxcov._derivatives.sparsity.hessian._MAX_PATTERNS", 1)
    with pytest.raises(NoStructure, match="at every scale"):
        measure(fun, np.zeros(64))
