"""The parts of the curved proposal."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov._posterior.curved import Structure, TransportMap, Unbounded
from jaxcov._posterior.grid import Bends, Reach, build_grid, find_interactions
from jaxcov._posterior.proposal import Gaussian, Skew

_SEEDS = st.integers(0, 10_000)


def _standard(size):
    return Gaussian(np.zeros(size), np.eye(size), np.arange(size))


def _log_jacobian(function, point, step=1e-7):
    moves = step * np.eye(len(point))
    return np.linalg.slogdet((function(point + moves) - function(point - moves)) / (2 * step))[1]


@settings(max_examples=6)
@example(311, (0, 1))  # its inner lines have nodes that differ only by rounding
@given(_SEEDS, st.sampled_from([(0,), (0, 1)]))
def test_the_map_is_a_bijection_with_the_stated_jacobian(seed, leaders):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(-0.5, 0.5, 3)

    def density(y):
        first, second = (y[:, 2] - a * y[:, 0] ** 2) * np.exp(b * y[:, 1]), y[:, 3] - c * y[:, 2]
        return -(y[:, 0] ** 2 + y[:, 1] ** 2 + first**2 + np.exp(y[:, 0] / 2) * second**2) / 2

    space = Unbounded(np.array([0, -np.inf, -1, -np.inf]), np.array([np.inf, 2, 1, np.inf]))
    structure = Structure(_standard(4), leaders, (), np.ones((4, 4), dtype=bool))
    line, _ = build_grid(density, _standard(4), structure, space, 10**6)
    transport = TransportMap(structure, line, space)
    assert all(np.diff(edges).min() > 1e-12 for edges in transport._marginal.edges)
    u = rng.normal(size=(5, 4))
    x, log_slope, _ = transport.forward(u)
    back, same = transport.inverse(x)
    assert_allclose(back, u, atol=1e-6)
    assert_allclose(same, log_slope, atol=1e-6)
    assert_allclose(_log_jacobian(lambda v: transport.forward(v)[0], u[0]), log_slope[0], atol=1e-4)


@given(_SEEDS, st.floats(0, 0.4))
def test_a_skew_is_a_bijection_with_the_stated_jacobian(seed, flare):
    rng = np.random.default_rng(seed)
    skew, t = Skew(rng.uniform(-0.7, 0.7, 3), flare), 3 * rng.normal(size=(1, 3))
    assert_allclose(skew.invert(skew.apply(t)), t, atol=1e-10)
    assert_allclose(_log_jacobian(skew.apply, t[0]), skew.log_jacobian(t)[0], atol=1e-6)


@given(_SEEDS)
def test_the_pairs_of_a_structure_hold_the_whole_covariance(seed):
    rng = np.random.default_rng(seed)
    root = np.eye(12) + rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.08) / 3
    hessian = root.T @ root + np.eye(12)
    gaussian = Gaussian.from_factor(
        np.zeros(12), np.linalg.cholesky(np.linalg.inv(hessian)), np.arange(12)
    )
    basis = Structure(gaussian, (0,), (), hessian != 0).basis[1:]
    assert_allclose(basis @ basis.T, np.linalg.inv(hessian[1:, 1:]), atol=1e-12)


def test_an_interaction_that_the_hessian_hides_is_found():
    def density(x):
        return -np.sum(x**2, axis=1) / 2 - x[:, 1] * x[:, 3] ** 2

    linked = find_interactions(density, _standard(5), np.eye(5), ())
    assert np.argwhere(np.triu(linked, 1)).tolist() == [[1, 3]]


def _funnel(y):
    return -(y[:, 3] ** 2 + 3 * y[:, 3] + np.exp(-y[:, 3]) * np.sum(y[:, :3] ** 2, axis=1)) / 2


def test_the_bend_of_a_funnel_is_its_closed_form_and_its_scale_leads():
    # Three deviations out, the log of each of three curvatures has changed by three.
    candidates, largest_bend = Bends(_funnel, _standard(4), ()).rank_leaders(1.0)
    assert candidates[0] == 3
    assert_allclose(largest_bend, 3 * 3**2 / 4, rtol=1e-6)
    assert not Bends(_funnel, _standard(4), (3,)).rank_leaders(1e-9)[0]


def test_independent_parameters_have_no_bend_whatever_their_marginals():
    bends = Bends(lambda y: np.sum(y - np.exp(y), axis=1), _standard(5), ())
    candidates, _ = bends.rank_leaders(1e-9)
    assert not candidates


@pytest.mark.parametrize(
    ("density", "max_calls", "reach", "has_line"),
    [
        (_funnel, 10**5, Reach.COMPLETE, True),
        (_funnel, 10, Reach.BLOCKED, False),
        (_funnel, 100, Reach.BLOCKED, False),
        (lambda y: -np.sum(y[:, :3] ** 2, axis=1), 10**5, Reach.ENDLESS, True),
        (lambda y: np.where(y[:, 0] >= 0, _funnel(y), -np.inf), 10**5, Reach.COMPLETE, False),
    ],
    ids=["funnel", "unaffordable", "out of calls", "flat", "peak on a wall"],
)
def test_what_a_grid_establishes(density, max_calls, reach, has_line):
    space = Unbounded(np.full(4, -np.inf), np.full(4, np.inf))
    structure = Structure(_standard(4), (3,), (), None)
    with np.errstate(all="ignore"):
        line, found = build_grid(density, _standard(4), structure, space, max_calls)
    assert found == {3: reach} and (line is not None) == has_line
