"""A fit counts every call, keeps to its cap, and resumes from its checkpoint."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from tests.helpers import codes, flagged, quietly

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 40)


def bowl(x):
    return np.sum(np.cosh(x - 1))


CASES = {
    "corner": (bowl, {"constraints": LinearConstraint(np.ones(6), ub=1)}),
    "grad": (bowl, {"grad": lambda x: np.sinh(x - 1)}),
    "hole": (lambda x: bowl(x) if x[0] < 0.5 else np.nan, {"bounds": {"x": (-5, 5)}}),
}


@pytest.mark.parametrize("name", CASES)
def test_every_call_is_counted_and_the_cap_holds(name):
    fun, options = CASES[name]

    def run(cap):
        calls = []

        def counted(function):
            return lambda x: calls.append(1) or function(x)

        own = {key: counted(value) if key == "grad" else value for key, value in options.items()}
        result = quietly(
            jaxcov.fit, counted(fun), np.zeros(6), max_evals=cap, backend="python", **own
        )
        assert result.n_evals == len(calls)
        return result

    whole = run(None)
    assert "not_converged" not in codes(whole)
    for cap in (1, 2, whole.n_evals // 3, 3 * whole.n_evals // 4, whole.n_evals - 1):
        result = run(cap)
        assert result.n_evals <= cap and "not_converged" in codes(result)


@pytest.mark.parametrize("outside", [np.nan, 1e10])
def test_a_penalty_in_residuals_is_an_edge(outside):
    def residuals(p):
        return np.array([p[0] + 1, p[1], p[0] - p[1]]) if p[0] >= 0 else np.full(3, outside)

    result = flagged(jaxcov.least_squares, residuals, [1, 1], absolute_sigma=True, backend="python")
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr, np.sqrt(2 / 3), rtol=1e-6)


def test_least_squares_resumes_every_phase(tmp_path):
    calls = []

    def run(shift=0.0):
        def residuals(p):
            calls.append(1)
            return Y - p[0] * np.exp(-p[1] * T) + shift * (p[0] > 2)

        calls.clear()
        return jaxcov.least_squares(residuals, [1, 1], checkpoint=tmp_path / "c", backend="python")

    first, again = run(), run()
    assert len(calls) < 16  # those that tie the file to its function, and a sample of the rest
    assert again.n_evals == first.n_evals > 100
    assert_array_equal(again.cov, first.cov)
    with pytest.raises(ValueError, match="another function"):  # it is the same near the start
        run(shift=0.1)
