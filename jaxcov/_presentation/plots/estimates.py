"""Intervals, correlations, ellipses, steps and marginal posteriors."""

from typing import Any

import numpy as np

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.estimates import Estimates, joint_radius, select_parameters
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.result import Posterior
from jaxcov._presentation.extras import optional
from jaxcov._presentation.plots.canvas import (
    AS_TEXT,
    BLUE,
    GREY,
    MAX_LABELS,
    MAX_PANELS,
    ORANGE,
    ellipse,
    legend_below,
    make_panels,
    name_ticks,
    pick_parameters,
    short_label,
)
from jaxcov._presentation.plots.intervals import plot_intervals
from jaxcov._problem.options import flag, one_of

_COLOURED = (0.05, 0.995)  # quantiles of many correlations; the pattern is in the highest few
_COLOUR_MARGIN = 0.005  # keeps a scale where all the correlations are equal
_DRAWN = (0.0005, 0.9995)  # quantiles of a posterior: its far tails would be bins of single draws
_MAX_ELLIPSE_PARAMETERS = 5  # they have ten pairs, which still fit on a page
_MAX_STEP_PANELS = 4  # each needs room for logarithmic axes
_MAX_WRITTEN = 12  # parameters: with more, a correlation does not fit in its cell
_DARK = 0.6  # a correlation whose colour needs white text
_WIDEST_GAUSSIAN = 100  # times the posterior's deviation: a wider one would squeeze it to a line


def plot_estimates(
    result: Estimates, kind: str | None, which: Any, level: float, sort: bool, ax: Any
) -> Any:
    kinds = {"intervals": plot_intervals, "correlation": _correlation, "ellipses": _ellipses}
    if isinstance(result, Covariance):
        kinds["steps"] = _steps
    if isinstance(result, Posterior):
        kinds["posterior"] = _marginals
    draw = kinds[
        one_of(kind or ("posterior" if "posterior" in kinds else "intervals"), kinds, "kind")
    ]
    chosen = None if which is None else pick_parameters(which, result.names)
    if flag(sort, "sort"):
        chosen = sorted(chosen or range(len(result.names)), key=lambda i: -result._centre[i])
        if which is None and draw not in (plot_intervals, _correlation):
            raise ValueError("this kind of plot shows only a few parameters: give which with sort")
    return draw(result, chosen, level, ax)


def _varying(result: Estimates, chosen: list[int] | None, most: int) -> list[int]:
    """The chosen parameters, or the first few, that have a finite error to draw."""
    usable = (result.stderr > 0) & np.isfinite(result.stderr)
    found = (
        np.flatnonzero(usable)[:most].tolist()
        if chosen is None
        else [i for i in chosen if usable[i]]
    )
    if not found:
        raise ValueError("none of these parameters has a finite standard error to draw")
    return found


def _correlation(result: Estimates, chosen: list[int] | None, level: float, ax: Any) -> Any:
    chosen = chosen or list(range(len(result.names)))
    corr, count = select_parameters(result, chosen).corr, len(chosen)
    side = float(np.clip(3.5 + 0.25 * count, 4, 9))
    figure, (axes,) = make_panels(1, ax, (side + 1, side))
    low, high, palette = _colour_scale(corr)
    colours = optional("matplotlib", "plot", "plot").colormaps[palette].with_extremes(bad="#bbbbbb")
    image = axes.imshow(corr, cmap=colours, vmin=low, vmax=high, interpolation="antialiased")
    clipped = "neither" if high == 1 else "both"
    figure.colorbar(image, ax=axes, label="correlation", shrink=0.8, extend=clipped)
    names = [result.names[i] for i in chosen]
    name_ticks(axes.xaxis, names, rotation=90)
    name_ticks(axes.yaxis, names)
    for (i, j), value in np.ndenumerate(corr if count <= _MAX_WRITTEN else np.empty((0, 0))):
        colour = "white" if abs(value) > _DARK else "black"
        axes.text(j, i, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=colour)
    return figure


def _colour_scale(corr: Array) -> tuple[float, float, str]:
    """Hundreds of correlations tend to be alike, and a full scale would hide their pattern."""
    others = corr[~np.eye(len(corr), dtype=bool) & np.isfinite(corr)]
    if len(corr) <= MAX_LABELS or not others.size:
        return -1.0, 1.0, "RdBu_r"
    low, high = np.quantile(others, _COLOURED) + _COLOUR_MARGIN * np.array([-1, 1])
    return (low, high, "viridis") if low > 0 else (-max(high, -low), max(high, -low), "RdBu_r")


