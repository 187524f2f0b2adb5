"""The sizes, the arithmetic and the failures of an accelerator, through a stand-in for one."""

import contextlib
import itertools
import re
from types import SimpleNamespace

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seasons
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import stderr_of
from jaxcov._evaluation import runner
from jaxcov._evaluation.engines import CompiledEngine, Points
from jaxcov._evaluation.evaluator import Budget, Evaluator
from jaxcov._evaluation.routes import open_evaluator, open_terms
from jaxcov._evaluation.tracing import Tracer, choices_of_traced
from jaxcov._plain.certificate import Plan
from jaxcov._plain.places import Where
from jaxcov._plain.rounds import Fits
from jaxcov._plain.search import Search
from jaxcov._posterior import sampler
from jaxcov._problem.problem import make_problem
from tests.accelerator import Accelerator
from tests.helpers import assert_within_bound, codes, routes

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
SAMPLES = np.random.default_rng(0).normal(3, 2, (40, 30))
MINIMA = np.column_stack([SAMPLES.mean(axis=1), SAMPLES.std(axis=1)])
ERRORS = MINIMA[:, 1:] / np.sqrt([30, 60])

in_either_stage = pytest.mark.parametrize("stage", ["compiling", "running"])


def normal(p, y):
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def log_gamma(x):
    return jnp.sum(jnp.exp(x) - 3 * x)


@contextlib.contextmanager
def uncompiled_fits(fun, points, args, in_axes):
    """What sizes the blocks of a batch, with none of them compiled."""
    problem = make_problem(fun, points, args, {}, batched=True, in_axes=in_axes)
    with Budget(problem) as budget, np.errstate(all="ignore"):
        traced = choices_of_traced(problem)[0]
        program = Tracer(problem, traced, True, budget.session.conversions).trace()
        engine = CompiledEngine(problem, program)
        evaluator = Evaluator(problem, engine, budget)
        evaluator.value = np.zeros(len(points))
        with contextlib.closing(engine):
            yield Fits(evaluator, Plan.of("adaptive", None))


# The stand-in itself


def test_the_stand_in_jitters_and_leaves_no_trace():
    points = np.tile(POINT, (50, 1)) + np.linspace(0, 1, 50)[:, None]

    def twice():
        with open_evaluator(make_problem(logistic, POINT, DATA, {})) as evaluator:
            return evaluator.at(points), evaluator.at(points)

    before = twice()
    with Accelerator():
        first, second = twice()
    assert 0.3 < np.mean(first != second) < 0.95
    assert_allclose([first, second], before, rtol=2e-15)
    assert_array_equal([*before, *twice()], [before[0]] * 4)


# Sizes


@pytest.mark.slow
def test_a_block_holds_256_leagues_on_80_gb_and_some_on_6(accelerator, league):
    games, point, _ = league
    call = np.tile(point, (1024, 1)), (seasons.replay(games, point, 1024),), seasons.IN_AXES
    with uncompiled_fits(basketball.nll, *call) as fits:
        search, certificate = fits.search_task(True), fits.certify_task
        assert fits.device.width(search) > fits.device.width(certificate) >= 256
        accelerator.card_bytes = 6e9
        assert fits.compiles_search(1024) and fits.compiles_pass(1024)
        assert fits.device.width(search) > fits.device.width(certificate) >= 8


