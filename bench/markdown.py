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
    met = value >= limit if at_least else value <= limit
    return [
        name,
        f"{'at least' if at_least else 'at most'} {limit:g}{unit}",
        f"{cell(value)}{unit}",
        "yes" if met else "**no**",
    ]


TARGETS = ("Measure", "Target", "Reached", "Met")
