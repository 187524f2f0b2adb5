"""The plain proposal and its random numbers."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from jaxcov._posterior.proposal.streams import SobolStream

_SEEDS = st.integers(0, 10_000)


@given(_SEEDS, st.integers(1, 40), st.sets(st.integers(1, 255), max_size=4))
def test_sobol_points_are_scipys_however_they_are_divided(seed, size, cuts):
    stream = SobolStream(size, np.random.default_rng(seed))
    ours = np.vstack([stream(count) for count in np.diff([0, *sorted(cuts), 256]).tolist()])
    theirs = qmc.Sobol(size + 1, bits=30, rng=np.random.default_rng(seed)).random(256)
    assert_array_equal(ours, theirs + 2.0**-31)