@pytest.mark.parametrize("card_bytes", [6e9, 80e9])
def test_no_step_in_the_data_cuts_a_block_by_more_than_half(accelerator, card_bytes):
    """Each length but the first is one more than the last, or at most twice it."""
    accelerator.card_bytes, work = card_bytes, []
    for rows in sorted(2**power + more for power in range(10, 23) for more in (0, 1)):
        call = np.ones((2**15, 2)), (np.zeros(rows),), (None,)
        with uncompiled_fits(normal, *call) as fits:
            sizes = map(fits.device._choose_sizes, (fits.search_task(True), fits.certify_task))
            work.append(
                [fits.evaluator.engine.blocks.lanes]
                + [count for width, lanes in sizes for count in (width, lanes // width * width)]
            )
    work = np.array(work)
    assert (work[1:] >= work[:-1] / 2).all(), work
    assert (work[0] >= 2**13).all() and (work[-1] >= 2).all()


def test_the_sizes_follow_the_card_and_not_what_is_free(accelerator):
    def lanes(card_bytes, in_use):
        accelerator.card_bytes, accelerator.in_use = card_bytes, in_use
        with uncompiled_fits(normal, np.ones((2**15, 2)), (np.zeros(500),), (None,)) as fits:
            return fits.evaluator.engine.blocks.lanes

    assert lanes(2**28, 0) == lanes(2**28, 2**27) == 4 * lanes(2**26, 0)


@pytest.mark.parametrize("n_terms", [6_000, 200_000])
def test_a_call_of_the_terms_holds_many_points_and_returns_little(accelerator, n_terms):
    owner = np.arange(n_terms) % 40
    problem = make_problem(lambda x, own: jnp.sum(x[own] ** 2), np.zeros(40), (owner,), {})
    with open_evaluator(problem) as whole, open_terms(whole) as terms:
        assert 2**24 <= 8 * n_terms * terms.engine.blocks.width <= 2**25


def test_a_small_call_is_not_mostly_its_own_check(accelerator):
    """A new kernel has each of its lanes checked once, which is one launch."""
    first = jaxcov.covariance(logistic, POINT, DATA)
    calls, accelerator.calls = accelerator.calls, []
    assert sum(call.rows for call in calls) - first.n_evals <= 2 * calls[0].lanes <= 512
    again = jaxcov.covariance(logistic, POINT, DATA)
    assert sum(call.rows for call in accelerator.calls) - again.n_evals <= 0.05 * again.n_evals
    assert len(calls) <= len(accelerator.calls) + 1


@pytest.mark.parametrize(
    ("shape", "count"), [((1, 5), 1), ((1, 322), 1), ((500, 4), 1), ((64, 322), 4), ((10**6, 3), 4)]
)
def test_only_a_large_call_is_spread_over_all_devices(monkeypatch, shape, count):
    cards = [SimpleNamespace(platform="gpu", id=number) for number in range(4)]
    monkeypatch.setattr(jax, "local_devices", lambda backend: cards)
    assert runner._default_devices(shape) == tuple(cards[:count])


# Running out of memory


def assert_narrowed(accelerator, work):
    """By halves, as far as it had to and no further, and in float64."""
    calls, limit = accelerator.calls_for(work), accelerator.max_lanes[work]
    assert {(call.lanes, call.dtype) for call in calls} == {(limit, np.dtype(float))}
    failed = sorted(set(accelerator.failures))
    assert all(b == 2 * a for a, b in itertools.pairwise([limit, *failed])) and failed


@in_either_stage
def test_a_full_device_narrows_a_block_of_points(accelerator, stage):
    accelerator.max_lanes, accelerator.fails_in = {"points": 16}, stage
    result = jaxcov.covariance(logistic, POINT, DATA)
    assert (result.backend, result.diagnostics) == ("jax", ())
    assert_allclose(result.stderr, stderr_of(HESSIAN), rtol=1e-9)
    assert_narrowed(accelerator, "points")


@in_either_stage
def test_a_device_with_no_room_at_all_still_gives_float64(accelerator, stage):
    accelerator.max_lanes, accelerator.fails_in = {"points": 0}, stage
    result = jaxcov.covariance(logistic, POINT, DATA)
    assert (result.backend, codes(result)) == ("python", {"uncompiled"})
    assert_allclose(result.stderr, stderr_of(HESSIAN), rtol=1e-9)


def test_a_block_that_the_free_memory_cannot_hold_is_narrowed_before_it_runs(accelerator):
    def lanes():
        with open_evaluator(make_problem(logistic, POINT, DATA, {})) as evaluator:
            return evaluator.engine.blocks.lanes

    roomy = lanes()
    accelerator.in_use = 0.75 * accelerator.card_bytes - 8 * len(DATA[1]) * roomy
    assert 1 < lanes() < roomy


@pytest.mark.slow
@in_either_stage
def test_a_full_device_narrows_a_block_of_fits(accelerator, compiled, stage):
    accelerator.max_lanes, accelerator.fails_in = {"search": 16, "certify": 16}, stage
    batch = jaxcov.fit_batch(normal, 1.2 * MINIMA, (SAMPLES,))
    assert batch.ok.all() and routes(batch) == {"compiled": len(SAMPLES)}
    assert_allclose(batch.stderr, ERRORS, rtol=1e-5)
    assert_narrowed(accelerator, "search")
    assert_narrowed(accelerator, "certify")


def test_running_out_of_memory_midway_loses_no_point(accelerator):
    moves = np.random.default_rng(0).normal(size=(100_000, 2))
    with open_evaluator(make_problem(lambda x: x @ x, np.zeros(2), (), {})) as evaluator:
        rows, values = np.arange(len(moves)), np.full(len(moves), np.nan)
        points = Points.along(np.zeros((1, 2)), moves[:1000], 0 * rows, rows % 1000, moves[:, 0])
        for part, found in evaluator.engine.run(points):
            values[part], accelerator.max_lanes = found, {"points": 64}
    assert_allclose(values, np.sum(points.coordinates() ** 2, axis=1), rtol=1e-14)
    assert {call.lanes for call in accelerator.calls} == {256, 64}


@pytest.fixture
def compiled_draws(monkeypatch):
    monkeypatch.setattr(sampler, "_MIN_TOTAL_NUMBERS", 0)
    monkeypatch.setattr(sampler, "_MIN_BLOCK_NUMBERS", 0)


@pytest.mark.slow
@in_either_stage
def test_a_full_device_narrows_a_block_of_draws(accelerator, compiled_draws, stage):
    accelerator.max_lanes, accelerator.fails_in = {"draws": 1024}, stage
    accelerator.card_bytes = 1e7  # for blocks of 4,096 draws
    result = jaxcov.posterior(log_gamma, np.full(3, np.log(3)), draws=2**14)
    assert result.ok
    assert_allclose(result.stderr, stats.loggamma(3).std(), rtol=4 * result.stderr_rel_error.max())
    assert_narrowed(accelerator, "draws")


# Jitter


@pytest.mark.slow
def test_jitter_changes_neither_the_pattern_nor_the_verdict_of_a_league(league):
    games, point, truth = league
    exact = jaxcov.covariance(basketball.nll, point, (games,))
    with Accelerator(card_bytes=2e8):  # a CPU takes long over the lanes of a larger one
        result = jaxcov.covariance(basketball.nll, point, (games,))
    assert (result.backend, result.diagnostics) == ("jax", ())
    assert result.n_evals < 1.1 * exact.n_evals
    assert_within_bound(result, truth)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_checkpoint_resumes_through_jitter(tmp_path, dtype):
    """It is written on the accelerator, and read there and on the CPU."""

    def run():
        result = jaxcov.covariance(
            lambda beta: logistic(beta, *DATA).astype(dtype), POINT, checkpoint=tmp_path / "run"
        )
        return result.cov.tolist(), result.ok, (tmp_path / "run").stat().st_size

    with Accelerator():
        first = run()
        assert run() == first
    assert run() == first


@pytest.mark.slow
def test_a_batch_resumes_through_jitter(accelerator, compiled, tmp_path):
    accelerator.max_lanes = {"search": 16, "certify": 16}  # as above, to compile nothing more
    accelerator.fails_in = "compiling"
    first = jaxcov.fit_batch(normal, 1.2 * MINIMA, (SAMPLES,), checkpoint=tmp_path / "run")
    accelerator.calls.clear()
    again = jaxcov.fit_batch(normal, 1.2 * MINIMA, (SAMPLES,), checkpoint=tmp_path / "run")
    assert first.ok.all() and {call.work for call in accelerator.calls} == {"points"}
    assert_array_equal(again.cov, first.cov)


@pytest.mark.slow
def test_a_fit_resumes_although_its_gradients_do_not_repeat(accelerator, tmp_path):
    sizes = set()
    for _ in range(2):
        fun, start = lambda x: jnp.sum(jnp.cosh(x)), np.linspace(-1, 2, 64)
        assert_allclose(jaxcov.fit(fun, start, checkpoint=tmp_path / "run").stderr, 1, rtol=1e-8)
        sizes.add((tmp_path / "run").stat().st_size)
    assert len(sizes) == 1


def test_jitter_leaves_the_pattern_of_a_batch(accelerator):
    """Each term of a chain belongs to two neighbours."""
    call = np.zeros((2, 40)), (np.ones((2, 39)),), 0
    with uncompiled_fits(lambda x, w: jnp.cosh(w * jnp.diff(x)).sum(), *call) as fits:
        owner = fits.device.terms.pattern.owner
    assert_array_equal(np.sort(owner, axis=0)[:2], [np.arange(39), np.arange(1, 40)])
    assert (owner < 40).sum() == 2 * 39


@pytest.mark.slow
def test_rounding_in_float32_does_not_pass_for_a_bend(accelerator):
    """A first step may change the function by little more than its last bits."""
    sets = [logistic_data(seed, size=4) for seed in range(100)]
    points, hessians = zip(*(logistic_fit(*data) for data in sets))
    f = jaxcov.covariance_fn(logistic, points[0], sets[0])
    found = jax.vmap(f)(*(jnp.array(np.array(each)) for each in (points, *zip(*sets))))
    assert found.stderr.dtype == np.float32 and found.ok.all()
    assert_within_bound(jax.tree.map(np.asarray, found), [stderr_of(h) for h in hessians])


# Precision, and the programs for CUDA


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxcov.covariance(logistic, POINT, DATA),
        lambda: jaxcov.fit(logistic, POINT, DATA),
        lambda: jaxcov.hessian(logistic, POINT, DATA),
        lambda: jaxcov.posterior(logistic, POINT, DATA, draws=2048),
        lambda: jaxcov.covariance_batch(normal, MINIMA, (SAMPLES,))[3],
    ],
    ids=["covariance", "fit", "hessian", "posterior", "batch"],
)
def test_a_device_without_float64_gives_way_to_the_cpu(accelerator, call):
    accelerator.has_float64 = False
    result = call()
    assert result.ok and "on_cpu" in codes(result)
    assert all(call.lanes <= 64 and call.dtype == float for call in accelerator.calls)


