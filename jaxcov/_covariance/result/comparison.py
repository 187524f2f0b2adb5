"""The result of `compare`."""

from dataclasses import dataclass
from math import nan

from jaxcov._covariance.result.base import Record


@dataclass(frozen=True)
class Row:
    """One method's figures against the reference. They are NaN if `error` says why it failed.

    Attributes:
        hessian_distance: The mean absolute difference of the Hessians.
        corr_distance: The same of the correlation matrices.
        g: The paper's G, the mean percentage error of the standard errors.
        time: Seconds for a repeat call.
        compile_time: Seconds spent compiling in the first.
        codes: The codes of its diagnostics.
    """

    method: str
    hessian_distance: float = nan
    corr_distance: float = nan
    g: float = nan
    time: float = nan
    compile_time: float = nan
    n_evals: int = 0
    ok: bool = False
    codes: tuple[str, ...] = ()
    error: str | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparisonRecord(Record):
    """A row for each method, and what the `reference` was."""

    rows: tuple[Row, ...]
    reference: str
