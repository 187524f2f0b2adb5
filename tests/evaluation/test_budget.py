"""`n_evals` is what a counter inside the function shows, and never more than `max_evals`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import codes, flagged, quietly

TIMES = np.linspace(0, 4, 20)
DECAY = 3 * np.exp(-0.8 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 20)


class Counter:
    """Wraps NumPy functions that JAX cannot trace, and counts the calls of them all."""

    def __init__(self):
        self.calls = 0

    def __call__(self, fun):
        def counted(x, *args):
            self.calls += 1
            return fun(np.asarray(x), *args)

        return counted


def _bowl(x):
    return np.sum(np.cosh(x - 1))


def _with_nan(x):
    return _bowl(x) if x[0] < 0.5 else np.nan


def _chain(x):
    return np.concatenate([np.cosh(x - 1), np.diff(x) ** 2])


def _decay(p):
    return DECAY - p[0] * np.exp(-p[1] * TIMES)


_BELOW_ONE = LinearConstraint(np.ones(4), ub=1)
_CORNER = LinearConstraint([[2, -1], [-1, 2]], ub=0)
_CALLS = {
    "plain": lambda count, **own: jaxcov.fit(count(_bowl), np.zeros(3), **own),
    "arguments": lambda count, **own: jaxcov.fit(
        count(lambda x, y, w: w * _bowl(x - y)), np.zeros(2), (np.ones(2), 2.0), **own
    ),
    "bounds": lambda count, **own: jaxcov.fit(
        count(_bowl), np.zeros(3), bounds=[(-1, 0.5)] * 3, **own
    ),
    "nan": lambda count, **own: jaxcov.fit(count(_with_nan), np.zeros(3), **own),
    "bounds and nan": lambda count, **own: jaxcov.fit(
        count(_with_nan), np.zeros(3), bounds=[(-9, 9), (-9, 0.7), (-9, 9)], **own
    ),
    "constraint": lambda count, **own: jaxcov.fit(
        count(_bowl), np.zeros(4), constraints=_BELOW_ONE, **own
    ),
    "corner": lambda count, **own: jaxcov.fit(
        count(_bowl), -np.ones(2), constraints=_CORNER, **own
    ),
    "grad": lambda count, **own: jaxcov.fit(
        count(_bowl), np.zeros(4), grad=count(lambda x: np.sinh(x - 1)), **own
    ),
    "terms": lambda count, **own: jaxcov.fit(count(_chain), np.zeros(40), terms=True, **own),
    "least_squares": lambda count, **own: jaxcov.least_squares(count(_decay), [1, 1], **own),
    "profile": lambda count, **own: jaxcov.profile(count(_bowl), np.ones(2), **own),
    "contour": lambda count, **own: jaxcov.contour(count(_bowl), np.ones(2), which=[0, 1], **own),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcov.CovarianceWarning")
@pytest.mark.parametrize("backend", ["auto", "python"])
@pytest.mark.parametrize("name", _CALLS)
def test_every_call_is_counted_and_the_cap_holds(name, backend):
    counter = Counter()
    whole = _CALLS[name](counter, backend=backend)
    assert whole.n_evals == counter.calls and "not_converged" not in codes(whole)
    shares = (0.3, 0.8) if backend == "auto" else (0.1, 0.6, 0.95)
    for cap in (1, 2, 11, *(int(share * whole.n_evals) for share in shares), whole.n_evals - 1):
        counter = Counter()
        result = _CALLS[name](counter, backend=backend, max_evals=cap)
        assert result.n_evals == counter.calls <= cap
        assert "not_converged" in codes(result)


@pytest.mark.parametrize(
    "call",
    [
        lambda count: jaxcov.covariance(count(_chain), np.ones(40), terms=True),
        lambda count: jaxcov.covariance(count(_bowl), (1.0, 1.0)),
        lambda count: jaxcov.covariance(count(_bowl), np.zeros(2), constraints=_CORNER),
        lambda count: jaxcov.hessian(count(_bowl), np.ones(2)),
        lambda count: jaxcov.sandwich(count(lambda x: (DECAY - x) ** 2), DECAY.mean()),
        lambda count: jaxcov.posterior(count(_bowl), np.ones(2), draws=256),
        lambda count: jaxcov.covariance_batch(count(_bowl), np.ones((3, 2))),
    ],
)
def test_calls_without_a_cap_are_counted(call):
    counter = Counter()
    assert np.sum(quietly(call, counter).n_evals) == counter.calls


@pytest.mark.parametrize("cap", [1, 4, 7, 30])
def test_the_cap_holds_with_a_checkpoint(tmp_path, cap):
    counter, options = Counter(), {"checkpoint": tmp_path / "run"}
    result = flagged(_CALLS["plain"], counter, max_evals=cap, **options)
    assert result.n_evals == counter.calls <= cap
    assert_allclose(_CALLS["plain"](Counter(), **options).params, 1, rtol=1e-6)


@pytest.mark.parametrize("name", ["least_squares", "terms", "corner"])
def test_a_finished_run_repeats_no_work(tmp_path, name):
    options = {"backend": "python", "checkpoint": tmp_path / "run"}
    first, counter = quietly(_CALLS[name], Counter(), **options), Counter()
    size = options["checkpoint"].stat().st_size
    again = quietly(_CALLS[name], counter, **options)
    assert_array_equal(again.cov, first.cov)
    assert (again.n_evals, options["checkpoint"].stat().st_size) == (first.n_evals, size)
    assert counter.calls < 10 + first.n_evals / 10  # to open, and to recognise the function


def test_least_squares_does_not_hide_the_refusal_of_a_checkpoint(tmp_path):
    def changed_far_away(p):
        return _decay(p) + (abs(p[0] - 1) > 0.5)

    jaxcov.least_squares(_decay, [1, 1], backend="python", checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="is for another"):
        jaxcov.least_squares(
            changed_far_away, [1, 1], backend="python", checkpoint=tmp_path / "run"
        )


@pytest.mark.parametrize("entries", [slice(None), slice(1)])
def test_a_penalty_among_residuals_is_an_edge(entries):
    def residuals(p):
        values = np.array([p[0] + 1, p[1], p[0] - p[1]])
        if p[0] < 0:
            values[entries] = 1e10
        return values

    result = quietly(jaxcov.least_squares, residuals, [1, 1], absolute_sigma=True)
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr, (2 / 3) ** 0.5, rtol=1e-5)


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e30])
def test_a_penalty_among_terms_is_an_edge(size, penalty):
    def terms(x):
        values = np.concatenate([x**2 / 2 + 0.3, np.diff(x) ** 2 / 2])
        values[0] = values[0] + x[0] if x[0] >= 0 else penalty
        return values

    differences = np.diff(np.eye(size), axis=0)
    result = quietly(jaxcov.covariance, terms, np.zeros(size), terms=True)
    assert codes(result) == {"at_bound"}
    assert_allclose(result.hessian, np.eye(size) + differences.T @ differences, atol=1e-6)


def test_a_steep_function_is_no_penalty():
    problem = make_problem(lambda x: 1e10 * float(x) ** 2 + 0.5, 0.0, (), {})
    with open_evaluator(problem) as evaluator:
        assert_array_equal(evaluator.at(np.array([[1.0], [2]])), [1e10 + 0.5, 4e10 + 0.5])
