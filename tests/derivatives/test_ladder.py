"""Richardson's extrapolation, on quotients whose limits are known."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxcov._derivatives.ladder import Goal, best_window, extrapolate


def _extrapolate(quotient, noise, one_sided=False, start=0, floor=-30, ceiling=30):
    """The limit of one quotient, to 1e-10, and the levels that were sampled."""
    levels = []

    def sample(which, level):
        levels.extend(level.ravel())
        step = 2.0**level
        return quotient(step), noise / step**2

    start, one_sided, floor, ceiling = map(np.atleast_1d, (start, one_sided, floor, ceiling))
    with np.errstate(all="ignore"):
        return extrapolate(sample, start, one_sided, Goal(1e-10, 0.0, 1.0), floor, ceiling), levels


@given(st.floats(0.05, 20))
def test_a_central_quotient_reaches_its_limit_within_the_bound(rate):
    limit, levels = _extrapolate(lambda h: (2 * np.sinh(rate * h / 2) / h) ** 2, 1e-17)
    assert abs(limit.value[0] - rate**2) <= limit.error[0] + 1e-15 * rate**2
    assert limit.error[0] <= 1e-10 * rate**2 and len(set(levels)) == len(levels)


def test_a_one_sided_quotient_loses_its_odd_powers_too():
    limit, _ = _extrapolate(lambda h: np.expm1(h) / h, 1e-17, one_sided=True)
    assert abs(limit.value[0] - 1) <= limit.error[0] <= 1e-10


def test_noise_widens_the_steps_as_far_as_the_ceiling():
    limit, levels = _extrapolate(np.ones_like, 1e-3, ceiling=6)
    assert max(levels) == limit.top[0] == 6 and min(levels) == -2
    assert limit.error[0] < 1e-4


def test_a_quotient_that_diverges_stops_at_the_floor_with_a_large_error():
    limit, levels = _extrapolate(lambda h: 1 + 1 / h, 1e-17, floor=-9)
    assert min(levels) == limit.deepest[0] == -9 and limit.error[0] > 0.1


def test_steps_outside_the_domain_are_passed_over():
    limit, _ = _extrapolate(lambda h: np.where(h > 0.01, np.nan, 3 + h**2), 1e-20)
    assert limit.value[0] == pytest.approx(3, rel=1e-13) and limit.top[0] <= -7


def test_wide_steps_that_agree_only_with_each_other_are_not_believed():
    values = np.array([2.0, 2, 2, 2, 1, 1, 1])[:, None]
    with np.errstate(all="ignore"):
        limit = best_window(values, 1e-12 * 4.0 ** np.arange(7)[:, None], 4.0, 0, 0.0)
    assert limit.value[0] == 1


def test_jax_gives_what_numpy_gives():
    step = 2.0 ** -np.arange(6)[:, None]
    values = np.cosh(step * np.geomspace(0.1, 10, 40))
    values[0, ::3] = np.nan
    inputs = values, 1e-12 / step**2 * np.ones(40)
    with np.errstate(all="ignore"):
        expected = best_window(*inputs, 4.0, 0, 0.0)
    with jax.enable_x64(True):
        found = jax.jit(lambda *arrays: best_window(*arrays, 4.0, 0, 0.0))(*inputs)
    assert_allclose(found.value, expected.value, rtol=1e-14)
    assert_allclose(np.asarray(found.noise), expected.noise, rtol=1e-12)
    assert_array_equal(found.top, expected.top)
