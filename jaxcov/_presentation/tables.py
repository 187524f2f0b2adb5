"""The table of each result, as text, HTML or a DataFrame."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import singledispatch
from html import escape
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import Result
from jaxcov._covariance.result.batch import ROUTES, Batched, CovarianceBatch, FitLabels
from jaxcov._covariance.result.covariance import Covariance, Hessian, Sampling
from jaxcov._covariance.result.estimates import Derived, Estimates
from jaxcov._inference.results import Comparison, Contour, Profile, Test
from jaxcov._posterior.result import Posterior

_LONGEST, _HEAD, _TAIL = 40, 20, 5  # rows
# Notes are as wide as an ordinary terminal, and no name in them is broken.
_NOTE_WRAPPER = textwrap.TextWrapper(
    100, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
)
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


class Table(NamedTuple):
    """`levels` label the rows. Each is a name, with a sequence that has a label for every row."""

    title: str
    levels: Sequence[tuple[str, Any]]
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    digits: int = 2  # significant, in an error

    def text(self) -> str:
        rows, notes = self._printed()
        widths = [max(map(_width, column)) for column in zip(*rows)]

        def line(row: list[str]) -> str:
            pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths)]
            return "  ".join([row[0] + pads[0], *map(str.__add__, pads[1:], row[1:])]).rstrip()

        return "\n".join([self.title, *map(line, rows), *map(_NOTE_WRAPPER.fill, notes)])

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            label, *values = map(escape, cells)
            rest = "".join(f'<{tag} style="text-align:right">{value}</{tag}>' for value in values)
            return f'<tr><th style="text-align:left">{label}</th>{rest}</tr>'

        (head, *body), notes = self._printed()
        rows = "\n".join(row(cells, "td") for cells in body)
        footer = "".join(f"<p>{escape(note)}</p>" for note in notes)
        # The classes keep MathJax from reading a name with dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{escape(self.title)}</b></p><table>\n"
            f"<thead>{row(head, 'th')}</thead>\n<tbody>\n{rows}\n</tbody></table>{footer}</div>"
        )

    def to_frame(self) -> Any:
        pandas = optional("pandas", "pandas", "to_frame")
        names, labels = zip(*self.levels)
        if len(names) > 1:
            index = pandas.MultiIndex.from_arrays(labels, names=names)
        else:
            index = pandas.Index(labels[0], name=names[0])
        return pandas.DataFrame({column.key: column.values for column in self.columns}, index=index)

    def _printed(self) -> tuple[list[list[str]], list[str]]:
        """The rows of cells, with the head first, and the notes. A long table loses its middle."""
        shown = [column for column in self.columns if column.title is not None]

        def cells(row: int) -> list[str]:
            label = " ".join(str(labels[row]) for _, labels in self.levels)
            return [printable(label), *(column.cell(row, self.digits) for column in shown)]

        head = ["", *(printable(str(column.title)) for column in shown)]
        rows, notes = range(len(self.levels[0][1])), list(map(printable, self.notes))
        if len(rows) <= _LONGEST:
            return [head, *map(cells, rows)], notes
        body = [*map(cells, rows[:_HEAD]), ["..."] * len(head), *map(cells, rows[-_TAIL:])]
        hidden = f"{len(rows) - _HEAD - _TAIL:,} rows are not shown; to_frame() has them all."
        return [head, *body], [hidden, *notes]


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


# What the table of each result holds.

_MAX_BATCHES = 12  # notes: more would push the table off the screen
_LONG_Z = 1e6  # from here, an exponent is shorter than two decimals
_FINE_DIGITS = 3  # of an error, in a table whose point is a small difference between columns


def summary(result: Result) -> Table:
    """The table of the result's class, followed by what is known of its soundness."""
    table = _table(result)
    if isinstance(result, Batched):
        return _of_batch(result, table)
    verdict = [] if result.ok else ["NOT OK: do not report these results as they stand."]
    return table._replace(notes=[*table.notes, *verdict, *map(str, result.diagnostics)])


def _of_batch(result: Batched, table: Table) -> Table:
    """The table of one fit, with its rows repeated for each. Its columns have them all already."""
    (name, rows), verdicts = table.levels[0], result._verdicts
    fits = result._labels or FitLabels(("fit",), (np.arange(len(result)),))
    levels = [(title, labels.repeat(len(rows))) for title, labels in zip(*fits)]
    levels.append((name, np.tile(np.array(rows, dtype=object), len(result))))
    codes = [", ".join(dict.fromkeys(d.code for d in each)) for each in verdicts.distinct]
    columns = [
        *table.columns,
        Column("ok", "ok", result.ok.repeat(len(rows))),
        Column("codes", None, np.array(codes, dtype=object)[verdicts.kind].repeat(len(rows))),
    ]
    outcomes = ", ".join(
        f"{count:,} {' and '.join(serious) or 'ok'}"
        for serious, count in verdicts.outcomes().most_common()
    )
    notes = [f"Fits by outcome: {outcomes or 'none'}.", *table.notes]
    if not result.ok.all():
        notes.append(
            f"{np.sum(~result.ok):,} of {len(result):,} fits are not ok. For the first, see "
            f"result[{np.argmin(result.ok)}].diagnostics."
        )
    return Table(table.title, levels, columns, notes, table.digits)


