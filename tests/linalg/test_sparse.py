"""The sparse factor, its selected inverse and the forecast of its fill, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from jaxcov._linalg.sparse import SparseFactor, fills_in, on_pattern, variances


def laplacian(first, second, size):
    """The identity plus the Laplacian of a graph, which is positive definite."""
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    links = links + links.T
    return (sparse.diags_array(links.sum(axis=1) + 1) - links).tocsr()


def lattice(*shape):
    index = np.arange(np.prod(shape)).reshape(shape)
    ends = [[np.delete(index, end, axis).ravel() for axis in range(len(shape))] for end in (0, -1)]
    return laplacian(*map(np.concatenate, ends), index.size)


def random_graph(size, links, seed=0):
    return laplacian(*np.random.default_rng(seed).integers(size, size=(2, links)), size)


def tree(size):
    children = np.arange(1, size)
    return laplacian(children, np.random.default_rng(0).integers(children), size)


def assert_variances(matrix, basis):
    matrix = on_pattern(matrix, abs(basis).T @ abs(basis))
    found = variances([SparseFactor.of(matrix), SparseFactor.of(2 * matrix)], basis)
    truth = np.diag(basis @ np.linalg.inv(matrix.toarray()) @ basis.T)
    assert_allclose(found, [truth, truth / 2], rtol=1e-11)


@given(st.integers(1, 200), st.floats(0, 4), st.integers(0, 1000))
def test_variances_of_sums_on_any_graph(size, degree, seed):
    extra = sparse.random_array((size, size), density=0.5 / size, rng=seed)
    assert_variances(
        random_graph(size, int(degree * size), seed), (sparse.eye_array(size) + extra).tocsr()
    )


@pytest.mark.parametrize("shape", [(700,), (25, 30), (9, 9, 9)])
def test_variances_on_lattices(shape):
    assert_variances(lattice(*shape), sparse.eye_array(np.prod(shape), format="csr"))


def test_solves_and_draws_can_be_repeated():
    matrix = lattice(6, 7)
    factor, truth = SparseFactor.of(matrix), np.linalg.inv(matrix.toarray())
    for _ in range(2):
        root = factor.apply_inverse_root(np.eye(42))
        assert_allclose(root @ root.T, truth, atol=1e-14)
        assert_allclose(factor.solve(np.eye(42)), truth, atol=1e-14)
    assert_allclose(factor.matrix().toarray(), matrix.toarray(), atol=1e-14)


def test_exact_zero_pivot_is_not_positive():
    factor = SparseFactor.of(sparse.csr_array(np.ones((2, 2))))
    assert -1e-14 < factor.diagonal.min() <= 0


@pytest.mark.parametrize(
    "matrix",
    [lattice(5000), lattice(80, 80), lattice(15, 15, 15), tree(5000), random_graph(1500, 6000)],
    ids=["chain", "square", "cube", "tree", "random"],
)
def test_forecast_is_within_a_factor_of_the_true_work(matrix):
    work = np.sum((np.diff(SparseFactor.of(matrix).lower.indptr) + 1.0) ** 2)
    assert not fills_in(matrix, 5 * work, np.inf)
    assert fills_in(matrix, work / 5, np.inf)
