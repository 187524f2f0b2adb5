"""The line search, on functions of one parameter with a step that is given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.line_search import Step, search_line
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import DensePreconditioner
from jaxcov._problem.problem import make_problem


def search(fun, slope, move, upper=np.inf, approach=False, exact=False):
    """Search from zero, where `fun` has this `slope`. Return the end, `blocked` and the calls."""
    options = {"backend": "python", "bounds": [(None, upper)]}
    with open_evaluator(make_problem(lambda x: fun(x[0]), [0.0], (), options)) as evaluator:
        base, before = BasePoint.of(evaluator), evaluator.budget.spent
        here = Iterate.at(np.zeros(1), base.value[0], DensePreconditioner(np.eye(1)))
        step = Step(np.array([move]), -slope * move, upper / move, np.zeros(1), exact=exact)
        trial, blocked = search_line(Objective(base), here, step, approach)
        return trial and trial.x[0], blocked, evaluator.budget.spent - before


def parabola(x):
    return (x - 1) ** 2 / 2


@pytest.mark.parametrize(
    ("move", "calls"), [(1, 1), (0.5, 2), (1.5, 2), (5, 2), (50, 3), (0.02, 4)]
)
def test_the_minimum_of_a_parabola_is_found_from_any_step(move, calls):
    assert search(parabola, -1, move) == (pytest.approx(1), False, calls)


def test_a_leap_across_the_valley_is_refused():
    """The far end is a little lower than the start, but far less so than the slope promised."""
    end, _, _ = search(lambda x: np.cosh(x - 3), -np.sinh(3), 5.99)
    assert_allclose(end, 3, atol=0.1)


def test_an_uphill_step_finds_nothing():
    assert search(lambda x: x, -1, 1)[:2] == (None, False)


def test_a_fall_below_the_rounding_is_taken_on_trust():
    assert search(lambda x: 1e6 + parabola(x + 1 - 1e-6), -1e-6, 1e-6) == (1e-6, False, 1)


def test_it_lands_on_a_bound_only_if_the_function_leads_there():
    assert search(parabola, -1, 0.5, upper=0.5)[0] == 0.5
    assert search(lambda x: parabola(x) if x < 0.5 else -50, -1, 0.5, upper=0.5)[0] < 0.5


def test_an_undeclared_edge_is_approached_only_on_request():
    def fun(x):
        return parabola(x) if x < 0.3 else np.nan

    (near, blocked, _), (at, _, _) = search(fun, -1, 1), search(fun, -1, 1, approach=True)
    assert blocked and 0 < near < 0.2 and 0.3 - 1e-6 < at < 0.3


def test_an_exact_search_lands_on_a_kink():
    assert_allclose(search(lambda x: abs(x - 0.0123), -1, 1, exact=True)[0], 0.0123, atol=1e-9)
