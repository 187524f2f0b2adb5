"""`select`: some parameters of a result, with their covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from tests.helpers import codes, flagged

PRECISION = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
START = {"a": 0.0, "b": np.zeros(2)}


def gaussian(p):
    x = np.r_[p["a"], p["b"]]
    return x @ PRECISION @ x / 2


@pytest.mark.parametrize(
    ("which", "index"), [("b", [1, 2]), (["b[1]", "a"], [2, 0]), (-1, [2]), ([True] * 3, [0, 1, 2])]
)
def test_block_of_the_covariance(which, index):
    result = jaxcov.covariance(gaussian, START)
    part = result.select(which)
    assert isinstance(part, jaxcov.Derived) and part.ok
    assert part.names == tuple(result.names[i] for i in index)
    assert_allclose(part.cov, np.linalg.inv(PRECISION)[np.ix_(index, index)], rtol=1e-9)
    assert_allclose(part.propagate(np.sum).stderr, np.sqrt(part.cov.sum()))


def test_posterior_keeps_its_draws():
    result = jaxcov.posterior(gaussian, START, draws=1024)
    part = result.select("b").select(1)
    assert_allclose([part.value[0], part.stderr[0]], [result.mean[2], result.stderr[2]])
    assert_allclose(np.ravel(part.interval()), np.array(result.interval())[:, 2])


def test_only_the_findings_that_concern_it():
    result = flagged(jaxcov.covariance, lambda x: (x[0] ** 2 + (x[1] + x[2]) ** 2) / 2, np.zeros(3))
    assert result.select(0).ok
    part = flagged(result.select, [0, 1])
    assert codes(part) == {"singular"}
    assert_allclose(part.stderr, [1, np.inf])


@pytest.mark.parametrize(("which", "text"), [([], "empty"), ("c", "not a parameter"), (3, "index")])
def test_bad_choice(which, text):
    with pytest.raises(ValueError, match=text):
        jaxcov.covariance(gaussian, START).select(which)
