"""The answer must not depend on the route, nor on the public function that asks for it.

Every case is a chain of terms in which the troubled parameters have correlated neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from tests.helpers import as_huge, assert_within_bound, codes, quietly

N = 36
SPARSE = {"terms": True, "max_memory": 2.5e5}  # too little for dense matrices of this size


class Case(NamedTuple):
    """`extra(a, b)` gives the terms of the first two parameters, and `b` leads on to the chain.

    `hessian` is that of those terms at zero, where they have one.
    """

    extra: Callable
    serious: frozenset = frozenset()
    hessian: list | None = None
    options: dict | None = None
    noise: float = 0


def links(seed):
    return np.random.default_rng(seed).uniform(0.5, 3, N - 2)


def terms_of(case, seed):
    weights = links(seed)

    def terms(x):
        chain = np.r_[np.cosh(x[2:]), np.cosh(weights * np.diff(x[1:]))]
        chain += case.noise * np.sin(1e9 * np.r_[x[2:], np.diff(x[1:])] + np.arange(len(chain)))
        return np.r_[case.extra(x[0], x[1]), chain]

    return terms


def true_stderr(case, seed):
    steps = links(seed)[:, None] * np.diff(np.eye(N)[1:], axis=0)
    hessian = steps.T @ steps + np.diag(np.arange(N) > 1)
    hessian[:2, :2] += case.hessian
    return np.sqrt(np.diag(np.linalg.inv(hessian)))


def wedge(size=N):
    """The corner 2a <= b, 2b <= a, in which neither parameter can move alone."""
    return LinearConstraint(np.pad([[2, -1], [-1, 2]], ((0, 0), (0, size - 2))), -np.inf, 0)


def flag(*names):
    return frozenset(names)


ON_BOUND = {"bounds": {0: (0, None)}}
COUPLED = [[11, -10], [-10, 10]]
CASES = {
    "plain": Case(lambda a, b: [a * a / 2, 5 * (a - b) ** 2], hessian=COUPLED),
    "noise": Case(lambda a, b: [a * a / 2, 5 * (a - b) ** 2], hessian=COUPLED, noise=1e-9),
    "soft": Case(
        lambda a, b: [a * a / 2, 5e5 * (a - b) ** 2], hessian=[[1e6 + 1, -1e6], [-1e6, 1e6]]
    ),
    "equality": Case(
        lambda a, b: [a * a / 2, 5 * (a - b) ** 2],
        options={"constraints": LinearConstraint(np.eye(N)[0] + np.eye(N)[9], 0, 0)},
    ),
    "fixed": Case(lambda a, b: [a * a / 2, 5 * (a - b) ** 2], options={"fixed": [1, 7]}),
    "faint kink": Case(
        lambda a, b: [1e-3 * abs(a), a * a / 2, 5 * (a - b) ** 2], flag("nonsmooth")
    ),
    "kink": Case(lambda a, b: [abs(a), a * a / 2, 5 * (a - b) ** 2], flag("nonsmooth")),
    "bare kink": Case(lambda a, b: [abs(a), b * b, a * b / 10], flag("nonsmooth")),
    "shared kink": Case(lambda a, b: [abs(a - b), a * a, b * b], flag("nonsmooth")),
    "bound": Case(
        lambda a, b: [a, a * a / 2, 5 * (a - b) ** 2], flag("at_bound"), COUPLED, ON_BOUND
    ),
    "straight at a bound": Case(lambda a, b: [a, b * b], flag("at_bound"), options=ON_BOUND),
    "concave at a bound": Case(
        lambda a, b: [a - a * a, a * b / 2, b * b], flag("at_bound"), options=ON_BOUND
    ),
    "undeclared edge": Case(
        lambda a, b: [a if a >= 0 else np.nan, a * a / 2, 5 * (a - b) ** 2],
        flag("at_bound"),
        COUPLED,
    ),
    "corner": Case(
        lambda a, b: [(a - 1) ** 2 / 2, (b - 1) ** 2 / 2],
        flag("at_bound"),
        [[1, 0], [0, 1]],
        {"constraints": wedge()},
    ),
    "unused": Case(lambda a, b: [b * b], flag("singular")),
    "saddle": Case(lambda a, b: [a * a, b * b, 9 * a * b], flag("not_minimum")),
    "slope": Case(
        lambda a, b: [(a - 1) ** 2 / 2, 5 * (a - b) ** 2], flag("not_converged"), COUPLED
    ),
    "slope off a bound": Case(
        lambda a, b: [(a - 1) ** 2 / 2, 5 * (a - b) ** 2],
        flag("at_bound", "not_converged"),
        COUPLED,
        ON_BOUND,
    ),
    "separated": Case(lambda a, b: [np.logaddexp(0, b - 20 - a), b * b], flag("not_converged")),
}


def by_route(route, terms, **options):
    point, options = np.zeros(N), {"backend": "python"} | options
    if route == "number":
        return quietly(jaxcov.covariance, lambda x: terms(x).sum(), point, **options)
    if route == "batch":
        return quietly(jaxcov.covariance_batch, terms, np.zeros((2, N)), terms=True, **options)[1]
    own = SPARSE if route == "sparse" else {"terms": True}
    return quietly(as_huge, jaxcov.covariance, terms, point, **own | options)


def serious(result):
    """The serious codes. `inaccurate` beside another cause depends on a bound's last digit."""
    found = {d.code for d in result.diagnostics if d.serious}
    return found - {"inaccurate"} or found


