"""Pictures of results, drawn with matplotlib.

The colours, panels and labels that all share come first, and then the plots of each result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.estimates import Estimates, half_width, joint_radius
from jaxcov._covariance.result.factor import correlation
from jaxcov._inference.results import Comparison, Contour, Profile
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.result import Posterior
from jaxcov._presentation.tables import optional, printable, to_precision_of
from jaxcov._problem.options import flag, one_of, read_which

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#777777"
MAX_LABELS = 40  # along one axis of an ordinary figure, before they overlap
MAX_PANELS = 16  # four by four still fit on a page
_MAX_IN_FULL_SIZE = 25  # labels; more need smaller type
_LONGEST_LABEL = 36  # characters: a longer one would crowd out the picture
AS_TEXT = {"parse_math": False, "usetex": False}  # a name with dollar signs is not mathematics


def make_panels(
    count: int, ax: Any, size: tuple[float, float], columns: int = 4
) -> tuple[Any, list[Any]]:
    """A new figure with panels of this size in inches, or the user's own `ax`."""
    pyplot = optional("matplotlib.pyplot", "plot", "plot")
    if ax is not None:
        if count > 1:
            raise ValueError(
                f"this plot has {count} panels, so it cannot go in one ax; narrow it with which="
            )
        return ax.figure, [ax]
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def drawable(usable: Array, chosen: list[int] | None, most: int, refusal: str) -> list[int]:
    """The chosen parameters, or the first few, that are in the mask `usable`."""
    found = [i for i in chosen or np.flatnonzero(usable)[:most].tolist() if usable[i]]
    if not found:
        raise ValueError(refusal)
    return found


def ellipse(centre: Array, stderr: Array, corr: float, radius: float) -> Array:
    """The x and y of the edge of a joint region that reaches `radius` standard errors."""
    angle = np.linspace(0, 2 * np.pi, 200)[:, None] + [0, np.arccos(corr)]
    return np.asarray(centre + radius * stderr * np.cos(angle)).T


def short_label(name: str) -> str:
    """Long names tend to differ at their ends, so it is the middle that goes."""
    half = _LONGEST_LABEL // 2 - 2
    return printable(name if len(name) <= _LONGEST_LABEL else f"{name[:half]}...{name[-half:]}")


def name_ticks(axis: Any, names: list[str], most: int = MAX_LABELS, **style: Any) -> None:
    shown = range(0, len(names), math.ceil(len(names) / most))
    size = 9 if len(names) <= _MAX_IN_FULL_SIZE else 7
    axis.set_ticks(shown, [short_label(names[i]) for i in shown], fontsize=size, **AS_TEXT, **style)


def add_legend(panels: list[Any], is_own_figure: bool) -> Any:
    """Give the figure, with one legend for panels that are alike."""
    axes = panels[0]
    if is_own_figure:
        entries = axes.get_legend_handles_labels()
        axes.figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    else:
        axes.margins(y=0.2)  # room for the legend
        axes.legend(frameon=False, fontsize=8)
    return axes.figure


# Correlations, ellipses, steps and marginal posteriors

_COLOURED = (0.05, 0.995)  # quantiles of many correlations; the pattern is in the highest few
_COLOUR_MARGIN = 0.005  # keeps a scale where all the correlations are equal
_DRAWN = (0.0005, 0.9995)  # quantiles of a posterior: its far tails would be bins of single draws
_MAX_ELLIPSE_PARAMETERS = 5  # they have ten pairs, which still fit on a page
_MAX_STEP_PANELS = 4  # each needs room for logarithmic axes
_MAX_WRITTEN = 12  # parameters: with more, a correlation does not fit in its cell
_DARK = 0.6  # a correlation whose colour needs white text
_WIDEST_GAUSSIAN = 100  # times the posterior's deviation: a wider one would squeeze it to a line
_NO_ERRORS = "none of these parameters has a finite standard error to draw"


