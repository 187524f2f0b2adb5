"""The terms of a traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.summands import summands
from jaxcov._problem.problem import make_problem

N = 12
WEIGHTS = np.linspace(1, 2, N)


def scanned(x):
    return jax.lax.scan(lambda last, now: (now, (now - last) ** 2), x[0], x[1:])[1].sum()


def doubled(x):
    total = jnp.cosh(x).sum()
    for _ in range(40):  # as a tree, this would have 2^40 leaves
        total = (total + total) / 2
    return total


@pytest.mark.parametrize(
    ("fun", "widest"),
    [
        (lambda x: -norm.logpdf(x).sum(), 1),
        (lambda x: N * jnp.mean(jnp.cosh(x)) + 3, 1),
        (lambda x: WEIGHTS @ jnp.cosh(x), 1),
        (lambda x: jnp.diff(x) @ jnp.diff(x), 2),
        (lambda x: x @ np.diag(WEIGHTS) @ x, 1),
        (lambda x: jnp.sum(x[1:] ** 2) / (2 * x[0] ** 2) + N * jnp.log(x[0]), 2),
        (lambda x: jnp.einsum("ij,ij", x.reshape(3, 4), x.reshape(3, 4)), 1),
        (lambda x: (WEIGHTS[:3] * jnp.cosh(x).reshape(3, 4).sum(axis=1) + 1).sum(), 1),
        (lambda x: sum(jnp.cosh(x[i] - x[i - 1]) for i in range(N)), 2),
        (lambda x: jnp.array([jnp.sum(x**2), jnp.sum(x**4)]).sum(), 1),
        (lambda x: jax.jit(lambda y: jax.vmap(jnp.cosh)(y).sum())(x) - x[0], 1),
        (lambda x: jnp.where(x[0] > 0, jnp.cosh(x).sum(), jnp.inf), 1),
        (lambda x: jnp.sum(jnp.where(WEIGHTS > 1.5, x**2, 0)) + jnp.sum(x > 9), 1),
        (scanned, 2),
        (doubled, 1),
        (lambda x: jnp.log(jnp.sum(x**2)), N),
        (lambda x: jnp.sum(x**2) * jnp.sum(x**4), N),
    ],
)
def test_terms_add_up_and_are_narrow(fun, widest):
    x = np.linspace(0.5, 1.5, N)
    with open_evaluator(make_problem(fun, x, (), {"backend": "jax"})) as evaluator:
        program = summands(evaluator.engine.program, N)
        with jax.enable_x64(True):
            both = jax.jit(lambda x, data: (program(x, data), jax.jacfwd(program)(x, data)))
            values, slopes = map(np.array, both(x, program.data))
        assert values.shape == program.shape
        assert_allclose(values.sum(), evaluator.value[0], rtol=1e-13)
    assert np.count_nonzero(slopes, axis=1).max() == widest
