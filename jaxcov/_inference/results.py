"""The results of a test and of `compare`."""

from dataclasses import dataclass
from math import nan
from typing import TYPE_CHECKING

from jaxcov._covariance.result.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Test(Result):
    """A test of a hypothesis.

    Attributes:
        statistic: Under the hypothesis it has a chi-square distribution, in large samples.
        df: Its degrees of freedom.
        p: The chance of a larger one.
        method: "Wald" or "likelihood ratio".
    """

    statistic: float
    df: int
    p: float
    method: str

    __test__ = False  # pytest would collect it from a user's test module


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
class Comparison(Result):
    """A row for each method, and what the `reference` was."""

    rows: tuple[Row, ...]
    reference: str

    def plot(self, *, cost: str = "time", ax: "Axes | None" = None) -> "Figure":
        """Draw G against `cost`, "time" or "n_evals", and return the matplotlib Figure."""
        from jaxcov._presentation.plots.comparison import plot_comparison

        return plot_comparison(self, cost, ax)
