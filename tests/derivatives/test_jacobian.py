"""Jacobians along axes, subsets and colours, and the gradients that steer a fit."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov._derivatives import jacobian
from jaxcov._derivatives.jacobian import (
    axis_seeds,
    colour_seeds,
    measure_jacobian,
    single_step_jacobian,
    subset_seeds,
)
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.terms import NoStructure
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.objective import autodiff_gradient, find_gradient
from jaxcov._problem.problem import make_problem

N = 80


@contextlib.contextmanager
def vector_base(fun, point, **options):
    problem = make_problem(fun, point, (), {"terms": True, "backend": "python"} | options)
    with open_evaluator(problem.as_terms()) as evaluator:
        yield BasePoint.of(evaluator)


@contextlib.contextmanager
def scalar_base(fun, point, **options):
    with open_evaluator(make_problem(fun, point, (), options)) as evaluator:
        yield BasePoint.of(evaluator)


def linked_residuals(seed):
    """Residuals sin(a x_i) exp(x_j) of the first N - 5 parameters, a point and the Jacobian."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(N - 5, size=(2, 2 * N))
    rate, x = rng.uniform(0.5, 2, 2 * N), rng.normal(size=N)
    truth, rows = np.zeros((2 * N, N)), np.arange(2 * N)
    truth[rows, first] = rate * np.cos(rate * x[first]) * np.exp(x[second])
    truth[rows, second] += np.sin(rate * x[first]) * np.exp(x[second])
    return lambda x: np.sin(rate * x[first]) * np.exp(x[second]), x, truth


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@pytest.mark.parametrize("make_seeds", [axis_seeds, subset_seeds, colour_seeds])
@settings(max_examples=4)
@given(seed=st.integers(0, 999), on_bounds=st.booleans())
def test_all_seeds_give_the_same_jacobian(make_seeds, seed, on_bounds):
    fun, x, truth = linked_residuals(seed)
    bounds = {3: (x[3], None), 9: (None, x[9])} if on_bounds else None
    with vector_base(fun, x, bounds=bounds) as base:
        seeds = make_seeds(base, np.full(N, 0.3))
        slopes, errors = map(dense, measure_jacobian(base, seeds))
        rough = dense(single_step_jacobian(base, seeds.with_steps(base, np.full(N, 1e-5))))
    error = np.abs(slopes - truth)
    assert error.max() < 1e-9 and np.mean((error <= errors + 1e-15)[truth != 0]) >= 0.99
    assert_allclose(rough, truth, atol=1e-7)


def test_seeds_in_several_blocks(monkeypatch):
    monkeypatch.setattr(jacobian, "BLOCK_NUMBERS", 1)
    fun, x, truth = linked_residuals(0)
    with vector_base(fun, x) as base:
        assert_allclose(measure_jacobian(base, axis_seeds(base, np.ones(N)))[0], truth, atol=1e-9)


def test_colours_cost_the_same_at_any_size():
    x = np.linspace(0, 1, 20_000)
    with vector_base(lambda x: np.sin(np.diff(x)), x) as base:
        slopes = measure_jacobian(base, colour_seeds(base)).slopes
        assert base.evaluator.budget.spent < 400
    assert_allclose(slopes.diagonal(1), np.cos(np.diff(x)), rtol=1e-9)


def test_a_dependence_that_the_pattern_lacks_is_refused():
    def fun(x):
        return np.r_[np.diff(x), x[0] + np.maximum(x[2] - 1, 0)]

    with vector_base(fun, np.zeros(N)) as base:
        seeds = colour_seeds(base)
        with pytest.raises(NoStructure, match="could not be measured for many at once"):
            measure_jacobian(base.moved_to(np.full((1, N), 2.0)), seeds)


def _exp_by_loop(x):
    def add_term(state):
        k, term, total = state
        return k + 1, term * x / (k + 1), total + term

    return jax.lax.while_loop(lambda state: state[0] < 30, add_term, (0, x * 0 + 1, x * 0))[2]


@pytest.mark.parametrize("exp", [jnp.exp, _exp_by_loop])
def test_a_gradient_in_whichever_mode_works(exp):
    x = np.linspace(-1, 1, N)
    with scalar_base(lambda x: jnp.log(jnp.sum(exp(x))), x) as base:
        assert (autodiff_gradient(base, allow_forward=False) is None) == (exp is _exp_by_loop)
        assert_allclose(find_gradient(base)(x), np.exp(x) / np.exp(x).sum(), rtol=1e-12)


def test_a_gradient_from_terms_is_nan_where_their_pattern_has_changed():
    def terms(x):
        return np.r_[np.cosh(x), np.maximum(x[0] + x[1] - 5, 0) ** 2 * x[2]]

    x = np.linspace(-1, 1, N)
    with scalar_base(terms, x, terms=True, backend="python", bounds={0: (-1, None)}) as base:
        gradient = find_gradient(base)
        assert_allclose(gradient(x), np.sinh(x), atol=1e-6)
        assert np.isnan(gradient(x + 5)).all()
