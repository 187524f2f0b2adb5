"""Plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from tests.presentation.cases import NAMES


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("kind", "plot"),
    [
        *(
            (k, p)
            for k in ("covariance", "singular")
            for p in (None, "correlation", "ellipses", "steps")
        ),
        ("posterior", None),
        ("posterior", "intervals"),
        ("derived", None),
        ("profile", None),
    ],
)
def test_plots_draw_names_as_text(results, kind, plot):
    figure = results[kind].plot(*filter(None, [plot]))
    figure.canvas.draw()  # would raise if a name were read as mathematics
    assert any(NAMES[2] in text.get_text() for text in figure.findobj(plt.Text))


def test_plots_show_the_results_numbers(results):
    fitted = results["covariance"]
    segments = fitted.plot(level=0.9).axes[0].collections[0].get_segments()
    assert_allclose(np.array(segments)[:, :, 0].T, fitted.interval(0.9))
    assert_allclose(fitted.plot("correlation").axes[0].images[0].get_array(), fitted.corr)
    _, ax = plt.subplots()
    assert fitted.plot("ellipses", which=[0, 2], ax=ax) is ax.figure
    offsets = ax.patches[0].get_xy() - fitted.params[[0, 2]]
    distances = np.sum(
        offsets @ np.linalg.inv(fitted.cov[np.ix_([0, 2], [0, 2])]) * offsets, axis=1
    )
    assert_allclose(distances, 5.991465, rtol=1e-6)
    assert (
        results["comparison"].plot(cost="n_evals").axes[0].lines[0].get_xdata()
        == results["comparison"].rows[0].n_evals
    )


def test_many_intervals_keep_to_their_panel():
    centre = np.append(50.0, np.linspace(0, 1, 60))
    result = jaxcov.covariance(lambda x: np.sum((x - centre) ** 2), centre, backend="python")
    figure, (_, right) = plt.subplots(1, 2, layout="constrained")
    result.plot(ax=right)
    figure.draw_without_rendering()
    assert "off the scale" in right.get_xlabel() and right.get_position().width > 0.3


@pytest.mark.parametrize(("count", "named"), [(7, 7), (200, 200), (600, 40)])
@pytest.mark.parametrize("sort", [False, True])
def test_each_name_stands_at_its_own_interval(count, named, sort):
    centre = np.random.default_rng(0).random(count)
    names = [f"a long description that all the parameters share: {i}" for i in range(count)]
    result = jaxcov.covariance(
        lambda x: (x - centre) ** 2, centre, terms=True, names=names, backend="python"
    )
    shown = []
    for axes in result.plot(sort=sort).axes:
        at = dict(zip(axes.lines[0].get_ydata(), axes.lines[0].get_xdata()))
        for place, label in zip(axes.get_yticks(), axes.get_yticklabels()):
            shown.append(centre[int(label.get_text().split()[-1])])
            assert at[place] == shown[-1]
    assert len(set(shown)) == named and (shown == sorted(shown, reverse=True)) == sort


def test_bad_plots(results):
    with pytest.raises(ValueError, match="kind"):
        results["covariance"].plot("posterior")
    with pytest.raises(ValueError, match="give which with sort"):
        results["covariance"].plot("ellipses", sort=True)
    with pytest.raises(ValueError, match="panels"):
        results["profile"].plot(ax=plt.subplots()[1])
