"""The sizes of calls, from timings that the tests supply."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.runner import Pace
from jaxcov._problem.problem import make_problem


def paced(*calls):
    pace = Pace()
    for seconds, points in calls:
        pace.note(seconds, points)
    return pace


def test_dispatch_and_stalls_do_not_split_a_cheap_stage():
    usual = [(1e-3, 100)] * 3
    for latest in ([], [(5e-4, 1)] * 4, [(0.1, 100)]):
        assert paced(*usual, *latest).call_size(40, 2048, threads=2) >= 40


def test_a_function_that_slows_down_soon_gets_short_calls():
    pace, seconds = paced(*[(1e-3, 100)] * 10), []
    for _ in range(30):
        points = pace.call_size(10**5, 2048, threads=2)
        seconds.append(1e-3 * points)
        pace.note(seconds[-1], points)
    assert sum(each > 0.5 for each in seconds) <= 7 and seconds[-1] < 0.3


def test_a_slow_function_is_shared_among_threads():
    pace = paced((0.01, 1))
    assert pace.call_size(8, 2048, threads=4) == 2


def test_a_long_batch_does_not_keep_a_poor_guess(monkeypatch):
    points = np.random.default_rng(0).normal(size=(200_000, 1))
    with open_evaluator(make_problem(lambda x: jnp.sum(x**2), np.zeros(1), (), {})) as evaluator:
        blocks, sizes = evaluator.engine.blocks, []

        def note(seconds, count):  # in place of the clock
            sizes.append(count)
            blocks.pace.seconds_per_row = 1e-7

        blocks.pace.seconds_per_row = 1.0
        monkeypatch.setattr(blocks.pace, "note", note)
        assert_allclose(evaluator.at(points), points[:, 0] ** 2)
    assert sizes[0] == blocks.lanes and len(sizes) < len(points) / blocks.lanes / 10
