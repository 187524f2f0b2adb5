"""Problems that are derived from another: one fit of a batch, and a further start."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from jaxcov._problem.problem import make_problem, with_new_chart

PARAMS = np.array([[0.2, 0.3, 0.5, 1.0], [0.1, 0.1, 0.8, 2.0], [0.6, 0.2, 0.2, 3.0]])
DATA = np.arange(12.0).reshape(3, 4)
SHARES = LinearConstraint([1, 1, 1, 0], 1, 1)


def distance(p, data, shared):
    return shared * np.sum((p - data["y"]) ** 2)


def batch_of(**options):
    args = {"y": DATA.T}, 2.0
    return make_problem(distance, PARAMS, args, options, batched=True, in_axes=(1, None))


@pytest.mark.parametrize("options", [{}, {"fixed": 3}, {"fixed": 3, "constraints": SHARES}])
def test_fits_taken_from_a_batch_keep_their_own_data_and_fixed_values(options):
    expected = 2 * np.sum((PARAMS - DATA) ** 2, axis=1)
    last = batch_of(**options).single_fit(2)
    for single in (last, with_new_chart(last)):
        assert single.per_fit is None
        np.testing.assert_allclose(single.chart.points(single.origin), PARAMS[[2]])
        np.testing.assert_allclose(single.fun(single.origin[0], *single.args), expected[2])


def test_a_further_start_is_moved_inside_and_keeps_the_fixed_values():
    options = {"fixed": 3, "constraints": SHARES}
    problem = make_problem(distance, PARAMS[0], ({"y": DATA[0]}, 1.0), options)
    start = problem.start_coordinates(np.array([1.0, 1.0, 1.0, 7.0]), "starts[0]")
    np.testing.assert_allclose(problem.chart.points(start), [1 / 3, 1 / 3, 1 / 3, 1])
    with pytest.raises(ValueError, match=r"starts\[0\] must be finite"):
        problem.start_coordinates(np.full(4, np.nan), "starts[0]")
