"""Turns the figures into one page of Markdown."""

from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from bench import charts
from bench.machine import in_words
from bench.markdown import prose, split_targets


def write(figures: dict[str, Any], sections: Iterable[str], folder: Path) -> list[str]:
    """Write the page and its plots. Returns a line on each target, which the page leaves out."""
    parts, targets = _introduction(figures["machine"]), []
    for name in (name for name in sections if name in figures):
        described = import_module(f"bench.{name}").describe(figures[name])
        if name in figures.get("elsewhere", {}):
            described.append(prose(f"Measured on {in_words(figures['elsewhere'][name])}"))
        for part in described:
            shown, lines = split_targets(part)
            parts.append(shown)
            targets += [f"{line} ({name})" for line in lines]
    (folder / "benchmarks.md").write_text("\n\n".join(parts) + "\n")
    charts.draw(figures, folder / "images")
    return targets


def _introduction(machine: dict[str, Any]) -> list[str]:
    return [
        "# Benchmarks",
        prose("""`python -m bench` writes this page, its plots and
            [benchmarks.json](benchmarks.json). It needs the `bench` extra and about an hour.
            `--quick` runs small problems, `--only` some sections, and `--output` names the
            folder. `--largest` adds the models of a million parameters. Real data is read from
            `../shared/data` where that exists. [A GPU's figures](gpu.md) have their own page."""),
        *["**This is a quick run, whose figures mean nothing.**"] * machine["quick"],
        prose(f"""Machine, unless a section names another: {in_words(machine)} Times on a shared
            machine vary by tens of percent, so compare times only within one table."""),
        prose("""G is the paper's measure: the mean percentage error of the standard errors,
            against autodiff. The league is the paper's basketball model on a simulated season
            of its size."""),
        prose("""Data: the 2016-17 NCAA men's season, compiled by Luke Benz; GSOEP9402 from the
            R package AER (Winkelmann and Boes 2009); the NIST StRD nonlinear regressions;
            reference posteriors from posteriordb; the airway RNA-seq counts of Himes and others
            (2014, PLoS ONE 9, e99625)."""),
    ]
