"""Results past dense size. `as_huge` brings that size within reach of a test."""

import json
import pickle

import basketball
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import sums
from bench.models.reference import newton, stderr_of
from tests.derivatives.sparsity.test_dense_size import chain
from tests.helpers import ROOT, as_huge, assert_within_bound, codes, diagnostic, flagged, quietly

N = 600
SMALL = {"terms": True, "max_memory": 5e6}  # N by N is 2.9 MB


def sparse(fun, point=None, args=(), call=jaxcov.covariance, **options):
    point = np.zeros(N) if point is None else point
    return as_huge(call, fun, point, args, **SMALL | {"backend": "python"} | options)


def chain_cov(size):
    steps = np.diff(np.eye(size), axis=0)
    return np.linalg.inv(np.eye(size) + steps.T @ steps)


@pytest.fixture(scope="module")
def panel():
    """The case, its sparse result, and its Hessian and scores in closed form."""
    case = sums.panel(N - 3)
    unit, x, y = case.args
    design = np.hstack([x, np.eye(N - 3)[unit]])
    mean = np.exp(design @ case.point)
    result = sparse(case.terms, case.point, case.args)
    return case, result, design.T * mean @ design, design * (mean - y)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("model", [sums.panel, sums.walk])
def test_twenty_thousand_parameters(model):
    case = model(20_000)
    result = jaxcov.covariance(case.total, case.point, case.args, max_memory=1e9)
    assert codes(result) <= {"lopsided"} and result.n_evals < 600
    assert_within_bound(result, case.stderr)
    assert result.stderr_rel_error.max() < 1e-8


def test_subsets_and_tables(panel):
    case, result, hessian, _ = panel
    assert isinstance(result, jaxcov.Covariance) and codes(result) == {"lopsided"}
    chosen = [0, 2, 300, 17]
    assert_allclose(result.select(chosen).cov, np.linalg.inv(hessian)[np.ix_(chosen, chosen)], 1e-8)
    assert_allclose(result.to_frame().stderr, case.stderr, rtol=1e-10)
    assert "575 rows are not shown" in repr(result) and "x[0]" in result._repr_html_()
    assert_allclose(result.sample(300).std(axis=0), case.stderr, rtol=0.2)
    for kind in ("intervals", "correlation", "ellipses", "steps"):
        assert result.plot(kind, which=[0] if kind == "steps" else [0, 1]).axes


@pytest.mark.parametrize("name", ["cov", "corr", "hessian"])
def test_matrix_that_will_not_fit(panel, name):
    with pytest.raises(ValueError, match=r"600 by 600 .* result\.select"):
        getattr(panel[1], name)


def test_matrices_that_fit(panel):
    case, _, hessian, _ = panel
    for memory in (2e7, None):  # room for a few matrices, and for all
        result = sparse(case.terms, case.point, case.args, max_memory=memory, fixed=1, errordef=1)
        rest = np.ix_(*[np.delete(np.arange(N), 1)] * 2)
        assert_allclose(result.hessian[rest], hessian[rest], rtol=1e-7, atol=1e-8)
        assert_allclose(result.cov[rest], 2 * np.linalg.inv(hessian[rest]), atol=1e-10)
        assert not result.cov[1].any() and not result.hessian[1].any()


@pytest.mark.parametrize(
    ("g", "gradient"),
    [
        (
            lambda p: jnp.exp((p[5] - p[9]) / 9),
            lambda p: np.exp((p[5] - p[9]) / 9) / 9 * (np.eye(N)[5] - np.eye(N)[9]),
        ),
        (lambda p: jnp.mean(p**2), lambda p: 2 * p / N),
        (lambda p: float(np.asarray(p)[:100].sum()), lambda p: np.arange(N) < 100),
    ],
)
def test_propagate(panel, g, gradient):
    case, result, hessian, _ = panel
    slope = gradient(case.point)
    truth = np.sqrt(slope @ np.linalg.solve(hessian, slope))
    assert_allclose(result.propagate(g).stderr, truth, rtol=1e-8)
    assert_allclose(result.propagate(g, method="simulation", draws=2000).stderr, truth, rtol=0.1)


def test_files(panel, tmp_path):
    result, path = panel[1], tmp_path / "result.npz"
    result.save(path)
    with np.load(path) as archive:
        assert json.loads(archive["manifest"].tobytes())["version"] == 3
        assert_array_equal(archive["stderr"], result.stderr)
    for again in (jaxcov.load(path), pickle.loads(pickle.dumps(result))):
        assert repr(again) == repr(result)
        assert_array_equal(again.select([0, 9]).cov, result.select([0, 9]).cov)


