"""The results of a test and of `compare`."""

from dataclasses import dataclass
from math import inf, nan
from typing import TYPE_CHECKING, Any, Literal

from jaxcov._covariance.result.base import Result
from jaxcov._covariance.result.batch import Batched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Test(Result):
    """A test of a hypothesis, as `wald_test` and `likelihood_ratio` give it.

    The test of a batch has a leading axis of fits on every number and on `ok`, and is indexed as
    the batch is.

    Attributes:
        statistic: Under the hypothesis it has a chi-square distribution, in large samples; or an
            F distribution, if `df_resid` is finite.
        df: The number of independent restrictions, which is the chi-square's degrees of freedom,
            or those of the numerator of F.
        df_resid: Those of the denominator of F, or `inf`.
        p: The chance of a larger statistic.
        method: `"Wald"` or `"likelihood ratio"`.
        diagnostics: Those of the fits that bear on the test, and the test's own.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(p):
        ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
        >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
        >>> round(result.wald_test("a").p, 3)
        0.317
    """

    statistic: float
    df: int
    df_resid: Any = inf
    p: float
    method: str

    __test__ = False  # pytest would collect it from a user's test module


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestBatch(Batched, Test):
    """A `Test` with a leading axis of fits."""

    _single = Test


@dataclass(frozen=True)
class Row:
    """One method's figures against the reference. They are NaN if the method failed.

    Attributes:
        method: Its name.
        hessian_distance: The mean absolute difference of the Hessians.
        corr_distance: The same of the correlation matrices.
        g: Baker's G, the mean percentage error of the standard errors.
        time: Seconds for a repeat call.
        compile_time: Seconds spent compiling in the first call.
        n_evals: The number of calls of the function.
        ok: Whether its result was `ok`.
        codes: The codes of its diagnostics.
        error: Why it failed, or None.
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
    """The accuracy and cost of several methods, as `compare` gives them.

    Attributes:
        rows: One for each method, with the fields `method`; `hessian_distance` and
            `corr_distance`, the mean absolute differences of the Hessian and of the correlations
            from the reference's; `g`, the mean percentage error of the standard errors; `time`
            and `compile_time`, in seconds; `n_evals`; `ok`; the `codes` of its diagnostics; and
            `error`, which says why it failed and is otherwise None.
        reference: Where the true Hessian came from.
        diagnostics: Any doubts about that Hessian.

    Examples:
        >>> import jaxcov, numpy as np
        >>> comparison = jaxcov.compare(np.cosh, 0.0, methods="adaptive", reference=[[1]])
        >>> comparison.reference
        'supplied'
    """

    rows: tuple[Row, ...]
    reference: str

    def plot(
        self, *, cost: Literal["time", "n_evals"] = "time", ax: "Axes | None" = None
    ) -> "Figure":
        """Draw each method's error against its cost.

        Args:
            cost: `"time"` or `"n_evals"`.
            ax: The matplotlib Axes to draw in. By default there is a new figure.

        Returns:
            The matplotlib Figure.

        Raises:
            ImportError: Without matplotlib, which is in the `plot` extra.

        Examples:
            >>> import jaxcov, numpy as np
            >>> comparison = jaxcov.compare(np.cosh, 0.0, methods="adaptive", reference=[[1]])
            >>> len(comparison.plot(cost="n_evals").axes)
            1
        """
        from jaxcov._presentation.plots import plot_comparison

        return plot_comparison(self, cost, ax)
