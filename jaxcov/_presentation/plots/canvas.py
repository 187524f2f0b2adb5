"""What all plots share: colours, panels and labels."""

import math
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._presentation.extras import optional
from jaxcov._presentation.table import printable
from jaxcov._problem.selection import positions

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#777777"
MAX_LABELS = 40  # along one axis of an ordinary figure, before they overlap
MAX_PANELS = 16  # four by four still fit on a page
_MAX_IN_FULL_SIZE = 25  # labels; more need smaller type
_LONGEST_LABEL = 36  # characters: a longer one would crowd out the picture
AS_TEXT = {"parse_math": False, "usetex": False}  # a name with dollar signs is not mathematics


def pick_parameters(which: Any, names: tuple[str, ...]) -> list[int]:
    if not (chosen := positions(which, names, "which")):
        raise ValueError("which is empty: name at least one parameter")
    return chosen


def make_panels(
    count: int, ax: Any, size: tuple[float, float], columns: int = 4
) -> tuple[Any, list[Any]]:
    pyplot = optional("matplotlib.pyplot", "plot", "plot")
    if ax is not None:
        if count > 1:
            raise ValueError(
                f"this plot has {count} panels, so it cannot go in one ax; narrow it with which="
            )
        return ax.figure, [ax]
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        squeeze=False,
        layout="constrained",
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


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


def legend_below(figure: Any, axes: Any, own_figure: bool) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if own_figure:
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    else:
        axes.margins(y=0.2)  # room for the legend
        axes.legend(frameon=False, fontsize=8)