def test_sample_of_version_two():
    result = jaxcov.load(ROOT / "tests" / "samples" / "sparse-v2.npz")
    assert_allclose(result.stderr, np.sqrt(np.diag(chain_cov(40))), rtol=1e-9)
    assert_allclose(result.select([3, 4]).cov, chain_cov(40)[3:5, 3:5], rtol=1e-9)


def test_flat_directions_are_named():
    def fun(x):  # x[0] has no effect, and only the differences of the last 300 do
        return np.r_[chain(x[1:300]), np.cosh(np.diff(x[300:]))]

    result = flagged(sparse, fun)
    found = diagnostic(result, "singular")
    assert codes(result) == {"singular"}
    assert found.parameters == tuple(f"x[{i}]" for i in (0, *range(300, N)))
    assert "x[0]" in found.message and "the direction (x[" in found.message
    assert_allclose(result.stderr[1:300], np.sqrt(np.diag(chain_cov(299))), rtol=1e-9)
    assert np.isinf(result.stderr[300:]).all()
    assert_allclose(result.propagate(lambda x: x[400] - x[300]).stderr, 10, rtol=1e-8)
    assert np.isinf(flagged(result.propagate, lambda x: x[400]).stderr)


def test_many_flat_directions():
    result = flagged(sparse, lambda x: np.cosh(np.r_[x[:100], x[100::2] + 2 * x[101::2]]))
    assert "and 247 more" in diagnostic(result, "singular").message
    assert_allclose(result.stderr, np.where(np.arange(N) < 100, 1, np.inf))


@pytest.mark.parametrize(
    ("extra", "options", "code", "who"),
    [
        (lambda a, b: [a * a, b * b, 5 * a * b], {}, "not_minimum", 2),
        (lambda a, b: [-a * a, b * b], {}, "not_minimum", 1),
        (lambda a, b: [(a - 1) ** 2, b * b], {}, "not_converged", 1),
        (lambda a, b: [abs(a) + a * a, b * b], {}, "nonsmooth", 1),
        (lambda a, b: [(a + 1) ** 2, (a - b) ** 2], {"bounds": {0: (0, None)}}, "at_bound", 1),
        (lambda a, b: [a - a * a, b * b], {"bounds": {0: (0, None)}}, "at_bound", 1),
        (lambda a, b: [np.logaddexp(0, -20 - a), b * b], {}, "not_converged", 1),
        (lambda a, b: [(a * b + a + b - 1e-5) ** 2], {}, "singular", 2),
    ],
)
def test_findings(extra, options, code, who):
    result = flagged(sparse, lambda x: np.r_[extra(x[0], x[1]), chain(x[2:])], **options)
    assert codes(result) == {code}
    assert diagnostic(result, code).parameters == ("x[0]", "x[1]")[:who]
    assert_allclose(result.stderr[2:], np.sqrt(np.diag(chain_cov(N - 2))), rtol=1e-8)


def test_sum_to_zero():
    result = sparse(chain, constraints=LinearConstraint(np.ones(N), 0, 0), max_memory=2e7)
    cov = chain_cov(N) - 1 / N  # the constant vector has unit curvature
    assert_within_bound(result, np.sqrt(np.diag(cov)))
    assert_allclose(result.cov, cov, atol=1e-9)
    assert_allclose(result.hessian @ cov, np.eye(N) - 1 / N, atol=1e-8)


@pytest.mark.parametrize("shift", [0, 1])
def test_dense_factor(shift):
    """Random games fill the factor in. With no team as the reference, their level is flat."""
    first, second = np.random.default_rng(0).integers(N, size=(2, 8 * N))
    design = np.eye(N)[first] - np.eye(N)[second]

    def fun(x):
        return np.cosh(np.r_[x[first] - x[second], shift * x[0]])

    if shift:
        hessian = design.T @ design + np.diag(np.eye(N)[0])
        result = sparse(fun, max_memory=2e7)
        assert_within_bound(result, stderr_of(hessian))
        assert_allclose(result.hessian, hessian, atol=1e-8)
    else:
        result = flagged(sparse, fun, max_memory=2e7)
        contrast = np.eye(N)[3] - np.eye(N)[7]
        truth = contrast @ np.linalg.pinv(design.T @ design, hermitian=True, rtol=1e-9) @ contrast
        assert codes(result) == {"singular"} and np.isinf(result.stderr).all()
        assert_allclose(result.propagate(lambda x: x[3] - x[7]).cov, truth, rtol=1e-8)


