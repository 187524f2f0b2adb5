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


def test_bad_plots(results):
    with pytest.raises(ValueError, match="kind"):
        results["covariance"].plot("posterior")
    with pytest.raises(ValueError, match="panels"):
        results["profile"].plot(ax=plt.subplots()[1])
