"""The terms of a traced sum, read while later calls are under way."""

import contextlib

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import sums
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.terms import Terms
from jaxcov._evaluation import summands
from jaxcov._evaluation.routes import open_evaluator, open_terms
from jaxcov._problem.problem import make_problem
from tests.helpers import compilations

MOVES = 100  # several calls


@pytest.fixture(autouse=True)
def short_calls(monkeypatch):
    monkeypatch.setattr(summands, "_CPU_CALL_NUMBERS", 2**14)


@contextlib.contextmanager
def traced_terms(fun, point, **options):
    problem = make_problem(fun, point, (), {"backend": "jax"} | options)
    with open_evaluator(problem) as whole, open_terms(whole) as evaluator:
        assert evaluator.streams
        yield Terms(BasePoint.of(whole), evaluator)


def arrays(x, xp):
    """Long and short, as the kernel writes them apart or together."""
    return [xp.cosh(x), x[:2] ** 2, xp.sin(x[2:5]), xp.diff(x) ** 2, xp.log(x[:1] + 1)]


def total(x):
    return sum(jnp.sum(array) for array in arrays(x, jnp))


def expected_terms(points):
    with np.errstate(invalid="ignore"):
        return np.sort([np.concatenate([[0], *arrays(x, np)]) for x in points])


@pytest.mark.parametrize("size", [300, 600])  # with vmap, and without
def test_each_row_has_the_terms_of_its_own_point(size):
    moves = np.random.default_rng(0).uniform(-0.5, 0.5, (MOVES, size))
    moves[::7, 0], moves[3::11, 1] = -2, 2  # outside the domain, and beyond a bound
    with traced_terms(total, np.zeros(size), bounds={1: (-1, 1)}, errordef=1) as terms:
        before = terms.evaluator.budget.spent
        found = np.sort(list(terms.at(moves)))
        assert terms.evaluator.budget.spent - before == np.sum(moves[:, 1] < 1)
    expected = np.where(moves[:, 1:2] < 1, expected_terms(moves) / 2, np.nan)
    assert_allclose(found, expected, rtol=1e-12)


def test_an_inequality_and_a_torn_checkpoint_leave_each_row_in_its_place(tmp_path):
    moves = np.random.default_rng(0).uniform(-0.5, 0.5, (MOVES, 300))
    moves[[0, -1], :2] = 0.4  # the first and the last lie outside
    inside = moves[:, :2].sum(axis=1, keepdims=True) < 0.3
    expected = np.where(inside, expected_terms(moves), np.nan)
    path, limit = tmp_path / "run", LinearConstraint(1.0 * (np.arange(300) < 2), ub=0.3)
    for _ in range(2):
        with traced_terms(total, np.zeros(300), constraints=limit, checkpoint=path) as terms:
            assert_allclose(np.sort(list(terms.at(moves))), expected, rtol=1e-12)
        path.write_bytes(path.read_bytes()[:-100])


def test_a_batch_as_long_as_the_point_compiles_nothing():
    with traced_terms(total, np.zeros(300)) as terms, compilations() as compiled_now:
        found = np.sort(list(terms.at(np.eye(300) / 2)))
    assert not compiled_now
    assert_allclose(found, expected_terms(np.eye(300) / 2), rtol=1e-12)


def test_a_failed_check_spoils_only_its_own_point():
    def fun(x):
        solved = lineax.linear_solve(lineax.MatrixLinearOperator(x[0] * jnp.eye(2)), jnp.ones(2))
        return jnp.sum(x**2) + solved.value[0]

    moves = np.random.default_rng(0).uniform(0, 1, (MOVES, 600))
    moves[[40, 99], 0] = -1
    with jax.enable_x64(True), traced_terms(fun, np.ones(600)) as terms:
        found = np.sum(list(terms.at(moves)), axis=1)
    expected = np.sum((1 + moves) ** 2, axis=1) + 1 / np.where(moves > -1, 1 + moves, np.nan)[:, 0]
    assert_allclose(found, expected)


def test_a_checkpoint_gives_the_same_bits(tmp_path):
    case = sums.panel(300)
    plain = jaxcov.covariance(case.total, case.point, case.args)
    saved = jaxcov.covariance(case.total, case.point, case.args, checkpoint=tmp_path / "run")
    assert_allclose(plain.stderr, case.stderr, rtol=1e-9)
    assert_array_equal(saved.cov, plain.cov)