@pytest.mark.parametrize(
    ("fun", "options", "reason"),
    [
        (
            lambda x: np.cosh(x - x[np.random.default_rng(0).integers(N, size=(12, N))]),
            {},
            "fill in",
        ),
        (lambda x: np.cosh(x + x.sum()), {}, "too many parameters"),
        (lambda x: np.cosh(x).sum(), {"terms": False}, "terms=True"),
    ],
)
def test_refusal(fun, options, reason):
    with pytest.raises(ValueError, match=f"600 free parameters need .*{reason}"):
        sparse(fun, **options)


def test_memory_changes_no_number():
    def fit(memory):
        options = {"terms": True, "backend": "python", "max_memory": memory}
        return jaxcov.fit(lambda x: chain(x - 0.5), np.zeros(1100), **options)

    short, ample = fit(1e7), fit(None)
    assert short.ok and ample.ok and short.n_evals == ample.n_evals
    assert_array_equal(short.params, ample.params)
    assert_array_equal(short.stderr_rel_error, ample.stderr_rel_error)
    assert_allclose(short.stderr, ample.stderr, rtol=1e-14)


def test_memory_refuses_a_model_that_is_not_large():
    with pytest.raises(ValueError, match=r"max_memory is 10\.0 MB"):
        jaxcov.covariance(chain, np.zeros(N), terms=True, backend="python", max_memory=1e7)


def test_an_ill_conditioned_chain_needs_no_dense_matrices():
    """A random walk from a known start, whose variance after k steps is k."""
    result = jaxcov.least_squares(
        lambda x: np.diff(x, prepend=0) - 1,
        np.zeros(3000),
        absolute_sigma=True,
        backend="python",
        max_memory=1e8,
    )
    assert result.stderr == pytest.approx(np.sqrt(np.arange(1, 3001)), rel=1e-6)


@pytest.mark.parametrize("cap", [None, 20])
def test_a_batch_of_huge_fits(cap):
    options = {"terms": True, "backend": "python", "max_memory": 1e9, "max_evals": cap}
    arguments = lambda x, centre: chain(x - centre), np.zeros((2, 200)), (np.array([0, 0.3]),)
    result = quietly(as_huge, jaxcov.fit_batch, *arguments, **options)
    assert result.ok.tolist() == [cap is None] * 2
    assert_allclose(result.cov[1], chain_cov(200) * (np.nan if cap else 1), atol=1e-9)


def test_sandwich_of_a_huge_model_with_overlapping_equalities():
    rows = np.vander(np.linspace(-1, 1, 100), 3).T
    y = np.random.default_rng(0).normal(size=(3, 100))
    along = np.eye(100) - np.linalg.pinv(rows) @ rows
    point = along @ y.mean(axis=0)
    options = {"constraints": LinearConstraint(rows, 0, 0), "backend": "python", "max_memory": 1e8}
    result = as_huge(jaxcov.sandwich, lambda x: (x - y).ravel() ** 2 / 2, point, **options)
    assert_allclose(result.stderr, np.sqrt(along**2 @ np.sum((point - y) ** 2, axis=0)) / 3, 1e-8)


@pytest.mark.parametrize("memory", [5e6, None])
@pytest.mark.parametrize("rows_in_cluster", [None, 2, 100])
def test_sandwich(panel, memory, rows_in_cluster):
    case, _, hessian, scores = panel
    count, factor, clusters = len(scores), 1, None
    if rows_in_cluster:
        clusters = (np.arange(count) + 1) // rows_in_cluster
        scores = np.eye(clusters.max() + 1)[clusters].T @ scores
        factor = len(scores) / (len(scores) - 1) * (count - 1) / (count - N)
    influence = np.sqrt(factor) * np.linalg.solve(hessian, scores.T)
    options = {"clusters": clusters, "max_memory": memory, "backend": "python"}
    result = quietly(as_huge, jaxcov.sandwich, case.terms, case.point, case.args, **options)
    assert codes(result) == ({"singular_scores", "few_clusters"} if len(scores) < N else set())
    assert_within_bound(result, np.linalg.norm(influence, axis=1))
    assert_allclose(result.stderr, np.linalg.norm(influence, axis=1), rtol=1e-6)
    assert result.n_evals < 1000
    assert_allclose(quietly(result.select, [0, 1]).cov, influence[:2] @ influence[:2].T, rtol=1e-7)


@pytest.mark.slow
def test_league_past_a_thousand():
    games = basketball.simulate(0, teams=1000, games=10_000)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    result = jaxcov.covariance(basketball.nll, point, (games,))
    assert result.diagnostics == () and result.n_evals < 2500
    assert_within_bound(result, stderr_of(hessian))
    assert_allclose(result.cov @ result.hessian, np.eye(1003), atol=1e-9)