def _ellipses(result: Estimates, chosen: list[int] | None, level: float, ax: Any) -> Any:
    chosen = _varying(result, chosen, _MAX_ELLIPSE_PARAMETERS)
    if len(chosen) < 2:
        raise ValueError("ellipses need two parameters with finite standard errors")
    side = len(chosen) - 1
    figure, panels = make_panels(side**2, ax, (4.5, 4) if side == 1 else (2.3, 2.1), side)
    for (row, column), axes in zip(np.ndindex(side, side), panels):
        if column > row:
            axes.remove()
            continue
        i, j = chosen[column], chosen[row + 1]
        corr = select_parameters(result, [i, j]).corr[0, 1]
        for coverage, alpha in ((level, 0.25), (0.6827, 0.45)):
            radius = joint_radius(coverage, result.df_resid)
            x, y = ellipse(result._centre[[i, j]], result.stderr[[i, j]], corr, radius)
            axes.fill(x, y, facecolor=BLUE, edgecolor=BLUE, alpha=alpha)
        axes.plot(result._centre[i], result._centre[j], "k+")
        axes.locator_params(nbins=3 if side > 1 else 5)
        axes.tick_params(labelsize=8, labelbottom=row == side - 1, labelleft=column == 0)
        axes.set_xlabel(short_label(result.names[i]) if row == side - 1 else "", **AS_TEXT)
        axes.set_ylabel(short_label(result.names[j]) if column == 0 else "", **AS_TEXT)
    (figure.suptitle if ax is None else ax.set_title)(
        f"68% and {100 * level:.4g}% joint regions", fontsize=10
    )
    return figure


def _steps(result: Any, chosen: list[int] | None, level: float, ax: Any) -> Any:
    if result._steps is None:
        raise ValueError(
            f"method {result.method!r} takes no steps along the axes, so there are none to draw"
        )
    chosen = _varying(result, chosen, 1 if ax is not None else _MAX_STEP_PANELS)
    figure, panels = make_panels(len(chosen), ax, (5.5, 4) if len(chosen) == 1 else (4, 3), 2)
    for i, axes in zip(chosen, panels):
        step, error, noise, achieved = (field[i] for field in result._steps)
        taken = error > 0
        axes.loglog(step[taken], error[taken], "o-", color=BLUE, label="plain second difference")
        axes.loglog(step, noise, ":", color=GREY, label="its noise")
        axes.loglog(
            step, achieved, color=ORANGE, lw=3, label="extrapolated over these steps (bound)"
        )
        axes.set_xlabel(f"step in {short_label(result.names[i])}", **AS_TEXT)
        axes.set_ylabel("relative error of curvature")
    legend_below(figure, panels[0], ax is None)
    return figure


def _marginals(result: Any, chosen: list[int] | None, level: float, ax: Any) -> Any:
    draws, weights = result._weighted_draws()
    chosen = _varying(result, chosen, MAX_PANELS)
    figure, panels = make_panels(len(chosen), ax, (5.5, 3.5) if len(chosen) == 1 else (2.8, 2.1))
    for i, axes in zip(chosen, panels):
        span = np.quantile(draws[:, i], _DRAWN, weights=weights, method="inverted_cdf")
        style = {"histtype": "stepfilled", "color": BLUE, "alpha": 0.45, "label": "posterior"}
        axes.hist(draws[:, i], bins=45, range=tuple(span), density=True, weights=weights, **style)
        mode, deviation = result.covariance.params[i], result.covariance.stderr[i]
        if deviation < _WIDEST_GAUSSIAN * result.stderr[i]:
            z = np.linspace(-3.5, 3.5, 200)
            density = np.exp(-z * z / 2) / (deviation * np.sqrt(2 * np.pi))
            axes.plot(mode + z * deviation, density, color=ORANGE, label="Gaussian at the mode")
        axes.set_xlabel(short_label(result.names[i]), **AS_TEXT)
        axes.locator_params(axis="x", nbins=3 if len(chosen) > 1 else 6)
        axes.set_yticks([])
    legend_below(figure, panels[0], ax is None)
    return figure
