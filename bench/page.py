"""Turns the figures into one page of Markdown."""

from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from bench import charts
from bench.markdown import prose, split_targets


def write(figures: dict[str, Any], sections: Mapping[str, ModuleType], folder: Path) -> list[str]:
    """Write the page and its plots. Returns a line on each target, which the page leaves out."""
    parts, targets = _introduction(figures["machine"]), []
    for name, section in sections.items():
        for part in section.describe(figures[name]) if name in figures else ():
            shown, lines = split_targets(part)
            parts.append(shown)
            targets += [f"{line} ({name})" for line in lines]
    (folder / "benchmarks.md").write_text("\n\n".join(parts) + "\n")
    charts.draw(figures, folder / "images")
    return targets


def _introduction(machine: dict[str, Any]) -> list[str]:
    versions = ", ".join(f"{name} {number}" for name, number in machine["versions"].items())
    devices = ", ".join(machine["devices"])
    return [
        "# Benchmarks",
        prose("""`python -m bench` writes this page, its plots and
            [benchmarks.json](benchmarks.json). It needs the `bench` extra and about an hour.
            `--quick` runs small problems, `--only` some sections, and `--output` names the
            folder. `--largest` adds the models of a million parameters. Real data is read from
            `../shared/data` where that exists."""),
        *["**This is a quick run, whose figures mean nothing.**"] * machine["quick"],
        prose(f"""Machine: {machine["cores"]} cores ({machine["cpu"]}); JAX devices: {devices}.
            {versions}. Times on a shared machine vary by tens of percent, so compare
            times only within one table."""),
        prose("""G is the paper's measure: the mean percentage error of the standard errors,
            against autodiff. The league is the paper's basketball model on a simulated season
            of its size."""),
        prose("""Data: the 2016-17 NCAA men's season, compiled by Luke Benz; GSOEP9402 from the
            R package AER (Winkelmann and Boes 2009); the NIST StRD nonlinear regressions;
            reference posteriors from posteriordb."""),
    ]