def plot_estimates(
    result: Estimates, kind: str | None, which: Any, level: float, sort: bool, ax: Any
) -> Any:
    kinds = {"intervals": plot_intervals, "correlation": _correlation_map, "ellipses": _ellipses}
    if isinstance(result, Covariance):
        kinds["steps"] = _steps
    if isinstance(result, Posterior):
        kinds["posterior"] = _marginals
    default = "posterior" if "posterior" in kinds else "intervals"
    draw = kinds[one_of(kind or default, kinds, "kind")]
    chosen = None if which is None else read_which(which, result.names)
    if flag(sort, "sort"):
        chosen = sorted(chosen or range(len(result.names)), key=lambda i: -result._centre[i])
        if which is None and draw not in (plot_intervals, _correlation_map):
            raise ValueError("this kind of plot shows only a few parameters: give which with sort")
    return draw(result, chosen, level, ax)


def _varying(result: Estimates, chosen: list[int] | None, most: int) -> list[int]:
    usable = (result.stderr > 0) & np.isfinite(result.stderr)
    return drawable(usable, chosen, most, _NO_ERRORS)


def _correlations(result: Estimates, chosen: list[int]) -> Array:
    """Of these parameters alone, since a sparse result may have no room for them all."""
    return correlation(result._factored.rows(np.array(chosen)).cov)


def _correlation_map(result: Estimates, chosen: list[int] | None, level: float, ax: Any) -> Any:
    chosen = chosen or list(range(len(result.names)))
    corr, count = _correlations(result, chosen), len(chosen)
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
        corr = _correlations(result, [i, j])[0, 1]
        for coverage, alpha in ((level, 0.25), (0.6827, 0.45)):
            radius = joint_radius(coverage, result.df_resid)
            x, y = ellipse(result._centre[[i, j]], result.stderr[[i, j]], corr, radius)
            axes.fill(x, y, facecolor=BLUE, edgecolor=BLUE, alpha=alpha)
        axes.plot(result._centre[i], result._centre[j], "k+")
        axes.locator_params(nbins=3 if side > 1 else 5)
        axes.tick_params(labelsize=8, labelbottom=row == side - 1, labelleft=column == 0)
        axes.set_xlabel(short_label(result.names[i]) if row == side - 1 else "", **AS_TEXT)
        axes.set_ylabel(short_label(result.names[j]) if column == 0 else "", **AS_TEXT)
    set_title = figure.suptitle if ax is None else ax.set_title
    set_title(f"68% and {100 * level:.4g}% joint regions", fontsize=10)
    return figure


def _steps(result: Any, chosen: list[int] | None, level: float, ax: Any) -> Any:
    if result._steps is None:
        raise ValueError(
            f"method {result.method!r} takes no steps along the axes, so there are none to draw"
        )
    chosen = _varying(result, chosen, 1 if ax is not None else _MAX_STEP_PANELS)
    _, panels = make_panels(len(chosen), ax, (5.5, 4) if len(chosen) == 1 else (4, 3), 2)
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
    return add_legend(panels, ax is None)


def _marginals(result: Any, chosen: list[int] | None, level: float, ax: Any) -> Any:
    draws, weights = result._weighted_draws()
    chosen = _varying(result, chosen, MAX_PANELS)
    _, panels = make_panels(len(chosen), ax, (5.5, 3.5) if len(chosen) == 1 else (2.8, 2.1))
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
    return add_legend(panels, ax is None)


# Estimates with their intervals, one to a row

_COLUMN_ROWS = 90  # as many as a page holds in small type
_MAX_COLUMNS = 6  # past these a figure fits no screen, and names only some of its rows
_THINNEST = 0.01  # of the axis: a narrower interval would be hidden by its own marker
_BULK = (0.1, 0.9)  # quantiles of the estimates that set the scale; a few may be of another kind


class _Rows(NamedTuple):
    places: Array  # from the top of their panel
    names: Array
    centre: Array
    stderr: Array
    lower: Array
    upper: Array

    @property
    def widths(self) -> Array:
        """Of the intervals that there are."""
        return (self.upper - self.lower)[np.isfinite(self.stderr) & (self.stderr > 0)]

    def take(self, which: Any) -> "_Rows":
        return _Rows(*(field[which] for field in self))


