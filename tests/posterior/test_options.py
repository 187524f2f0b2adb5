"""Constraints and sums of terms, through the grids and the searches for modes."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.hard_posteriors import Hard
from bench.models.logistic import logistic_data
from tests.helpers import codes


def _assert_right(result, mean, deviation, evidence):
    case = Hard(None, None, np.array(mean), np.array(deviation))
    assert result.ok and case.overshoot(result) < 5
    assert np.max(case.errors(result.mean, result.stderr)) < 0.03
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 1e-7 < 0.1


def test_a_funnel_whose_effects_sum_to_zero():
    def fun(p):
        assert np.all(np.abs(p[:, 1:].sum(axis=1)) <= 1e-13 * np.abs(p[:, 1:]).max(axis=1))
        return p[:, 0] ** 2 / 2 + 2 * p[:, 0] + np.exp(-p[:, 0]) * np.sum(p[:, 1:] ** 2, axis=1) / 2

    total = LinearConstraint([0, 3, 3, 3, 3, 3], 0, 0)
    result = jaxcov.posterior(fun, [-2, 0, 0, 0, 0, 0], constraints=total, backend="vectorized")
    # Four free directions, and the delta function divides by the length of its row.
    evidence = 2.5 * np.log(2 * np.pi) - np.log(3 * np.sqrt(5))
    _assert_right(result, np.zeros(6), [1] + [np.sqrt(0.8 * np.exp(0.5))] * 5, evidence)


def test_a_funnel_whose_effects_are_in_order():
    def fun(p):
        assert np.all(p[:, 1] <= p[:, 2])
        return p[:, 0] ** 2 / 2 + p[:, 0] + np.exp(-p[:, 0]) * np.sum(p[:, 1:] ** 2, axis=1) / 2

    order = LinearConstraint([0, 1, -1], ub=0)
    result = jaxcov.posterior(fun, [-1, 0, 0], constraints=order, backend="vectorized")
    larger = np.exp(1 / 8) / np.sqrt(np.pi)  # the mean scale, times that of two normals' maximum
    deviation = np.sqrt(np.exp(0.5) - larger**2)
    evidence = 1.5 * np.log(2 * np.pi) - np.log(2)
    _assert_right(result, [0, -larger, larger], [1, deviation, deviation], evidence)


@pytest.mark.parametrize("counts", [[3.0, 0, 1, 7], [0.0, 0, 0, 2]])
def test_shares_with_empty_cells(counts):
    counts = np.array(counts)

    def fun(p):
        assert p.min() >= 0 and np.abs(p.sum(axis=1) - 1).max() < 1e-14
        with np.errstate(divide="ignore"):
            return -np.log(p[:, counts > 0]) @ counts[counts > 0]

    simplex = {"constraints": LinearConstraint(np.ones(4), 1, 1), "bounds": [(0, None)] * 4}
    result = jaxcov.posterior(fun, counts / counts.sum(), backend="vectorized", **simplex)
    truth = stats.dirichlet(counts + 1)
    evidence = counts @ np.log(truth.mean()) - truth.logpdf(truth.mean())
    _assert_right(result, truth.mean(), np.sqrt(truth.var()), evidence)


def test_a_start_is_moved_inside_the_constraints():
    def fun(p):
        assert np.all(p[:, 0] + 0.3 * p[:, 1] <= 30.1)
        peaks = [-np.sum((p - centre) ** 2, axis=1) / 2 for centre in (0, 10)]
        return -np.logaddexp(*peaks)

    options = {"constraints": LinearConstraint([1, 0.3], ub=30.1), "backend": "vectorized"}
    result = jaxcov.posterior(fun, [0, 0], starts=[[47.3, 21.7]], draws=4096, **options)
    assert codes(result) == {"multimodal"}
    _assert_right(result, [5, 5], np.sqrt([26, 26]), np.log(4 * np.pi))


@pytest.mark.parametrize("starts", [None, [np.full(41, 0.5)]])
def test_the_terms_of_a_funnel_save_calls(starts):
    def terms(p):
        v, x = p[:, :1], p[:, 1:]
        return np.hstack([2 * v**2, v / 20 + np.exp(-v / 10) * x**2 / 2])

    mode = np.append(-0.5, np.zeros(40))
    options = {"starts": starts, "draws": 8192, "backend": "vectorized"}
    result = jaxcov.posterior(terms, mode, terms=True, **options)
    whole = jaxcov.posterior(lambda p: terms(p).sum(axis=1), mode, **options)
    assert result.covariance.n_evals < whole.covariance.n_evals / 2
    deviation = np.append(0.5, np.full(40, np.exp(1 / 1600)))
    _assert_right(result, np.zeros(41), deviation, 20.5 * np.log(2 * np.pi) + np.log(0.5))


def test_a_corner_that_was_not_declared():
    def fun(p):  # the mode is the tip of a wedge, where neither parameter can move alone
        inside = (p[:, 0] <= 2 * p[:, 1]) & (p[:, 1] <= 2 * p[:, 0])
        return np.where(inside, np.sum((p + 1) ** 2, axis=1) / 2, np.nan)

    result = jaxcov.posterior(fun, [0, 0], backend="vectorized")
    assert codes(result.covariance) == {"at_bound"}
    np.testing.assert_allclose(result.covariance.stderr, 1, rtol=1e-6)

    def integral(power):
        def integrand(b, a):
            return a**power * np.exp(-((a + 1) ** 2 + (b + 1) ** 2) / 2)

        return integrate.dblquad(integrand, 0, 10, lambda a: a / 2, lambda a: 2 * a)[0]

    mass, first, second = map(integral, range(3))
    deviation = np.sqrt(second / mass - (first / mass) ** 2)
    _assert_right(result, [first / mass] * 2, [deviation] * 2, np.log(mass))


def test_a_fit_with_robust_errors_gets_a_note():
    import statsmodels.api as sm

    design, y = logistic_data(cases=100, size=2)
    fitted = sm.Logit(y, design).fit(disp=False, cov_type="HC0")
    result = jaxcov.posterior(fitted, draws=1024)
    assert result.ok and codes(result) == {"not_robust"}
