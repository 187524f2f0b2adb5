"""The accuracy of each method against its cost."""

import math
from typing import Any

from jaxcov._inference.results import Comparison
from jaxcov._presentation.plots.canvas import (
    make_panels,
)
from jaxcov._problem.options import one_of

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