def test_a_device_that_rounds_to_float32_is_found_out(monkeypatch):
    def card(rounding):
        monkeypatch.setattr(jax, "device_put", lambda value, device: rounding(value))
        return runner.has_float64.__wrapped__(SimpleNamespace(platform="tpu"))

    assert card(np.float64) and not card(np.float32)


def narrow_logistic(beta, design, y):
    eta = design.astype(jnp.float32) @ beta.astype(jnp.float32)
    return jnp.sum(jnp.logaddexp(0, eta) - y * eta)


def assert_fit_for_cuda(function, *arguments):
    """It lowers, never calls the host, and leaves no product of float32 numbers to TF32."""
    with jax.enable_x64(True):
        traced = jax.jit(function).trace(*jax.eval_shape(lambda: arguments))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*xf32>\n", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in each for each in products)
    assert "callback" not in text


def test_the_kernel_for_points_lowers_for_cuda(accelerator):
    result = jaxcov.covariance(narrow_logistic, POINT, DATA)
    assert result.ok
    assert_allclose(result.stderr, stderr_of(HESSIAN), rtol=1e-3)
    assert_fit_for_cuda(accelerator.calls[-1].function, *accelerator.calls[-1].arguments)


@pytest.mark.slow
def test_the_blocks_of_fits_lower_for_cuda(accelerator):
    call = np.tile(POINT, (300, 1)), (DATA[0], np.tile(DATA[1], (300, 1))), (None, 0)
    with uncompiled_fits(narrow_logistic, *call) as fits:
        which = np.arange(300)
        search = fits.search_rows(which, Search.at(fits.origins, False), 1)
        for task, rows in [
            (fits.search_task(True), search),
            (fits.certify_task, fits.certify_rows(which)),
        ]:
            blocks, inputs = fits.device.plan(task, Where(which, fits.origins), rows)
            assert_fit_for_cuda(*blocks.call_to_compile(inputs))
