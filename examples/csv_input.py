"""Reads the examples' CSV files, as people and spreadsheets save them."""

import csv
import io
import unicodedata

import numpy as np
import pandas as pd

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # as spreadsheets save, likeliest first
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class UnusableFile(Exception):
    """The message names the cause."""


def read_table(path: str, required: tuple[str, ...]) -> pd.DataFrame:
    """Trimmed text cells under lower-case headings, indexed by line number."""
    lines = io.StringIO(_decoded(path), newline=None).readlines()
    start, separator = _find_header(lines, required)
    try:
        cells = pd.read_csv(
            io.StringIO("\n" * start + "".join(lines[start:])),
            sep=separator,
            header=None,
            skiprows=start,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise UnusableFile(str(error).rpartition("error: ")[2].strip()) from None
    cells = cells.fillna("").map(lambda cell: " ".join(cell.split()))
    cells.index += start + 1
    cells.columns = cells.iloc[0].str.lower()
    table = cells.iloc[1:].loc[:, cells.columns != ""]
    for name in table.columns[table.columns.duplicated()]:
        raise UnusableFile(f"the column {name!r} appears twice")
    table = table[(table != "").any(axis=1)]
    if table.empty:
        raise UnusableFile("it has headings but no rows")
    table.attrs["decimal_comma"] = separator == ";"
    return table


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    text = table[column].str.lower().replace(_FLAGS).str.replace("\N{MINUS SIGN}", "-")
    if table.attrs["decimal_comma"] and not text.str.contains(".", regex=False).any():
        text = text.str.replace(",", ".")
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
    require(table, column, np.isfinite(values), "a plain number, such as 1234.5")
    return values


def require(table: pd.DataFrame, column: str, good: np.ndarray, wanted: str) -> None:
    for line, cell in table[column][~np.asarray(good)].items():
        raise UnusableFile(f"line {line}: {column} is {cell!r}, but must be {wanted}")


def require_one_spelling(names: pd.Series) -> None:
    """Names that differ only in case, width or punctuation would be fitted as two."""
    seen: dict[str, str] = {}
    for line, name in names.drop_duplicates().items():
        folded = unicodedata.normalize("NFKC", name).casefold()
        letters = "".join(c for c in folded if unicodedata.category(c)[0] not in "PZ")
        if (other := seen.setdefault(letters, name)) != name:
            raise UnusableFile(
                f"line {line}: {name!r} looks like {other!r}; spell them alike, or further apart"
            )


def _decoded(path: str) -> str:
    from charset_normalizer import from_path  # in the `examples` extra

    try:
        # By default, names that are rich in accents would be refused as noise.
        readings = from_path(path, cp_isolation=_ENCODINGS, threshold=np.inf)
    except OSError as error:
        raise UnusableFile(error.strerror) from None
    text = min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding), default=None)
    if text is None or "\0" in str(text):
        raise UnusableFile("it is not plain text; save it as CSV in UTF-8")
    return unicodedata.normalize("NFC", str(text)).rstrip("\x1a")


def _find_header(lines: list[str], required: tuple[str, ...]) -> tuple[int, str]:
    """The line and the separator that give the required headings."""
    if not "".join(lines).strip():
        raise UnusableFile("it is empty")
    missing = list(required)
    for number, line in enumerate(lines[:20]):
        for separator in ",;\t|":
            row = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
            absent = [
                name for name in required if name not in {cell.strip().lower() for cell in row}
            ]
            if not absent:
                return number, separator
            missing = min(missing, absent, key=len)
    raise UnusableFile(f"it has no column named {', '.join(missing)}")
