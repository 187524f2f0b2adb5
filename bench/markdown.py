"""The pieces of the benchmark page."""

import textwrap
from collections.abc import Iterable
from typing import Any


def table(head: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = list(head)
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in (head, ["---"] * len(head), *rows)
    )


def prose(text: str, bullet: bool = False) -> str:
    first, rest = ("- ", "  ") if bullet else ("", "")
    style: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.fill(
        " ".join(text.split()), 100, initial_indent=first, subsequent_indent=rest, **style
    )


def cell(value: Any, style: str = ".2g") -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if style == ".2g" and value >= 10 else format(value, style)


def verdict(
    name: str, value: float, limit: float, unit: str = "x", at_least: bool = True
) -> list[str]:
    """A row of a table headed `TARGETS`."""
    met = value >= limit if at_least else value <= limit
    target = f"{'at least' if at_least else 'at most'} {limit:g}{unit}"
    shown = cell(value, ".1f" if unit == "%" and 90 < value < 100 else ".2g")
    return [name, target, f"{shown}{unit}", "yes" if met else "**no**"]


def split_targets(part: str) -> tuple[str, list[str]]:
    """Return a part of the page for users, and for the developers a line on each of its targets."""
    if not part.startswith(table(TARGETS, [])):
        return part, []
    rows = [line[2:-2].split(" | ") for line in part.splitlines()[2:]]
    lines = [
        f"{'met   ' if met == 'yes' else 'MISSED'}  {name}: {reached}, for {target}"
        for name, target, reached, met in rows
    ]
    return table(("Measure", "Result"), ((row[0], row[2]) for row in rows)), lines


TARGETS = ("Measure", "Target", "Reached", "Met")
