"""Minima on kinks and in noise, by `fit` and by `least_squares`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models import rough_families
from tests.helpers import assert_within_bound, codes, diagnostic, quietly


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["least_squares", "fit"])
@pytest.mark.parametrize("seed", [33, 16])
def test_a_break_on_a_data_point_is_nonsmooth(seed, entry):
    x = np.repeat(np.arange(10.0), 3)
    y = 0.5 * np.minimum(x, 4) + np.random.default_rng(seed).normal(0, 0.2, 30)
    case = rough_families.stick_through(x, y, 0.2)
    fun = case.values if entry == "least_squares" else lambda p: np.sum(case.values(p) ** 2) / 2
    for start in ([0, 1, 3.5], [0.3, 0.3, 4.6]):
        result = quietly(getattr(jaxcov, entry), fun, start, backend="python")
        assert codes(result) - {"inaccurate"} == {"nonsmooth"}
        assert diagnostic(result, "nonsmooth").parameters == ("x[2]",)
        assert_allclose(result.params, case.point, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_centre_that_float32_data_round(seed):
    x = pd.Series(np.linspace(6548, 6578, 120), dtype="float32")
    y = 1000 * np.exp(-((x.astype(float) - 6563) ** 2) / 18)
    y += np.random.default_rng(seed).normal(0, 20, 120)
    result = jaxcov.least_squares(
        lambda p: (y - p[0] * np.exp(-(((x - p[1]) / p[2]) ** 2) / 2)) / 20,
        [900, 6562, 2.5],
        absolute_sigma=True,
        backend="python",
    )
    case = rough_families.peak_through(x.to_numpy(), y.to_numpy(), [1000, 6563, 3], np.float32)
    assert result.ok and np.abs((result.params - case.point) / result.stderr).max() < 0.1
    assert_within_bound(result, case.truth(result.params, True)[0])


@pytest.mark.parametrize(
    ("family", "entry", "seed"),
    [("warm_regression", "least_squares", 1), ("warm_laplace", "fit", 0)],
)
def test_a_step_that_noise_hides_is_no_failure(family, entry, seed):
    outcome = rough_families.solve(getattr(rough_families, family)(seed), entry)
    assert codes(outcome.result) == {"noisy"} and outcome.result.n_evals < 3000
    assert (outcome.error < outcome.result.stderr_rel_error).all()
