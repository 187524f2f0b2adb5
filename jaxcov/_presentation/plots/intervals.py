"""Estimates with their intervals, one to a row."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.estimates import Estimates
from jaxcov._linalg.arrays import Array
from jaxcov._presentation.plots.canvas import (
    BLUE,
    GREY,
    MAX_LABELS,
    ORANGE,
    make_panels,
    name_ticks,
)
from jaxcov._presentation.table import to_precision_of

_COLUMN_ROWS = 90  # as many as a page holds in small type
_MAX_COLUMNS = 6  # past these a figure fits no screen, and names only some of its rows
_THINNEST = 0.01  # of the axis: a narrower interval would be hidden by its own marker
_BULK = (0.1, 0.9)  # quantiles of the estimates that set the scale; a few may be of another kind


class _Rows(NamedTuple):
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
    names = np.array(result.names, dtype=object)
    rows = _Rows(names, result._centre, result.stderr, *result.interval(level))
    rows = rows.take(chosen or slice(None))
    draw = _few if len(rows.names) <= MAX_LABELS else _many
    return draw(rows, f"estimate and {100 * level:.4g}% interval", ax)


def _few(rows: _Rows, title: str, ax: Any) -> Any:
    """With each estimate and error written at the right."""
    count, finite = len(rows.names), np.isfinite(rows.stderr)
    figure, (axes,) = make_panels(1, ax, (7, 1.2 + 0.28 * count))
    reach = np.where(finite, np.abs([rows.lower, rows.upper]).max(axis=0), np.abs(rows.centre))
    unit = np.ones(count)
    if rows.widths.size and rows.widths.min() < _THINNEST * reach[finite].max():
        unit = np.where(reach > 0, reach, 1)  # zero still lines up
        axes.set_xticks([0])
        title += ", each row on its own scale"
    _bars(axes, rows, unit, width=1.6, marker=4)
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
        own = rows.take(slice(start, start + height))
        name_ticks(axes.yaxis, list(own.names), _COLUMN_ROWS if named else MAX_LABELS)
        if named:
            _bars(axes, own, 1, width=1.2, marker=2.5)
        else:
            _bars(axes, own, 1, width=0.5, marker=1, colour="#a9c6e0")
            ticks = axes.get_yticks().astype(int)
            _bars(axes, own.take(ticks), 1, width=1.2, marker=2.5, places=ticks)
        _arrows(axes, own, limits, written=named)
        axes.grid(color="#e4e4e4", lw=0.5)
        axes.set_axisbelow(True)
        _frame(axes, limits, height)
    if not named:
        title += "\ndark rows are the named ones"
    (figure.supxlabel if columns > 1 else panels[0].set_xlabel)(title, fontsize=10)
    return figure


def _bars(
    axes: Any,
    rows: _Rows,
    unit: Any,
    width: float,
    marker: float,
    colour: str = BLUE,
    places: Array | None = None,
) -> None:
    places = np.arange(len(rows.names)) if places is None else places
    finite = np.isfinite(rows.stderr)
    ends = ((end / unit)[finite] for end in (rows.lower, rows.upper))
    axes.hlines(places[finite], *ends, color=colour, lw=width)
    axes.plot(rows.centre / unit, places, "o", color=colour, ms=marker)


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
