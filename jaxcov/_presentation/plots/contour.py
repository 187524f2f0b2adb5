"""A joint profile region over the Gaussian ellipse."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcov._covariance.result.estimates import joint_radius
from jaxcov._covariance.result.spread import correlation
from jaxcov._inference.profile.results import Contour
from jaxcov._presentation.plots.canvas import (
    AS_TEXT,
    BLUE,
    ORANGE,
    ellipse,
    legend_below,
    make_panels,
    short_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_contour(result: Contour, ax: "Axes | None") -> "Figure":
    figure, (axes,) = make_panels(1, ax, (5.5, 4.8))
    if np.isfinite(result.cov).all():
        stderr, corr = np.sqrt(np.diag(result.cov)), correlation(result.cov)[0, 1]
        edge = ellipse(result.params, stderr, corr, joint_radius(result.level, result.df_resid))
        axes.plot(*edge, "--", color=ORANGE, label="ellipse from the Hessian")
    if result.ok:
        axes.fill(*result.points.T, facecolor=(BLUE, 0.25), edgecolor=BLUE, lw=1.5, label="profile")
    else:  # joining the points would close a region that is open or unfinished
        axes.plot(*result.points.T, "o", color=BLUE, ms=4, label="profile, incomplete")
    axes.plot(*result.params, "k+")
    axes.set_xlabel(short_label(result.names[0]), **AS_TEXT)
    axes.set_ylabel(short_label(result.names[1]), **AS_TEXT)
    axes.set_title(f"{100 * result.level:.4g}% joint region", fontsize=10)
    legend_below(figure, axes, ax is None)
    return figure