def assert_agree(result, reference):
    assert serious(result) == serious(reference)
    # A downward direction fades along the chain, and where it is said to end is arbitrary.
    own = slice(2 if "not_minimum" in codes(reference) else None)
    for test in (np.isnan, np.isinf):
        assert_array_equal(test(result.stderr[own]), test(reference.stderr[own]))
    known = np.isfinite(result.stderr + reference.stderr)
    gap = np.abs(result.stderr[known] - reference.stderr[known])
    bounds = sum(each.stderr[known] * each.stderr_rel_error[known] for each in (result, reference))
    assert (gap <= bounds).all()


@pytest.mark.parametrize("route", ["terms", "sparse", "batch"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_routes_agree(seed, name, route):
    case = CASES[name]
    terms, options = terms_of(case, seed), case.options or {}
    result, reference = (by_route(each, terms, **options) for each in (route, "number"))
    assert serious(result) == case.serious
    assert_agree(result, reference)
    if case.hessian is not None:
        assert_within_bound(result, true_stderr(case, seed), reference_error=1e-10)


@pytest.mark.parametrize("route", ["terms", "sparse", "batch"])
@pytest.mark.parametrize(
    "ridge", [lambda a, b: a + 2 * b, lambda a, b: a * b + a + b - 1e-5], ids=["straight", "curved"]
)
def test_neighbours_of_a_ridge_keep_their_errors(ridge, route):
    def terms(x):
        known = np.r_[ridge(x[0], x[1]), x[2:]]
        return np.r_[known**2, np.diff(known) ** 2] / 2

    result = by_route(route, terms)
    steps = np.diff(np.eye(N - 1), axis=0)
    assert serious(result) == {"singular"} and np.isinf(result.stderr[:2]).all()
    truth = np.sqrt(np.diag(np.linalg.inv(np.eye(N - 1) + steps.T @ steps)))
    assert_allclose(result.stderr[2:], truth[1:], rtol=1e-4)
    assert_agree(result, by_route("number", terms))


def test_neighbour_of_a_kink_is_not_held_to_be_exact():
    """Without the kink its error is 1.049. With the kinked parameter held it would be 0.316."""

    def terms(x):
        return np.r_[1e-3 * abs(x[0]), x[0] ** 2 / 2, 5 * (x[0] - x[1]) ** 2, x[2:] ** 2]

    result = by_route("sparse", terms)
    assert abs(result.stderr[1] / np.sqrt(1.1) - 1) <= result.stderr_rel_error[1] < 0.1
    assert not quietly(result.select, [1]).ok


def test_capped_result_keeps_to_its_memory(tmp_path):
    size, options = 1500, {"terms": True, "backend": "python", "max_memory": 1e7, "max_evals": 20}
    result = quietly(jaxcov.fit, lambda x: np.cosh(x - 1), np.zeros(size), **options)
    assert codes(result) == {"not_converged"} and np.isnan(result.stderr).all()
    with pytest.raises(ValueError, match="max_memory"):
        _ = result.corr
    result.save(path := tmp_path / "capped.npz")
    assert path.stat().st_size < 200 * size
    assert_array_equal(jaxcov.load(path).params, result.params)


# For the entry points, each case is residuals of three parameters with their minimum at zero.
DESIGN = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, -1], [0, 0, 1]])
RESIDUALS = {
    "plain": (lambda x: DESIGN @ x, {}),
    "bound": (lambda x: DESIGN @ x + [1, 0, 0, 0], ON_BOUND),
    "penalty": (lambda x: DESIGN @ x + [1, 0, 0, 0] if x[0] >= 0 else np.full(4, 1e10), {}),
    "corner": (lambda x: DESIGN @ x - [1, 1, 0, 0], {"constraints": wedge(3)}),
    "undeclared corner": (
        lambda x: DESIGN @ x - [1, 1, 0, 0] + (np.nan if (wedge(3).A @ x > 0).any() else 0),
        {},
    ),
}


