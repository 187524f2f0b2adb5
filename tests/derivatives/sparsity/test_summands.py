"""The terms of a traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import sparse

import jaxcov
from jaxcov._evaluation.summands import summands
from jaxcov._evaluation.tracing import Conversions, Tracer
from jaxcov._problem.problem import make_problem

N = 12
WEIGHTS = np.linspace(1, 2, N)
GROUPS = np.arange(N) % 2
HUB = BCOO.fromdense(np.eye(N) + np.eye(N)[0][:, None] * np.arange(N), nse=2 * N + 3)  # padded


def scanned(x):
    return jax.lax.scan(lambda last, now: (now, (now - last) ** 2), x[0], x[1:])[1].sum()


def doubled(x):
    total = jnp.cosh(x).sum()
    for _ in range(40):  # as a tree, this would have 2^40 leaves
        total = (total + total) / 2
    return total


def chain(x):
    return jnp.sum(jnp.diff(x) ** 2)


def norm_times_itself(x):
    length = jnp.linalg.norm(x)
    return 0.5 * length * length


def carried(x):
    def step(carry, now):
        last, total = carry
        return (now, total + (now - last) ** 2 + jnp.log(now)), total

    return jax.lax.scan(step, (x[0], 0.0), x[1:], reverse=True)[0][1]


def total_of(add, xs, start=0.0):
    return jax.lax.scan(lambda total, x: (add(total, x), None), start, xs)[0]


def add_square(total, value):
    return total + value**2


@pytest.mark.slow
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
        (jax.checkpoint(chain), 2),
        (lambda x: jax.lax.cond(x[0] > 0, chain, lambda x: jnp.inf, x), 2),
        (lambda x: jax.lax.cond(x[0] > 0, chain, lambda x: chain(x) * jnp.log(-x[0]), x), 2),
        (lambda x: jax.lax.switch(1, [jnp.prod, chain, jnp.sum], x), 2),
        (lambda x: jnp.linalg.norm(jnp.diff(x)) ** 2 / 2, 2),
        (lambda x: (jnp.linalg.norm(x[1:]) / x[0]) ** 2.0, 2),
        (lambda x: jnp.square(-jnp.linalg.norm(x.reshape(3, 4), axis=1)).sum(), 1),
        (norm_times_itself, 1),
        (lambda x: jnp.sum(x[2:] ** 2) * jnp.sqrt(x[0] + x[1]), 3),
        (lambda x: jax.ops.segment_sum(jnp.cosh(x), GROUPS, 2).sum(), 1),
        (lambda x: WEIGHTS[:2] @ jnp.zeros(2).at[GROUPS].add(jnp.cosh(x)), 1),
        (lambda x: jnp.cumsum(jnp.diff(x) ** 2)[-1], 2),
        (lambda x: jnp.cumsum(jnp.cosh(x).reshape(3, 4), axis=1)[:, -1].sum(), 1),
        (carried, 2),
        (lambda x: jax.lax.fori_loop(1, N, lambda i, t: t - jnp.cos(x[i] - x[i - 1]), x[0]), 2),
        (lambda x: total_of(lambda t, row: t + jnp.cosh(row).sum(), x.reshape(3, 4)), 1),
        (lambda x: total_of(lambda t, row: t + row**2, x.reshape(3, 4), jnp.zeros(4)).sum(), 1),
        (lambda x: total_of(lambda t, v: jnp.where(v > 1, t + v**2, t), x), 1),
        (lambda x: total_of(lambda t, v: jax.lax.cond(v > 1, lambda: t + v, lambda: t), x), 1),
        (lambda x: total_of(lambda t, row: total_of(add_square, row, t), x.reshape(3, 4)), 1),
        (lambda x: x @ HUB @ x, 2),
        (lambda x: (x - 1) @ (HUB @ (x - 1)) / 2, 2),
        (lambda x: jnp.sum(x * (HUB.T @ x)), 2),
        (lambda x: total_of(lambda t, v: t / 2 + v**2, x), N),
        (lambda x: total_of(lambda t, v: t + t * v, x, 1.0), N),
        (lambda x: jnp.linalg.norm(x), N),
        (lambda x: jnp.linalg.norm(x[:6]) * jnp.linalg.norm(x[6:]), N),
        (lambda x: jnp.log(jnp.sum(x**2)), N),
        (lambda x: jnp.sum(x**2) * jnp.sum(x**4), N),
    ],
)
def test_terms_add_up_and_are_narrow(fun, widest):
    values, slopes, whole = terms_and_slopes(fun)
    assert_allclose(values.sum(), whole, rtol=1e-13)
    assert np.count_nonzero(slopes, axis=1).max() == widest


def terms_and_slopes(fun):
    """The terms at one point, their Jacobian, and the value of the function itself."""
    x = np.linspace(0.5, 1.5, N)
    problem = make_problem(fun, x, (), {})
    with jax.enable_x64(True):
        whole = Tracer(problem, (0,), True, Conversions(problem)).trace()
        program = summands(whole, N)
        every = jax.jit(lambda *a: (program(*a), jax.jacfwd(program)(*a), fun(a[0])))
        values, slopes, value = map(np.array, every(x, program.data))
    assert values.shape == program.shape
    return values, slopes, value


@pytest.mark.parametrize(
    "predict", [lambda x: HUB @ x, jnp.cumsum, lambda x: jnp.zeros(N).at[GROUPS].add(x)]
)
def test_squared_residuals_are_not_multiplied_out(predict):
    def fun(x):
        residuals = WEIGHTS - predict(x)
        return residuals @ residuals + jnp.sum(residuals * residuals)

    values = terms_and_slopes(fun)[0]
    assert (values >= 0).all() and len(values) <= 2 * N + 1


def test_a_quadratic_form_with_a_sparse_matrix_from_a_jax_array():
    line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(10, 10))
    precision = sparse.kronsum(line, line).tocoo()
    matrix = BCOO.from_scipy_sparse(precision)
    result = jaxcov.covariance(lambda x: x @ matrix @ x / 2, jnp.zeros(100))
    assert (result.backend, result.diagnostics) == ("jax", ()) and result.n_evals < 1000
    assert_allclose(result.cov, np.linalg.inv(precision.toarray()), atol=1e-10)
