"""The sizes of calls, from timings that the tests supply."""

from jaxcov._evaluation.engines.pacing import Pace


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
    assert pace.call_size(8, 2048, threads=4) == 2 and not pace.can_hide(8)