def by_entry_point(entry, residuals, **options):
    point, options = np.zeros(3), {"backend": "python"} | options

    def total(x):
        return np.sum(residuals(x) ** 2) / 2

    if entry == "least_squares":
        return quietly(jaxcov.least_squares, residuals, point, absolute_sigma=True, **options)
    if entry == "posterior":
        return quietly(jaxcov.posterior, total, point, draws=256, **options).covariance
    return quietly(getattr(jaxcov, entry), total, point, **options)


@pytest.mark.parametrize("entry", ["covariance", "fit", "least_squares", "posterior"])
@pytest.mark.parametrize("name", RESIDUALS)
def test_entry_points_agree(name, entry):
    result = by_entry_point(entry, RESIDUALS[name][0], **RESIDUALS[name][1])
    assert serious(result) == (set() if name == "plain" else {"at_bound"})
    assert_within_bound(result, np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN))))


@pytest.mark.parametrize("name", RESIDUALS)
def test_compare_agrees(name):
    residuals, options = RESIDUALS[name]
    options = {"methods": "adaptive", "reference": DESIGN.T @ DESIGN} | options
    (row,) = by_entry_point("compare", residuals, **options).rows
    assert row.codes == (() if name == "plain" else ("at_bound",)) and row.g < 1e-4


@pytest.mark.parametrize("name", RESIDUALS)
def test_sandwich_agrees(name):
    """Each residual is observed twice, one above and one below, so that it has a score."""
    residuals, options = RESIDUALS[name]

    def terms(x):
        return np.r_[residuals(x) + 1, residuals(x) - 1] ** 2 / 4

    result = quietly(jaxcov.sandwich, terms, np.zeros(3), backend="python", **options)
    at_zero = residuals(np.zeros(3))
    scores = np.vstack([DESIGN, DESIGN]) * np.r_[at_zero + 1, at_zero - 1][:, None] / 2
    influence = np.linalg.solve(DESIGN.T @ DESIGN, scores.T)
    assert serious(result) == (set() if name == "plain" else {"at_bound"})
    assert_allclose(result.stderr, np.linalg.norm(influence, axis=1), rtol=1e-4)


@pytest.mark.parametrize("route", ["terms", "sparse"])
@pytest.mark.parametrize("name", ["plain", "soft"])
def test_loose_tolerance_costs_no_more_calls(name, route):
    terms = terms_of(CASES[name], 0)
    loose, default = by_route(route, terms, rtol=1e-3), by_route(route, terms)
    assert loose.diagnostics == ()
    assert_within_bound(loose, true_stderr(CASES[name], 0), reference_error=1e-10)
    assert loose.n_evals <= default.n_evals