def plot_intervals(result: Estimates, chosen: list[int] | None, level: float, ax: Any) -> Any:
    columns = np.array(result.names, object), result._centre, result.stderr, *result.interval(level)
    chosen = chosen or list(range(len(result.names)))
    rows = _Rows(np.arange(len(chosen)), *(column[chosen] for column in columns))
    draw = _few if len(rows.names) <= MAX_LABELS else _many
    return draw(rows, f"estimate and {100 * level:.4g}% interval", ax)


def _few(rows: _Rows, title: str, ax: Any) -> Any:
    """With each estimate and error written at the right."""
    count, finite = len(rows.names), np.isfinite(rows.stderr)
    figure, (axes,) = make_panels(1, ax, (7, 1.2 + 0.28 * count))
    reach = np.where(finite, np.abs([rows.lower, rows.upper]).max(axis=0), np.abs(rows.centre))
    drawn = rows
    if rows.widths.size and rows.widths.min() < _THINNEST * reach[finite].max():
        unit = np.where(reach > 0, reach, 1)  # zero still lines up
        drawn = rows._replace(
            centre=rows.centre / unit, lower=rows.lower / unit, upper=rows.upper / unit
        )
        axes.set_xticks([0])
        title += ", each row on its own scale"
    _bars(axes, drawn, width=1.6, marker=4)
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(count), [*map(_in_figures, rows.centre, rows.stderr)], fontsize=9)
    right.tick_params(length=0)
    name_ticks(axes.yaxis, list(rows.names))
    _frame(axes, axes.get_xlim(), count)
    axes.set_xlabel(title)
    return figure


def _many(rows: _Rows, title: str, ax: Any) -> Any:
    """In columns on one scale, so that every row has its name. Failing that, some rows have."""
    count, limits = len(rows.names), _bulk(rows)
    if ((rows.centre < limits[0]) | (rows.centre > limits[1])).any():
        title += " (arrows: off the scale)"
    columns = math.ceil(count / _COLUMN_ROWS)
    named = ax is None and columns <= _MAX_COLUMNS
    columns = columns if named else 1
    height = math.ceil(count / columns)
    size = (4 if columns > 1 else 7, 1 + 0.125 * height) if named else (7, 9)
    figure, panels = make_panels(columns, ax, size, columns)
    for start, axes in zip(range(0, count, height), panels):
        own = rows._replace(places=rows.places - start).take(slice(start, start + height))
        name_ticks(axes.yaxis, list(own.names), _COLUMN_ROWS if named else MAX_LABELS)
        if named:
            _bars(axes, own, width=1.2, marker=2.5)
        else:
            _bars(axes, own, width=0.5, marker=1, colour="#a9c6e0")
            _bars(axes, own.take(axes.get_yticks().astype(int)), width=1.2, marker=2.5)
        _arrows(axes, own, limits, written=named)
        axes.grid(color="#e4e4e4", lw=0.5)
        axes.set_axisbelow(True)
        _frame(axes, limits, height)
    if not named:
        title += "\ndark rows are the named ones"
    (figure.supxlabel if columns > 1 else panels[0].set_xlabel)(title, fontsize=10)
    return figure


def _bars(axes: Any, rows: _Rows, width: float, marker: float, colour: str = BLUE) -> None:
    bars = rows.take(np.isfinite(rows.stderr))
    axes.hlines(bars.places, bars.lower, bars.upper, color=colour, lw=width)
    axes.plot(rows.centre, rows.places, "o", color=colour, ms=marker)


def _frame(axes: Any, limits: tuple[float, float], count: int) -> None:
    axes.axvline(0, color=GREY, lw=0.8, zorder=0.9)
    margin = 0.6 + count / 200
    axes.set(xlim=limits, ylim=(count - 1 + margin, -margin))


def _bulk(rows: _Rows) -> tuple[float, float]:
    """A scale on which a few outlying parameters do not squeeze hundreds of others."""
    low, high = np.quantile(rows.centre, _BULK)
    width = np.median(rows.widths) if rows.widths.size else 1.0
    room = high - low + width
    near = rows.centre[(rows.centre >= low - room) & (rows.centre <= high + room)]
    return near.min() - width, near.max() + width


