"""One table, as text, HTML or a DataFrame."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib import import_module
from typing import Any, NamedTuple

from jaxcov._covariance.result.diagnostic import Diagnostic

_LONGEST, _HEAD, _TAIL = 40, 20, 5  # rows
_WIDTH = 100  # of a note, as in an ordinary terminal
# Beyond these, a number is shorter with an exponent:
_MIN_DECIMALS, _MAX_DECIMALS, _LARGEST = -3, 8, 1e12
_FLOAT_DECIMALS = 16  # after the first digit: all that a float64 holds


class Column(NamedTuple):
    """`key` heads the DataFrame's column, and `title` the printed one, if it has one.

    `style` is a format specification, or for each row the error whose digits the value shares.
    """

    key: str
    title: str | None
    values: Any
    style: Any = ""

    def cell(self, row: int, digits: int) -> str:
        value = self.values[row]
        if not isinstance(self.style, str):
            return to_precision_of(value, self.style[row], digits)
        if isinstance(value, float) and math.isnan(value):
            return "-"
        return printable(format(value, self.style))


@dataclass(frozen=True)
class Table:
    """`index` labels the rows, with a sequence for each of the levels in `index_names`."""

    title: str
    index: Sequence[Any]
    index_names: tuple[str, ...]
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    diagnostics: Sequence[Diagnostic] = ()
    digits: int = 2  # significant, in an error

    def text(self) -> str:
        rows = self._cells()
        widths = [max(_width(row[i]) for row in rows) for i in range(len(rows[0]))]

        def line(row: list[str]) -> str:
            pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths)]
            return "  ".join([row[0] + pads[0], *map(str.__add__, pads[1:], row[1:])]).rstrip()

        footer = [
            textwrap.fill(
                printable(note),
                _WIDTH,
                subsequent_indent="    ",
                break_on_hyphens=False,
                break_long_words=False,
            )
            for note in self._footer()
        ]
        return "\n".join([self.title, *map(line, rows), *footer])

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            rest = "".join(
                f'<{tag} style="text-align:right">{escape(c)}</{tag}>' for c in cells[1:]
            )
            return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

        head, *body = self._cells()
        rows = "\n".join(row(cells, "td") for cells in body)
        notes = "".join(f"<p>{escape(printable(note))}</p>" for note in self._footer())
        # The classes keep MathJax from reading a name with dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{escape(self.title)}</b></p><table>\n"
            f"<thead>{row(head, 'th')}</thead>\n<tbody>\n{rows}\n</tbody></table>{notes}</div>"
        )

    def to_frame(self) -> Any:
        pandas = optional("pandas", "pandas", "to_frame")
        if len(self.index_names) > 1:
            index = pandas.MultiIndex.from_arrays(self.index, names=self.index_names)
        else:
            index = pandas.Index(self.index[0], name=self.index_names[0])
        return pandas.DataFrame({column.key: column.values for column in self.columns}, index=index)

    def _cells(self) -> list[list[str]]:
        shown = [column for column in self.columns if column.title is not None]

        def cells(row: int) -> list[str]:
            label = " ".join(str(level[row]) for level in self.index)
            return [printable(label), *(column.cell(row, self.digits) for column in shown)]

        head, count = ["", *(printable(str(column.title)) for column in shown)], len(self.index[0])
        if count <= _LONGEST:
            return [head, *map(cells, range(count))]
        return [
            head,
            *map(cells, range(_HEAD)),
            ["..."] * len(head),
            *map(cells, range(count - _TAIL, count)),
        ]

    def _footer(self) -> list[str]:
        lines = list(self.notes)
        if (count := len(self.index[0])) > _LONGEST:
            hidden = count - _HEAD - _TAIL
            lines.insert(0, f"{hidden:,} rows are not shown; to_frame() has them all.")
        if any(diagnostic.serious for diagnostic in self.diagnostics):
            lines.append("NOT OK: do not report these results as they stand.")
        return [*lines, *map(str, self.diagnostics)]


def to_precision_of(value: float, error: float, digits: int = 2) -> str:
    """`value`, down to the last of `digits` significant digits of `error`."""
    if not math.isfinite(value) or not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = digits - 1 - int(f"{error:.{digits - 1}e}".partition("e")[2])
    if _MIN_DECIMALS <= decimals <= _MAX_DECIMALS and abs(value) < _LARGEST:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    magnitude = math.floor(math.log10(abs(value))) if value else -decimals
    return f"{value:.{min(max(magnitude + decimals, 0), _FLOAT_DECIMALS)}e}"


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot break a line or drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that is in one of the package's extras, when it is first needed."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone for the jaxcov[{extra}] extra'
        ) from error