@pytest.mark.parametrize("route", ["number", "sparse"])
def test_held_kink_does_not_make_its_neighbours_flat(route):
    """A broken stick, whose least squares put the break on a data point."""
    x = np.repeat(np.arange(10.0), 3)
    y = np.minimum(x, 4) / 2 + np.random.default_rng(33).normal(0, 0.2, 30)
    slope, intercept = np.polyfit(np.minimum(x, 4), y, 1)

    def terms(p):
        residuals = y - intercept - p[0] - (slope + p[1]) * np.minimum(x, 4 + p[2])
        return np.r_[residuals / 0.2, p[3:]] ** 2 / 2

    result = by_route(route, terms)
    assert serious(result) == {"nonsmooth"} and np.isfinite(result.stderr[:2]).all()
    assert not quietly(result.select, [1]).ok


def test_many_uncertain_modes_are_not_null_ones():
    """The errors of all the modes add up to more than any curvature, but no one mode's does."""
    first, second = np.random.default_rng(0).integers(N, size=(2, 4 * N))
    design = np.vstack([np.eye(N)[first] - np.eye(N)[second], np.eye(N) / 3])

    def terms(x):
        z = np.r_[x[first] - x[second], x / 3]
        return np.cosh(z) + 1e-4 * np.sin(1e9 * z + np.arange(len(z)))

    result = by_route("sparse", terms)
    assert serious(result) <= {"inaccurate"}
    assert_within_bound(result, np.sqrt(np.diag(np.linalg.inv(design.T @ design))))


# Those cases that JAX cannot trace as they are written.
TRACEABLE = {
    "undeclared edge": lambda a, b: [jnp.where(a >= 0, a, np.nan), a * a / 2, 5 * (a - b) ** 2],
    "separated": lambda a, b: [jnp.logaddexp(0, b - 20 - a), b * b],
}


@pytest.fixture(scope="module")
def traced_results():
    """`covariance_fn` on each case with no options. They are branches of one compiled function."""
    names = [name for name, case in CASES.items() if not case.options]
    extras = [TRACEABLE.get(name, CASES[name].extra) for name in names]

    def total(x, branch, weights, noise):
        chain = jnp.r_[jnp.cosh(x[2:]), jnp.cosh(weights * jnp.diff(x[1:]))]
        chain += noise * jnp.sin(1e9 * jnp.r_[x[2:], jnp.diff(x[1:])] + np.arange(len(chain)))
        each = jnp.stack([sum(extra(x[0], x[1])) for extra in extras])
        own = each.max(where=np.arange(len(each)) == branch, initial=-np.inf)  # one term for all
        return own + chain.sum()

    def args(name):
        return np.array(names.index(name)), links(list(CASES).index(name)), float(CASES[name].noise)

    with jax.enable_x64(True):
        f = jaxcov.covariance_fn(total, np.zeros(N), args("plain"))
        return {name: jax.tree.map(np.asarray, f(np.zeros(N), *args(name))) for name in names}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "name"), [(seed, name) for seed, name in enumerate(CASES) if not CASES[name].options]
)
def test_the_traced_form_agrees(traced_results, seed, name):
    case, found = CASES[name], traced_results[name]
    assert found.ok == (not case.serious)
    if found.ok:
        assert_within_bound(found, true_stderr(case, seed), reference_error=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_an_accelerator_agrees(accelerator, seed, name):
    case, weights = CASES[name], links(seed)
    extra, options = TRACEABLE.get(name, case.extra), case.options or {}

    def total(x):
        chain = jnp.r_[jnp.cosh(x[2:]), jnp.cosh(weights * jnp.diff(x[1:]))]
        if case.noise:
            moves = jnp.r_[x[2:], jnp.diff(x[1:])]
            chain += case.noise * jnp.sin(1e9 * moves + np.arange(len(chain)))
        return sum(extra(x[0], x[1])) + chain.sum()

    result = quietly(jaxcov.covariance, total, np.zeros(N), backend="jax", **options)
    assert serious(result) == case.serious
    assert_agree(result, by_route("number", terms_of(case, seed), **options))
    if case.hessian is not None:
        assert_within_bound(result, true_stderr(case, seed), reference_error=1e-10)
