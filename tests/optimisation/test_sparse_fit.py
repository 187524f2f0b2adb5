"""A fit must not depend on the route: a sparse one goes wherever a dense one does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import LinearConstraint

import jaxcov
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.terms import NoStructure
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation import preconditioner
from jaxcov._problem.problem import make_problem
from tests.helpers import as_huge, codes, quietly

N = 36


def fit_sparsely(terms, start, **options):
    """The memory is too little for dense matrices, so that nothing can fall back on them."""
    memory = 200 * len(start) ** 2
    options = {"terms": True, "backend": "python", "max_memory": memory} | options
    return quietly(as_huge, jaxcov.fit, terms, start, **options)


def serious(result):
    found = {d.code for d in result.diagnostics if d.serious}
    return found - {"inaccurate"} or found


def rows(*leading):
    return np.array([np.pad(row, (0, N - len(row))) for row in leading], dtype=float)


class Case(NamedTuple):
    """`extra(a, b, c)` gives the terms of the first parameters, and `c` leads on to a chain."""

    extra: Callable
    start: tuple
    codes: set
    options: dict | None = None
    tolerance: float = 2e-6  # in the parameters


def pulled(a, b, c):
    return [np.cosh(a - 2), np.cosh(b - 1), (b - c) ** 2]


def inside(room):
    return lambda a, b, c: [*pulled(a, b, c), 0 if room(a, b) >= 0 else np.nan]


ON_EDGE = {"at_bound"}
CASES = {
    "plain": Case(pulled, (-3, 4), set()),
    "valley": Case(lambda a, b, c: [100 * (b - a * a) ** 2, (1 - a) ** 2, c * c], (-1.2, 1), set()),
    "bounds": Case(pulled, (0, 0), ON_EDGE, {"bounds": {"x": (-0.3, 0.4)}}),
    "inequality": Case(
        pulled, (-1, -1), ON_EDGE, {"constraints": LinearConstraint(rows([1, 1]), ub=0)}
    ),
    "inequality and bound": Case(
        pulled,
        (-1, -1),
        ON_EDGE,
        {"constraints": LinearConstraint(rows([1, 1, 1]), ub=0), "bounds": {0: (None, 0.2)}},
    ),
    "order": Case(
        pulled, (0, 0), ON_EDGE, {"constraints": LinearConstraint(rows([1, -1], [0, 1, -1]), ub=0)}
    ),
    "inactive inequality": Case(
        pulled, (0, 3), set(), {"constraints": LinearConstraint(rows([1, 1]), lb=1)}
    ),
    "equality": Case(pulled, (0, 0), set(), {"constraints": LinearConstraint(rows([1, 1]), 0, 0)}),
    "concave at a bound": Case(
        lambda a, b, c: [-a * a, np.cosh(b - a), (b - c) ** 2],
        (0.1, 0),
        ON_EDGE,
        {"bounds": {0: (0, 1)}},
    ),
    "straight to a bound": Case(
        lambda a, b, c: [a, (b - c) ** 2], (50, 0), ON_EDGE, {"bounds": {0: (0, None)}}
    ),
    "undeclared bound": Case(inside(lambda a, b: 1 - a), (0, 0), ON_EDGE, tolerance=1e-4),
    "undeclared plane": Case(inside(lambda a, b: -a - b), (-1, -1), ON_EDGE, tolerance=1e-4),
    "undeclared circle": Case(
        inside(lambda a, b: 1 - a * a - b * b), (-0.5, 0), ON_EDGE, tolerance=1e-3
    ),
    "barrier": Case(lambda a, b, c: [50 * a - 5 * np.log(a), (b - a) ** 2, c * b], (9, 0), set()),
    "saddle": Case(lambda a, b, c: [(a * a - 1) ** 2, (b - c) ** 2], (0, 0), set()),
    "inflection": Case(lambda a, b, c: [a**4 - a**3, (b - c) ** 2], (0, 0), set()),
    "plateau": Case(
        lambda a, b, c: [5 * np.logaddexp(0, 2 * a) + 15 / (1 + np.exp(2 * a)), (b - c) ** 2],
        (-40, 0),
        set(),
    ),
    "ridge": Case(lambda a, b, c: [(a * b - 2) ** 2, c * c], (1, 1), {"singular"}, None, 1),
    "kink": Case(
        lambda a, b, c: [3 * abs(a), *pulled(a / 2, b, c)],
        (1, 0),
        {"nonsmooth"},
        None,
        1e-3,
    ),
}


def terms_of(case):
    targets = np.random.default_rng(0).normal(0, 0.5, N - 2)

    def terms(x):
        return np.r_[case.extra(*x[:3]), np.cosh(x[2:] - targets), np.diff(x[2:]) ** 2]

    return terms


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_sparse_and_dense_fits_agree(name):
    case = CASES[name]
    terms, start, options = terms_of(case), np.r_[case.start, np.zeros(N - 2)], case.options or {}
    result = fit_sparsely(terms, start, **options)
    dense = fit_sparsely(terms, start, max_memory=None, **options)
    assert serious(result) == serious(dense) == case.codes
    assert_allclose(result.value, dense.value, atol=min(case.tolerance, 1e-4))
    assert_allclose(np.abs(result.params), np.abs(dense.params), atol=case.tolerance)


def test_no_minimum_is_not_converged():
    result = fit_sparsely(lambda x: np.r_[x[0], np.cosh(x[1:])], np.ones(N))
    assert "not_converged" in codes(result) and result.value < 0


def test_sliding_along_an_inequality():
    targets, limit = np.r_[2, 0, np.ones(98)], LinearConstraint(np.arange(100) < 2, ub=0)
    result = fit_sparsely(lambda x: (x - targets) ** 2 / 2, -np.ones(100), constraints=limit)
    assert codes(result) == {"at_bound"}
    assert_allclose([result.params, result.stderr], [np.r_[1, -1, targets[2:]], np.ones(100)])


def test_an_isotonic_regression_ends_in_a_corner():
    y = np.random.default_rng(5).normal(np.arange(60) / 20, 0.5)
    order = LinearConstraint(np.diff(np.eye(60), axis=0), lb=0)
    result = fit_sparsely(lambda x: (x - y) ** 2 / 2, np.arange(60) / 20, constraints=order)
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, optimize.isotonic_regression(y).x, atol=1e-6)


def test_many_active_bounds():
    y = np.random.default_rng(1).normal(size=200)
    design = np.vstack([np.eye(200), 3 * np.diff(np.eye(200), 2, axis=0)])
    result = fit_sparsely(
        lambda x: np.r_[x - y, 3 * np.diff(x, 2)] ** 2 / 2, np.ones(200), bounds={"x": (0, None)}
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, optimize.nnls(design, np.r_[y, np.zeros(198)])[0], atol=1e-7)


def test_item_response_model_leaves_its_saddle():
    rng, people, items = np.random.default_rng(0), 300, 8
    ability, slope = rng.normal(size=(people, 1)), rng.uniform(0.7, 2, items)
    right = rng.logistic(size=(people, items)) < ability * slope + rng.normal(size=items)

    def logits(x):
        return x[:people, None] * x[people:-items] + x[-items:]

    def terms(x):
        return np.r_[(np.logaddexp(0, logits(x)) - right * logits(x)).ravel(), x**2 / 2]

    def gradient(x):
        misses = 1 / (1 + np.exp(-logits(x))) - right
        return x + np.r_[misses @ x[people:-items], x[:people] @ misses, misses.sum(axis=0)]

    truth = np.r_[ability[:, 0], slope, np.zeros(items)]
    peer = optimize.minimize(
        lambda x: terms(x).sum(), truth, jac=gradient, method="L-BFGS-B", tol=1e-14
    )
    result = fit_sparsely(terms, np.zeros(len(truth)))
    assert result.ok and result.n_evals < 15_000
    assert_allclose(result.value, peer.fun, atol=1e-6)


def test_rtol_and_grad_save_calls():
    counts = np.random.default_rng(2).poisson(20, 100)

    def terms(x):
        return np.r_[np.exp(x) - counts * x, np.diff(x) ** 2 / 2]

    def gradient(x):
        return np.exp(x) - counts - np.diff(np.r_[0, np.diff(x), 0])

    plain, loose, guided, misled = (
        fit_sparsely(terms, np.zeros(100), **options)
        for options in ({}, {"rtol": 1e-3}, {"grad": gradient}, {"grad": lambda x: x - 1})
    )
    assert plain.ok and loose.ok and guided.ok and misled.ok
    assert loose.n_evals < plain.n_evals and guided.n_evals < plain.n_evals
    for result, goal in (plain, 1e-6), (loose, 1e-3), (guided, 1e-6), (misled, 1e-6):
        assert np.abs(gradient(result.params) * result.stderr).max() < goal


def test_huber_panel():
    rng, units, periods, threshold = np.random.default_rng(3), 200, 20, 1.345
    covariate, effects = rng.normal(size=(units, periods)), rng.normal(0, 5, (units, 1))
    y = effects + 0.5 * covariate + rng.standard_t(3, (units, periods))

    def misses(x):
        return y - x[1:, None] - x[0] * covariate

    def terms(x):
        size = np.abs(misses(x))
        return np.where(size < threshold, size**2 / 2, threshold * (size - threshold / 2)).ravel()

    result = fit_sparsely(terms, np.zeros(units + 1))
    scores = np.clip(misses(result.params), -threshold, threshold)
    assert "not_converged" not in codes(result)
    assert np.abs(np.r_[np.sum(scores * covariate), scores.sum(axis=1)]).max() < 1e-3


@pytest.mark.parametrize("failing", [{0, 1}, {1, 2}])
def test_a_hessian_that_fails_on_the_way_does_not_end_the_fit(monkeypatch, failing):
    terms, start = terms_of(CASES["valley"]), np.r_[-1.2, 1, np.zeros(N - 2)]
    expected, measure, points = fit_sparsely(terms, start), preconditioner.measure_terms, []

    def unreliable(base, tolerance):
        points.append(base)
        if len(points) - 1 in failing:
            raise NoStructure("it is rough here")
        return measure(base, tolerance)

    monkeypatch.setattr(preconditioner, "measure_terms", unreliable)
    result = fit_sparsely(terms, start)
    assert result.ok and len(points) > 3
    assert_allclose(result.params, expected.params, atol=2e-6)


def test_a_penalty_on_a_long_row_enters_by_its_low_rank():
    rng = np.random.default_rng(4)
    diagonal, long_rows, columns = rng.uniform(1, 2, (9, 1)), *rng.normal(size=(2, 2, 9))
    solve = preconditioner._add_long_rows(lambda each: each / diagonal, long_rows)
    matrix = np.diag(diagonal[:, 0]) + long_rows.T @ long_rows
    assert_allclose(matrix @ solve(columns.T), columns.T)


@pytest.mark.parametrize("cap", [1, 40, 300])
def test_a_sparse_fit_keeps_to_its_cap(cap):
    terms, start = terms_of(CASES["valley"]), np.r_[-1.2, 1, np.zeros(N - 2)]
    result = fit_sparsely(terms, start, max_evals=cap)
    assert codes(result) == {"not_converged"} and result.n_evals <= cap
    assert result.value <= terms(start).sum()


def test_the_models_scales_are_about_one_standard_error_at_any_size_of_parameter():
    deviation = np.logspace(-4, 4, 64)
    problem = make_problem(
        lambda x: (x / deviation) ** 2 / 2, np.full(64, 1e-5), (), {"terms": True}
    )
    with open_evaluator(problem) as evaluator:
        scales = preconditioner.model_from_terms(BasePoint.of(evaluator)).scales
    assert (np.abs(np.log2(scales / deviation)) <= 2).all()