def _arrows(axes: Any, rows: _Rows, limits: tuple[float, float], written: bool) -> None:
    """Mark the estimates that are off the scale, with their figures if those are to be written."""
    low, high = limits
    sides = ((low, rows.centre < low, "<", "left", 6), (high, rows.centre > high, ">", "right", -6))
    for edge, beyond, marker, align, offset in sides:
        places = np.flatnonzero(beyond)
        if places.size:
            axes.plot(np.full(places.size, edge), places, marker, color=ORANGE, ms=5, clip_on=False)
        for i in places if written else ():
            text = _in_figures(rows.centre[i], rows.stderr[i])
            style = {"ha": align, "va": "center", "fontsize": 7, "color": ORANGE}
            axes.annotate(text, (edge, i), (offset, 0), textcoords="offset points", **style)


def _in_figures(centre: float, stderr: float) -> str:
    return f"{to_precision_of(centre, stderr)} ± {to_precision_of(stderr, stderr)}"


# Profiles, joint regions and comparisons of methods


def plot_profile(result: Profile, which: Any, ax: Any) -> Any:
    from scipy.interpolate import PchipInterpolator

    traced = np.array([len(curve.values) > 1 for curve in result.curves])
    chosen = None if which is None else read_which(which, result.names)
    chosen = drawable(traced, chosen, MAX_PANELS, "these parameters are fixed, and have no profile")
    _, panels = make_panels(len(chosen), ax, (5.5, 4) if len(chosen) == 1 else (3.1, 2.6))
    threshold = half_width(result.level, result.df_resid) ** 2
    for i, axes in zip(chosen, panels):
        (values, deviance), centre = result.curves[i], result.params[i]
        ends = np.array([result.lower[i], result.upper[i]])
        span = 3 * np.abs(ends - centre)[np.isfinite(ends)].max(initial=0) or np.ptp(values)
        low, high = np.where(np.isfinite(ends), ends, centre + np.array([-span, span]))
        x = np.linspace(max(low, values[0]), min(high, values[-1]), 200)
        # The signed root is nearly straight, so a few points give a true curve.
        root = PchipInterpolator(values, np.sign(values - centre) * np.sqrt(deviance.clip(0)))
        axes.plot(x, root(x) ** 2, color=BLUE, label="profile")
        parabola = ((x - centre) / result.stderr[i]) ** 2
        axes.plot(x, parabola, "--", color=ORANGE, label="parabola from the Hessian")
        axes.axhline(threshold, color=GREY, lw=0.8)
        axes.vlines(ends[np.isfinite(ends)], 0, threshold, color=GREY, lw=0.8)
        statuses = zip(("below", "above"), (result.lower_status[i], result.upper_status[i]))
        unusual = [f"{status} {side}" for side, status in statuses if status != "found"]
        axes.set_title(", ".join(unusual), fontsize=9)
        axes.set_xlabel(short_label(result.names[i]), **AS_TEXT)
        axes.set(ylabel="deviance", ylim=(0, 1.25 * threshold))
        axes.locator_params(axis="x", nbins=4)
    return add_legend(panels, ax is None)


def plot_contour(result: Contour, ax: Any) -> Any:
    _, (axes,) = make_panels(1, ax, (5.5, 4.8))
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
    return add_legend([axes], ax is None)


_EXACT = 1e-14  # percent: this is rounding, and zero has no place on a logarithmic axis


def plot_comparison(result: Comparison, cost: str, ax: Any) -> Any:
    titles = {"time": "seconds, compilation aside", "n_evals": "evaluations"}
    one_of(cost, titles, "cost")
    figure, (axes,) = make_panels(1, ax, (6.5, 4.2))
    for row, marker in zip(result.rows, "osD^vP" * len(result.rows)):
        if math.isfinite(row.g):
            label = row.method + (" (equals the reference)" if row.g < _EXACT else "")
            axes.loglog(getattr(row, cost), max(row.g, _EXACT), marker, ms=8, label=label)
    axes.set(xlabel=titles[cost], ylabel="G: mean error of the standard errors, %")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