@singledispatch
def _table(result: object) -> Table:
    raise NotImplementedError


def _wald_columns(result: Estimates) -> list[Column]:
    from scipy.special import ndtr, stdtr

    centre, stderr = result._centre.ravel(), result.stderr.ravel()
    with np.errstate(all="ignore"):
        z = np.where((stderr > 0) & np.isfinite(stderr), centre / stderr, np.nan)
    lower, upper = (limit.ravel() for limit in result.interval())
    df = np.repeat(result.df_resid, len(result.names))
    is_gaussian = np.isinf(df)
    p = 2 * ndtr(-np.abs(z))
    p[~is_gaussian] = 2 * stdtr(df[~is_gaussian], -np.abs(z[~is_gaussian]))
    letter = "z" if is_gaussian.all() else "t"
    return [
        Column("estimate", "estimate", centre, stderr),
        Column("stderr", "std. error", stderr, stderr),
        Column(letter, letter, z, ".2f" if np.nanmax(np.abs(z), initial=0) < _LONG_Z else ".3g"),
        Column("p", "p", p, ".2g"),
        Column("lower", "2.5%", lower, stderr),
        Column("upper", "97.5%", upper, stderr),
    ]


def _cost(result: Covariance | Hessian | Posterior) -> str:
    calls = np.sum(result.n_evals)
    return f"method {result.method}, backend {result.backend}, {calls:,} evaluations"


def _student_notes(df: Any) -> list[str]:
    if not (finite := np.asarray(df)[np.isfinite(df)]).size:
        return []
    count = " to ".join(f"{each:,.10g}" for each in np.unique([finite.min(), finite.max()]))
    return [f"Student's t on {count} degree{'' if count == '1' else 's'} of freedom."]


def _scale(result: Covariance) -> str:
    """The end of a sentence on what turned the function into a likelihood, if that is known."""
    if (criterion := result._criterion) is None:
        return "."
    if criterion.residuals is not None:
        return ", with errordef the residuals' estimated variance."
    return f", with errordef {criterion.errordef:.6g}."


def _errordef_notes(result: Profile | Contour) -> list[str]:
    known = [] if result.errordef is None else [f"With errordef {result.errordef:.6g}."]
    return [*known, *_student_notes(result.df_resid)]


def _sampling_note(sampling: Sampling) -> str:
    note = f"Robust errors from {sampling.observations:,} observations"
    if sampling.clusters is not None:
        return f"{note} in {sampling.clusters:,} clusters."
    if sampling.lags is not None:
        lags = "1 lag" if sampling.lags == 1 else f"{sampling.lags:,} lags"
        return f"{note}, by Newey-West with {lags}."
    return f"{note}, taken as independent."


@_table.register
def _(result: Covariance) -> Table:
    errors, notes = result.stderr_rel_error, _student_notes(result.df_resid)
    columns = [*_wald_columns(result), Column("stderr_rel_error", None, errors.ravel())]
    if isinstance(result, CovarianceBatch):
        title = f"Covariances of {len(result):,} fits"
        if result._routes is not None and len(result):
            counts = zip(np.bincount(result._routes), ROUTES)
            routes = ", ".join(f"{count:,} {route}" for count, route in counts if count)
            notes.insert(0, f"Fits by route: {routes}.")
        notes.append(f"The functions' values are in .value{_scale(result)}")
    else:
        title = "Covariance"
        if result._sampling is not None:
            notes.insert(0, _sampling_note(result._sampling))
        notes.append(f"Function value {result.value:.10g}{_scale(result)}")
        if worst := errors[np.isfinite(result.stderr)].max(initial=0):
            notes.append(f"Relative numerical error of the standard errors: up to {worst:.0e}.")
    return Table(f"{title}: {_cost(result)}", [("parameter", result.names)], columns, notes)


@_table.register
def _(result: Derived) -> Table:
    title, notes = f"Derived quantities: method {result.method}", _student_notes(result.df_resid)
    return Table(title, [("quantity", result.names)], _wald_columns(result), notes)


