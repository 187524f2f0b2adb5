"""The plots of the benchmark page."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bench.posterior import TARGET

_OURS, _THEIRS = "#1f6fb2", "#777777"


def draw(figures: dict[str, Any], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name, chart in (("peers", _peers), ("posterior", _posterior), ("calls", _calls)):
        if name in figures:
            figure = Figure(figsize=(6.5, 3.9), layout="constrained")
            axes = figure.subplots()
            axes.set(xscale="log", yscale="log", xlabel="seconds, compilation aside")
            chart(figures[name], axes)
            axes.grid(alpha=0.25)
            figure.savefig(folder / f"{name}.png", dpi=110)


def _peers(figures: dict[str, Any], axes: Any) -> None:
    title, tools = next(iter(figures["models"].items()))
    for name, row in tools.items():
        if row.get("g") is not None:
            where = row["seconds"], max(row["g"], 1e-14)
            colour = _OURS if name.startswith("jaxcov") else _THEIRS
            axes.plot(*where, "o", color=colour, ms=8)
            label = name + " (the reference)" * (name == "jax.hessian")
            # Our two points lie side by side, so the first is labelled from above.
            offset = (-8, 12) if name == "jaxcov, JAX function" else (8, 0)
            axes.annotate(
                label, where, offset, textcoords="offset points", va="center", color=colour
            )
    axes.margins(0.28, 0.1)
    axes.set(title=title.capitalize(), ylabel="G: mean error of the standard errors, %")


def _calls(figures: dict[str, Any], axes: Any) -> None:
    size, tools = next(iter(figures["logistic"].items()))
    ours = [row for name, row in tools.items() if name.startswith("jaxcov")]
    calls, error, bound = ([row[key] for row in ours] for key in ("calls", "error", "bound"))
    axes.plot(calls, error, "o-", color=_OURS, label="jaxcov")
    axes.plot(calls, bound, "v:", color=_OURS, mfc="white", label="its stated bound")
    for name, row in tools.items():
        where, own = (row["calls"], row["error"]), name.startswith("jaxcov")
        if not own:
            axes.plot(*where, "s", color=_THEIRS)
        axes.annotate(
            name.removeprefix("jaxcov, "),
            where,
            (-7, -5) if own else (-3, 11),
            textcoords="offset points",
            ha="right" if own else "left" if row["calls"] < 10 * calls[-1] else "center",
            va="center",
            color=_OURS if own else _THEIRS,
        )
    axes.margins(0.2, 0.1)
    axes.set(
        title=f"Logistic regression, {size} parameters",
        xlabel="calls of the function",
        ylabel="worst relative error of a standard error",
    )
    axes.legend(frameon=False, loc="upper right")


def _posterior(figures: dict[str, Any], axes: Any) -> None:
    for (name, curve), colour in zip(figures["curves"].items(), (_OURS, "#d9730d", _THEIRS)):
        seconds, error = (np.array([row[key] for row in curve]) for key in ("seconds", "error"))
        axes.plot(seconds, error, "o-", color=colour, label=name)
        if name == "NUTS":
            end = np.mean(seconds * (error / TARGET) ** 2)
            axes.plot(
                [seconds[-1], end],
                [error[-1], TARGET],
                ":",
                color=colour,
                label="NUTS, extrapolated",
            )
    axes.axhline(TARGET, color="black", lw=0.6)
    axes.set(title=figures["title"], ylabel="relative error of posterior deviations")
    axes.legend(frameon=False)
