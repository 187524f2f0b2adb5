"""The results of a test, and of `profile`, `contour` and `compare`."""

from dataclasses import dataclass, replace
from math import inf, nan
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import NamedResult, Result
from jaxcov._covariance.result.batch import Batched
from jaxcov._linalg.arrays import Array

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


class Curve(NamedTuple):
    """Values of one parameter, and twice the fall in log-likelihood with the others refitted."""

    values: Array
    deviance: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(NamedResult):
    """Profile-likelihood intervals, as `profile` gives them.

    From `profile_batch` every array has a leading axis of fits, as have the statuses and `ok`.
    Indexing gives the result of one fit, with its `curves` and `plot`, or a smaller batch.

    Attributes:
        lower: The lower limits, as values of the parameters.
        upper: The upper limits.
        lower_status: For each lower limit, `"found"`; `"bound"` if it is the edge of the domain;
            `"open"` if the deviance never rises enough, and the limit is infinite; or `"failed"`.
        upper_status: The same for the upper limits.
        curves: For each parameter, the `values` at which it was held and their `deviance`.
        level: The coverage.
        params: The estimates.
        stderr: Their standard errors from the Hessian.
        names: The labels of the parameters that were profiled.
        n_evals: The number of calls of the function.
        errordef: The rise in the function for a deviance of one, or None from an older file.
        df_resid: As in `Covariance`. If it is finite, the level of the deviance is that of F.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> limits = jaxcov.profile(lambda mean: mean - 3 * np.log(mean), 3.0)
        >>> limits.upper_status
        ('found',)
    """

    lower: Array
    upper: Array
    lower_status: tuple[str, ...]
    upper_status: tuple[str, ...]
    curves: tuple[Curve, ...]
    level: float
    params: Array
    stderr: Array
    n_evals: int
    errordef: float | None = None
    df_resid: Any = inf

    def plot(self, *, which: Any = None, ax: "Axes | None" = None) -> "Figure":
        """Draw each profile beside the parabola that its standard error implies.

        Args:
            which: The parameters to draw, as indices, names or a mask.
            ax: The matplotlib Axes to draw in. By default there is a new figure.

        Returns:
            The matplotlib Figure.

        Raises:
            ImportError: Without matplotlib, which is in the `plot` extra.

        Examples:
            >>> import jaxcov, numpy as np
            >>> limits = jaxcov.profile(lambda mean: mean - 3 * np.log(mean), 3.0)
            >>> len(limits.plot().axes)
            1
        """
        from jaxcov._presentation.plots import plot_profile

        return plot_profile(self, which, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProfileBatch(Batched, Profile):
    """A `Profile` with a leading axis of fits.

    `curves` is one `Curve` of arrays (fits, parameters, points), in no order and padded with NaN.
    """

    _single = Profile

    def __getitem__(self, key: Any) -> Any:
        taken = super().__getitem__(key)
        if taken._is_batch:
            return taken
        curves = []
        for values, deviance in zip(*taken.curves):
            values, first = np.unique(values, return_index=True)
            curves.append(Curve(values[~np.isnan(values)], deviance[first[~np.isnan(values)]]))
        lower, upper = tuple(taken.lower_status.tolist()), tuple(taken.upper_status.tolist())
        return replace(taken, lower_status=lower, upper_status=upper, curves=tuple(curves))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contour(NamedResult):
    """The joint profile-likelihood region of two parameters, as `contour` gives it.

    Attributes:
        points: Points on its edge, anticlockwise, one to a row.
        level: The coverage.
        params: The two estimates.
        cov: Their covariance from the Hessian.
        names: Their labels.
        n_evals: The number of calls of the function.
        errordef: The rise in the function for a deviance of one, or None from an older file.
        df_resid: As in `Covariance`. If it is finite, the level of the deviance is that of F.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> region = jaxcov.contour(lambda x: np.sum(np.square(x)), [0, 0], which=[0, 1])
        >>> region.points.shape[1]
        2
    """

    points: Array
    level: float
    params: Array
    cov: Array
    n_evals: int
    errordef: float | None = None
    df_resid: Any = inf

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the region over the Gaussian ellipse.

        Args:
            ax: The matplotlib Axes to draw in. By default there is a new figure.

        Returns:
            The matplotlib Figure.

        Raises:
            ImportError: Without matplotlib, which is in the `plot` extra.

        Examples:
            >>> import jaxcov, numpy as np
            >>> region = jaxcov.contour(lambda x: np.sum(np.square(x)), [0, 0], which=[0, 1])
            >>> region.plot().axes[0].get_ylabel()
            'x[1]'
        """
        from jaxcov._presentation.plots import plot_contour

        return plot_contour(self, ax)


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
