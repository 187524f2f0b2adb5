"""The results of `profile` and `contour`."""

from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import NamedResult
from jaxcov._covariance.result.batch import Batched
from jaxcov._linalg.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
