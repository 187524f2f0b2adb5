"""Finding which parameters each term depends on, and colouring them."""

import contextlib
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.sparse import csc_array

from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.pattern import (
    Colouring,
    find_pattern,
    first_steps,
    greedy_colours,
)
from jaxcov._derivatives.sparsity.terms import NoStructure, Terms
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem


@contextlib.contextmanager
def terms_of(fun, point):
    problem = make_problem(fun, point, (), {"terms": True, "backend": "python"})
    with open_evaluator(problem.as_terms()) as evaluator:
        yield Terms(BasePoint.of(evaluator), evaluator)


@given(st.integers(40, 3000), st.integers(1, 4), st.integers(0, 5), st.integers(0, 99))
def test_no_dependence_is_missed(size, width, shared, seed):
    rng = np.random.default_rng(seed)
    common = np.tile(rng.integers(size, size=shared), (size, 1))
    columns = np.hstack([rng.integers(size, size=(size, width)), common])
    # At zero, a product changes with no single factor.
    with terms_of(lambda x: x[columns].prod(axis=1), np.zeros(size)) as terms:
        pattern = find_pattern(terms, first_steps(terms))
    assert pattern[np.arange(size).repeat(columns.shape[1]), columns.ravel()].all()
    assert pattern.nnz == sum(len(set(row)) for row in columns)
    colour = Colouring(pattern).colour
    assert all(len(set(colour[row])) == len(set(row)) for row in columns)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 3, 70]), st.sampled_from([0, 10**6]))
def test_colours_and_crossings_match_a_plain_search(seed, common, kept):
    rng = np.random.default_rng(seed)
    shares = np.r_[rng.uniform(0.4, 1, common), np.full(200, 0.02)]
    has = rng.random((rng.integers(1, 12), len(shares))) < rng.permutation(shares)
    colouring, linked = Colouring(csc_array(has)), has.T @ has
    expected = np.full(len(shares), -1)
    for parameter in np.argsort(-has.sum(axis=0), kind="stable"):
        expected[parameter] = min(set(range(len(shares))) - set(expected[linked[parameter]]))
    assert_array_equal(greedy_colours(csc_array(has)), expected)
    colour = colouring.colour
    assert colour.max() <= expected.max()
    assert not np.triu(linked & (colour == colour[:, None]), 1).any()

    pairs = []
    with mock.patch("jaxcov._derivatives.sparsity.pattern._MAX_KEPT_INDICES", kept):
        for number, colours in enumerate(combinations(range(colouring.count), 2)):
            block = colouring.block(*colours)
            first, second = block.pairs
            pairs += zip(first, second)
            if number % 7:
                continue
            pair, term = np.nonzero((has[:, first] & has[:, second]).T)
            assert_array_equal(np.arange(len(has))[block.terms], term)
            assert_array_equal(block.starts, np.searchsorted(pair, np.arange(len(first))))
            for each, places, parameter in zip(colours, (block.first, block.second), block.pairs):
                entries = colouring.members[each].entries
                assert_array_equal(colouring.term[entries][places], term)
                assert_array_equal(colouring.parameter[entries][places], parameter[pair])
    assert sorted(pairs) == [(i, j) for i, j in zip(*np.nonzero(linked)) if colour[i] < colour[j]]


def test_calls_grow_slowly():
    size = 20_000
    first, second = np.random.default_rng(0).integers(size, size=(2, 3 * size))
    with terms_of(lambda x: np.cosh(x[first] - x[second] + x[0]), np.zeros(size)) as terms:
        find_pattern(terms, first_steps(terms))
        assert terms.evaluator.budget.spent < 400


def test_dense_terms_are_told_in_a_few_calls():
    design = np.random.default_rng(0).normal(size=(300, 100))
    with terms_of(lambda x: np.cosh(design @ x), np.zeros(100)) as terms:
        with pytest.raises(NoStructure, match="too many parameters"):
            find_pattern(terms, first_steps(terms))
        assert terms.evaluator.budget.spent <= 12 + 4  # and the repeats that look for jitter