@_table.register
def _(result: Posterior) -> Table:
    mode, stderr = result.covariance, result.stderr
    columns = [
        Column("mode", "mode", mode.params, stderr),
        Column("hessian_stderr", "Hessian error", mode.stderr, stderr),
        Column("mean", "posterior mean", result.mean, stderr),
        Column("stderr", "posterior sd", stderr, stderr),
        Column("mean_error", "MC error of mean", result.mean_error, ".1e"),
        Column("stderr_rel_error", "relative, of sd", result.stderr_rel_error, ".1e"),
    ]
    draws = sum(batch.draws for batch in result.batches)
    outside = f", {result.n_outside:,} outside the domain" if result.n_outside else ""
    notes = [
        f"{draws:,} draws{outside}; effective sample size {result.ess:,.0f}; "
        f"Pareto k {result.pareto_k:.2f}.",
        f"Log evidence {result.log_evidence:.5f} +/- {result.log_evidence_error:.1e}{_scale(mode)}",
    ]
    if result.method == "baker":
        notes += [
            f"Batch {number}: nu {batch.nu:g}, relative error of the trace {batch.trace_error:.1e}"
            for number, batch in enumerate(result.batches[:_MAX_BATCHES], 1)
        ]
        if len(result.batches) > _MAX_BATCHES:
            notes.append("The other batches are in .batches.")
    title = f"Posterior: {_cost(result)}"
    return Table(title, [("parameter", result.names)], columns, notes, _FINE_DIGITS)


@_table.register
def _(result: Hessian) -> Table:
    rows, columns = np.triu_indices(len(result.names))
    names = np.array(result.names, dtype=object)
    cells = [
        Column("hessian", "second derivative", result.hessian[rows, columns], ".10g"),
        Column("error", "error bound", result.error[rows, columns], ".0e"),
    ]
    levels = [("row", names[rows]), ("column", names[columns])]
    return Table(f"Hessian: {_cost(result)}", levels, cells)


@_table.register
def _(result: Profile) -> Table:
    params, stderr = result.params.ravel(), result.stderr.ravel()
    lower, upper = result.lower.ravel(), result.upper.ravel()
    width = np.fmin(stderr, np.fmax(upper - params, params - lower))
    columns = [
        Column("estimate", "estimate", params, width),
        Column("stderr", "std. error", stderr, width),
        Column("lower", "lower", lower, width),
        Column("upper", "upper", upper, width),
        Column("lower_status", "lower limit", np.ravel(result.lower_status)),
        Column("upper_status", "upper limit", np.ravel(result.upper_status)),
    ]
    calls = np.sum(result.n_evals)
    title = f"Profile likelihood: {100 * result.level:.4g}% intervals, {calls:,} evaluations"
    return Table(
        title, [("parameter", result.names)], columns, _errordef_notes(result), _FINE_DIGITS
    )


@_table.register
def _(result: Contour) -> Table:
    columns = [Column(name, name, x, ".6g") for name, x in zip(result.names, result.points.T)]
    title = f"Joint profile region: {100 * result.level:.4g}%, {result.n_evals:,} evaluations"
    index = [str(i) for i in range(len(result.points))]
    return Table(title, [("point", index)], columns, _errordef_notes(result))


@_table.register
def _(result: Test) -> Table:
    is_f = not np.isinf(result.df_resid).all()
    columns = [
        Column("statistic", "F" if is_f else "chi-square", np.ravel(result.statistic), ".5g"),
        Column("df", "df", np.ravel(result.df), ","),
        *([Column("df_resid", "residual df", np.ravel(result.df_resid), ",.10g")] if is_f else []),
        Column("p", "p", np.ravel(result.p), ".2g"),
    ]
    return Table("Test of a hypothesis", [("test", [result.method])], columns)


@_table.register
def _(result: Comparison) -> Table:
    def column(key: str, title: str | None = None, style: str = "") -> Column:
        return Column(key, title, [getattr(row, key) for row in result.rows], style)

    columns = [
        column("hessian_distance", "Hessian dist.", ".1e"),
        column("corr_distance", "corr. dist.", ".1e"),
        column("g", "G %", ".1e"),
        column("time", "time (s)", ".3f"),
        column("compile_time", "compile (s)", ".2f"),
        column("n_evals", "evaluations", ","),
        column("ok"),
        column("error"),
    ]
    notes = [f"{row.method} failed: {row.error}" for row in result.rows if row.error]
    noted = [row for row in result.rows if row.codes and not row.error]
    notes += [f"{row.method} reports {', '.join(row.codes)}" for row in noted]
    title = f"Comparison of methods: reference {result.reference}"
    return Table(title, [("method", column("method").values)], columns, notes)
