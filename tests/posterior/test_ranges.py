"""Mass far along the range of a parameter with two bounds is found, or flagged."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from scipy.special import logsumexp, softmax

import jaxcov
from tests.helpers import codes, diagnostic, flagged, quietly

TURN = 2 * np.pi


def angles(direction, count=30, seed=0):
    spread = np.random.default_rng(seed).vonmises(0, 2, count)
    return spread - np.angle(np.exp(1j * spread).sum()) + direction


def von_mises(p, a, xp=np):
    return -2 * xp.sum(xp.cos(a - p))


def quadrature(fun, *ranges, cells=20_000):
    """The means, deviations and log evidence, by the midpoint rule. `fun` takes rows of points."""
    axes = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in ranges]
    x = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    log_mass = np.log(np.diff(ranges) / cells).sum() - fun(x)
    mean = softmax(log_mass) @ x
    return mean, np.sqrt(softmax(log_mass) @ (x - mean) ** 2), logsumexp(log_mass)


def on_circle(a):
    return quadrature(lambda p: -2 * np.cos(a - p).sum(axis=1), (0, TURN))


def assert_right(result, mean, deviation, log_evidence, which=slice(None)):
    assert result.ok, result.diagnostics
    assert (np.abs(result.mean[which] - mean) < 0.01 * deviation).all()
    assert_allclose(result.stderr[which], deviation, rtol=0.01)
    assert_allclose(result.log_evidence, log_evidence, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("direction", "count"), [(0.15, 30), (0.55, 30), (TURN - 0.1, 30), (0.02, 1000), (0.3, 4)]
)
def test_an_angle_near_the_end_of_its_range(direction, count):
    a = angles(direction, count)
    result = jaxcov.posterior(von_mises, direction, (a,), bounds=(0, TURN))
    assert_right(result, *on_circle(a))


def test_an_angle_whose_fit_ended_on_the_wrong_bound():
    a = angles(-0.2)
    result = jaxcov.posterior(lambda p: von_mises(p, a, jnp), 0.0, bounds=(0, TURN))
    assert_right(result, *on_circle(a))


def test_an_angle_in_the_middle_of_its_range_has_one_mode():
    a = angles(3.0)
    result = jaxcov.posterior(von_mises, 3.0, (a,), bounds=(0, TURN), draws=4096)
    assert_right(result, *on_circle(a))
    assert not codes(result) and len(result.batches) == 1


@pytest.mark.slow
def test_two_angles_have_mass_in_every_corner_beside_an_equality():
    a, b = angles(0.1), angles(TURN - 0.05, seed=1)

    def fun(p):
        return von_mises(p[0], a) + von_mises(p[1], b) + (p[2] ** 2 + p[3] ** 2) / 2

    bounds, equality = [(0, TURN)] * 2 + [(None, None)] * 2, LinearConstraint([0, 0, 1, 1], 0, 0)
    result = jaxcov.posterior(
        fun, [0.1, TURN - 0.05, 0, 0], bounds=bounds, constraints=equality, draws=8192
    )
    mean, deviation, log_evidence = (np.r_[x, y] for x, y in zip(on_circle(a), on_circle(b)))
    assert_right(result, mean, deviation, log_evidence.sum() + np.log(np.pi) / 2, slice(2))
    assert len(result.batches) == 4


def test_a_mode_that_shows_only_when_another_parameter_follows():
    """Half a turn of the phase is the same curve with the opposite amplitude."""
    t = np.linspace(0, 10, 30)
    y = np.sin(2 * t + 1) + np.random.default_rng(0).normal(0, 0.5, 30)

    def fun(p):
        return np.sum((y - p[..., :1] * np.sin(2 * t + p[..., 1:])) ** 2, axis=-1) / 0.5

    bounds = [(None, None), (0, TURN)]
    result = jaxcov.posterior(fun, jaxcov.fit(fun, [1, 1]).params, bounds=bounds, draws=8192)
    assert_right(result, *quadrature(fun, (-2, 2), (0, TURN), cells=300))


def test_the_alias_of_a_frequency():
    t = np.arange(40.0)
    y = np.cos(1.3 * t) + np.random.default_rng(0).normal(0, 0.5, 40)

    def fun(p):
        return np.sum((y - np.cos(p * t)) ** 2, axis=-1) / 0.5

    result = jaxcov.posterior(fun, jaxcov.fit(fun, 1.3).params[0], bounds=(0, TURN), draws=4096)
    assert_right(result, *quadrature(fun, (0, TURN)))


def test_a_low_plateau_that_holds_much_of_the_variance_is_flagged():
    def fun(x):
        return -np.logaddexp(-(x[0] ** 2) / 2, -13) + (x[1] - x[0] / 10) ** 2 / 2

    result = flagged(jaxcov.posterior, fun, [0.0, 0.0], bounds=[(-100, 10), (None, None)])
    assert diagnostic(result, "unreliable_weights").parameters == ("x[0]",)


def test_more_modes_than_are_sampled_are_flagged():
    result = flagged(
        jaxcov.posterior, lambda p: -200 * np.cos(p), 0.0, bounds=(-99, 99), draws=4096
    )
    assert "further modes" in diagnostic(result, "unreliable_weights").message


def test_a_vast_range_over_most_of_which_the_function_overflows():
    result = jaxcov.posterior(lambda p: math.exp(p) - 30 * p, 3.4, bounds=(-1e300, 1e300))
    truth = quadrature(lambda p: np.exp(p[:, 0]) - 30 * p[:, 0], (1, 6))
    assert_right(result, *truth)


@pytest.mark.parametrize("in_logs", [False, True])
def test_the_neck_of_a_funnel_is_no_missed_mass(in_logs):
    def fun(p):
        log_scale = p[0] if in_logs else np.log(p[0])
        prior = log_scale**2 / 2 + (0 if in_logs else log_scale)
        return prior + 4 * log_scale + np.sum(p[1:] ** 2) * np.exp(-2 * log_scale) / 2

    bounds = [(-20, 20) if in_logs else (0, 1000)] + [(None, None)] * 4
    result = quietly(jaxcov.posterior, fun, [1 - in_logs, 0.5, -0.5, 0.3, 0.1], bounds=bounds)
    assert result.ok and "multimodal" not in codes(result)
    assert_allclose(result.log_evidence, 2.5 * np.log(TURN), atol=0.01)
