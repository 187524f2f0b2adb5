"""Joint profile regions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from iminuit import Minuit
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import regions
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.regions import LEVEL, area, is_simple
from jaxcov._inference.profile.contours import crossing_sides
from tests.helpers import ROOT, codes, flagged, quietly


def contour(fun, point, **options):
    return jaxcov.contour(fun, point, which=[0, 1], backend="python", **options)


def bowl(x):
    return x @ x / 2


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


def test_an_amplitude_and_a_rate():
    times = np.linspace(10, 12, 10)
    y = np.exp(-0.5 * (times - 10)) + np.random.default_rng(0).normal(0, 0.05, 10)
    region = regions.curve_fit_region(lambda k: np.exp(-k * times), y, 0.05, (0, 2))
    result = contour(region.fun, region.point)
    assert not result.diagnostics and is_simple(result.points)
    assert_allclose(np.sort(result.points[:, 1])[[0, -1]], [0.4087, 0.6094], atol=5e-4)
    assert region.extent_error(result.points) < 3e-3


@pytest.mark.parametrize("seed", [*range(8), 20_014])  # in the last, a step ends in a corner
def test_bent_regions_with_nuisance_parameters(seed):
    region = regions.random_region(seed)
    result = contour(region.fun, region.point, bounds=region.bounds, max_evals=20_000)
    points, highest = result.points, region.bounds[1][1] or np.inf
    assert codes(result) == ({"at_bound"} if highest < np.inf else set()) and is_simple(points)
    assert region.extent_error(points) < 3e-3 and region.area_error(points) < 0.01
    assert points[:, 1].max() <= highest
    assert_allclose(region.deviance(points[points[:, 1] < highest - 1e-7]), LEVEL, rtol=1e-3)


def test_a_region_that_curls_round_says_that_the_profile_limits_fall_short():
    def fun(p):  # a hook: along it x rises, falls, and then rises further
        return (p[1] ** 2 + (p[0] - 4 * p[1] * (p[1] - 1.5) ** 2) ** 2 * 4) / 2

    result = contour(fun, [0, 0])
    y = LEVEL**0.5 * np.linspace(-1, 1, 10_001)
    farthest = np.max(4 * y * (y - 1.5) ** 2 + np.sqrt((LEVEL - y**2).clip(0)) / 2)
    assert result.ok and is_simple(result.points) and "reaches beyond" in str(result)
    assert_allclose(result.points[:, 0].max(), farthest, atol=2e-3 * np.ptp(result.points[:, 0]))
    assert_allclose(area(result.points), np.pi * LEVEL / 2, rtol=0.01)


def test_an_outline_that_misses_an_island_is_flagged():
    def fun(p):  # the search for the upper limit of x steps over the gap at 2
        return (p[0] ** 2 / (1 + p[0] ** 2 / 9) + p[1] ** 2) / 2 + 4 * np.exp(-50 * (p[0] - 2) ** 2)

    result = flagged(contour, fun, [0, 0])
    assert codes(result) == {"inaccurate"} and "stops short" in str(result)
    assert result.points[:, 0].max() < 2


def test_a_ring_gives_its_outer_boundary():
    result = contour(lambda p: 8 * (np.hypot(*p) - 3) ** 2 + (p[1] - 3) ** 2 / 50, [1e-9, 3])
    assert result.ok and area(result.points) > 0 and np.hypot(*result.points.T).min() > 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options", "expected"),
    [
        (bowl, {"bounds": [(-1, 1), (-0.5, 0.7)]}, 2.4),
        (bowl, {"bounds": [(-0.01, 0.01), (None, None)]}, 0.04 * LEVEL**0.5),
        (bowl, {"bounds": [(0, None)] * 2}, np.pi * LEVEL / 4),
        (bowl, {"constraints": LinearConstraint([[1, 5], [1, -5]], 0)}, np.arctan(0.2) * LEVEL),
        (bowl, {"constraints": LinearConstraint([1, 2], -1e-4, 1e-4)}, 4e-4 * (LEVEL / 5) ** 0.5),
        (bowl, {"bounds": [(-1e-3, 2e-3), (-1e-4, 1e-3)]}, 3.3e-6),
        (lambda x: abs(x[0]) + 2 * abs(x[1]), {}, LEVEL**2 / 4),
    ],
    ids=["box", "strip", "quadrant", "wedge", "hair", "speck", "diamond"],
)
def test_corners(fun, options, expected):
    result = contour(fun, np.zeros(2), **options)
    assert result.ok and is_simple(result.points)
    assert_allclose(area(result.points), expected, rtol=4e-3)


def test_sides_along_one_straight_edge_do_not_cross():
    along = np.sort(np.random.default_rng(1).normal(size=200))
    triangle = np.vstack([np.outer(along, [0.3, 1.1]), [-1, 1]])
    assert not crossing_sides(triangle).any()
    assert crossing_sides(np.array([[0.0, 0], [1, 1], [1, 0], [0, 1]])).tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("level", [0.01, 1 - 1e-6])
def test_extreme_levels(level):
    result = contour(lambda x: np.sum(np.exp(x) - x - 1) * 9, np.zeros(3), level=level)
    deviance = 18 * np.sum(np.exp(result.points) - result.points - 1, axis=1)
    assert not result.diagnostics and len(result.points) >= 48
    assert_allclose(deviance, -2 * np.log1p(-level), rtol=2e-3)


def test_a_lower_minimum_beside_the_boundary():
    result = flagged(contour, lambda x: bowl(x) - 9 * np.exp(-4 * bowl(x - 1.8) * 2), np.zeros(2))
    assert "passes below" in str(result)


def test_an_ellipse_takes_one_refit_for_each_point():
    assert contour(bowl, np.zeros(2)).n_evals < 700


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
    x, y = result.points.T
    assert codes(result) == {"singular"} and min(np.ptp(x), np.ptp(y)) > 3
    assert_allclose(2 * (np.tanh(x) ** 2 + y**2), LEVEL, rtol=1e-3)
    figure = result.plot()
    assert figure.axes[0].lines[1].get_linestyle() == "None"  # a line would close the region
    plt.close(figure)


@pytest.mark.parametrize("cap", [3, 400])
def test_a_cap_on_calls(cap):
    result = flagged(
        jaxcov.contour, lambda x: np.sum(np.cosh(x)), np.zeros(3), which=[0, 1], max_evals=cap
    )
    assert codes(result) == {"not_converged"} and result.n_evals <= cap and "NOT OK" in str(result)
    assert_allclose(2 * np.sum(np.cosh(result.points) - 1, axis=1), LEVEL, rtol=1e-3)


@pytest.mark.parametrize("function", [jaxcov.profile, jaxcov.contour])
def test_no_cap_is_exceeded_or_escapes(function):
    for cap in [*range(1, 130, 3), *range(130, 600, 90)]:
        options = {"which": [0, 1], "backend": "python", "max_evals": cap}
        result = quietly(function, lambda x: np.sum(np.cosh(x - 1)), np.ones(2), **options)
        assert result.n_evals <= cap and (result.ok or codes(result) == {"not_converged"})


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


def test_names_in_the_table_cannot_drive_a_terminal():
    names = ["two\nlines", "\x1b[2J"]
    region = jaxcov.contour(lambda x: x @ x, np.zeros(2), which=[0, 1], names=names)
    assert r"two\nlines" in str(region) and "\x1b" not in str(region) + region._repr_html_()
