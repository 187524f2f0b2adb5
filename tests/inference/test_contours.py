"""Joint profile regions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from iminuit import Minuit
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import LinearConstraint

import jaxcov
from tests.helpers import ROOT, codes, flagged, logistic_data, logistic_fit, numpy_logistic

LEVEL = stats.chi2(2).ppf(0.95)


def area(points):
    x, y = points.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def test_a_gaussian_gives_its_ellipse():
    design = np.random.default_rng(0).normal(size=(9, 4)) * [1e3, 1, 1e-3, 1]
    cov = np.linalg.inv(design.T @ design)[np.ix_([2, 0], [2, 0])]
    result = jaxcov.contour(
        lambda x: np.sum((design @ x) ** 2), np.zeros(4), which=[2, 0], errordef=1
    )
    assert not result.diagnostics and result.names == ("x[2]", "x[0]")
    assert_allclose(
        np.sum(result.points @ np.linalg.inv(cov) * result.points, axis=1), LEVEL, rtol=1e-4
    )
    assert_allclose(area(result.points), np.pi * LEVEL * np.linalg.det(cov) ** 0.5, rtol=5e-3)
    assert_allclose(result.cov, cov, rtol=1e-6)


def test_it_agrees_with_mncontour():
    design, y = logistic_data(cases=30, size=4)
    point = logistic_fit(design, y)[0]
    peer = Minuit(lambda b: numpy_logistic(b, design, y), point)
    peer.errordef, peer.tol = 0.5, 1e-4
    theirs = np.array(peer.migrad().mncontour("x1", "x2", cl=0.95, size=48))
    ours = jaxcov.contour(numpy_logistic, point, (design, y), which=[1, 2], backend="python").points
    assert_allclose(area(ours), area(theirs), rtol=3e-3)
    assert_allclose([ours.min(0), ours.max(0)], [theirs.min(0), theirs.max(0)], atol=0.01)


def test_a_region_that_bends_out_of_sight():
    def deviance(x, y):
        return x**2 + (y - 1.5 * x**2) ** 2

    result = jaxcov.contour(
        lambda p: deviance(*p[:2]) / 2 + (p[2] - p[0]) ** 2,
        [0, 0, 0],
        which=[0, 1],
        backend="python",
    )
    assert_allclose(deviance(*result.points.T), LEVEL, rtol=1e-3)
    assert_allclose(area(result.points), np.pi * LEVEL, rtol=0.03)  # a shear keeps areas
    assert Path(result.points).contains_points([(2.2, 7.26), (-2.2, 7.26)]).all()


@pytest.mark.parametrize("declared", [True, False])
def test_a_region_cut_by_an_edge(declared):
    result = jaxcov.contour(
        lambda x: x @ x / 2 if x[0] + x[1] <= 1 else np.nan,
        np.zeros(3),
        which=[0, 1],
        constraints=LinearConstraint([1, 1, 0], ub=1) if declared else None,
        backend="python",
    )
    angle = np.arccos((2 * LEVEL) ** -0.5)
    assert codes(result) == {"at_bound"}
    assert_allclose(area(result.points), LEVEL * (np.pi - angle + np.sin(2 * angle) / 2), rtol=0.01)


def test_an_open_region():
    result = flagged(
        jaxcov.contour,
        lambda x: np.tanh(x[0]) ** 2 + x[1] ** 2,
        [0, 0],
        which="x",
        backend="python",
    )
    assert codes(result) == {"singular"} and np.isfinite(result.points).all()


@pytest.mark.parametrize("cap", [3, 400])
def test_a_cap_on_calls(cap):
    result = flagged(
        jaxcov.contour, lambda x: np.sum(np.cosh(x)), np.zeros(3), which=[0, 1], max_evals=cap
    )
    assert codes(result) == {"not_converged"} and result.n_evals <= cap and "NOT OK" in str(result)
    assert_allclose(2 * np.sum(np.cosh(result.points) - 1, axis=1), LEVEL, rtol=1e-3)


def test_table_plot_and_file(tmp_path):
    names = ["<b>a</b>", r"$\frac{b$"]
    result = jaxcov.contour(lambda x: x @ x / 2, [0, 0], which=names, names=names, backend="python")
    assert list(result.to_frame()) == names and "<b>a" not in result._repr_html_()
    figure = result.plot()
    figure.canvas.draw()
    assert_allclose(np.linalg.norm(figure.axes[0].lines[0].get_xydata(), axis=1), LEVEL**0.5)
    plt.close(figure)
    result.save(tmp_path / "region")
    assert_array_equal(jaxcov.load(tmp_path / "region").points, result.points)
    sample = jaxcov.load(ROOT / "tests" / "samples" / "contour-v2.npz")
    assert_allclose(np.sum(sample.points**2 * [1, 4], axis=1), LEVEL, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"which": 0}, "two different parameters, not 1"),
        ({"which": "x"}, "two different parameters, not 3"),
        ({"fixed": 0}, "no joint region"),
        ({"constraints": LinearConstraint([1, 1, 0], 0, 0)}, "no joint region"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        jaxcov.contour(lambda x: x @ x, np.zeros(3), **{"which": [0, 1]} | call)
