"""The plain proposal and its random numbers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

from jaxcov._posterior.proposal import Gaussian, Skew, SkewedT, Tails
from jaxcov._posterior.sampler import HOST, sobol_stream
from jaxcov._posterior.search import adapt

_SEEDS = st.integers(0, 10_000)


@given(_SEEDS, st.integers(1, 40), st.sets(st.integers(1, 255), max_size=4))
def test_sobol_points_are_scipys_however_they_are_divided(seed, size, cuts):
    stream = sobol_stream(size, np.random.default_rng(seed))
    ours = np.vstack([stream(count) for count in np.diff([0, *sorted(cuts), 256]).tolist()])
    theirs = qmc.Sobol(size + 1, bits=30, rng=np.random.default_rng(seed)).random(256)
    assert_array_equal(ours, theirs + 2.0**-31)


def _gaussian(rng, size=3):
    factor = np.eye(size) + rng.normal(size=(size, size)) / 3
    return Gaussian.from_factor(rng.normal(size=size), factor, np.arange(size))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["with a part at the mode", "truncated"])
def test_jax_draws_what_numpy_draws_and_the_density_is_theirs(form):
    rng = np.random.default_rng(0)
    shape, skew = _gaussian(rng), Skew(rng.uniform(-0.5, 0.5, 3))
    bounds = (shape.centre - [0.5, 1, np.inf], shape.centre + np.array([np.inf, 2, np.inf]))
    bounds = bounds if form == "truncated" else None
    proposal = SkewedT(shape, Tails(9.0, 1.1, 0.1), skew, _gaussian(rng)).within(bounds)
    proposal = proposal.with_heavier_tails()
    variates = proposal.make_variates(sobol_stream(3, rng)(2**13))
    z, x, log_density = proposal.draw(variates)
    with jax.enable_x64(True):
        compiled = jax.jit(SkewedT.draw)(proposal, variates)
    for theirs, ours in zip(compiled, (z, x, log_density)):
        assert_allclose(theirs, ours, rtol=1e-7, atol=1e-7)
    # Weighted to the Gaussian of their shape, the draws give its probability within the bounds.
    normal = stats.multivariate_normal(shape.centre, shape.factor @ shape.factor.T, seed=0)
    mass = 1 if bounds is None else normal.cdf(bounds[1], lower_limit=bounds[0])
    weights = np.exp(normal.logpdf(x) + shape.log_volume - log_density)
    assert_allclose(shape.centre + z @ shape.factor.T, x, atol=1e-9)
    assert_allclose(weights.mean(), mass, rtol=0.01)


def test_a_proposal_that_misses_the_domain_contracts_until_it_finds_it():
    def density(x):  # a normal of deviation 1e-5, which has no value beyond ten of those
        return np.where(np.abs(x[:, 0]) < 1e-4, -((x[:, 0] / 1e-5) ** 2) / 2, -np.inf)

    wide = Gaussian(np.zeros(1), np.eye(1), np.arange(1))
    *_, (_, proposal) = adapt(HOST, density, wide, None, np.random.default_rng(0))
    assert_allclose(proposal.shape.deviation, 1e-5, rtol=0.05)
