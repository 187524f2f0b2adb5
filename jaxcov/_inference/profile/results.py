"""The results of `profile` and `contour`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcov._covariance.result.base import Result
from jaxcov._linalg.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Curve(NamedTuple):
    """Values of one parameter, and twice the fall in log-likelihood with the others refitted."""

    values: Array
    deviance: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """Profile-likelihood intervals, for the parameters in `names`.

    Attributes:
        lower: The lower limits, as parameter values: -inf if open, or the bound that is met.
        upper: The upper limits.
        lower_status: For each limit, "found", "bound", "open" or "failed".
        upper_status: The same.
        curves: For each parameter, its `values` and their `deviance`.
        params: The estimates.
        stderr: Their standard errors from the Hessian.
    """

    lower: Array
    upper: Array
    lower_status: tuple[str, ...]
    upper_status: tuple[str, ...]
    curves: tuple[Curve, ...]
    level: float
    params: Array
    stderr: Array
    names: tuple[str, ...]
    n_evals: int

    def plot(self, *, which: Any = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the curves beside their parabolas, and return the matplotlib Figure."""
        from jaxcov._presentation.plots.profile import plot_profile

        return plot_profile(self, which, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contour(Result):
    """The joint profile region of the two parameters in `names`.

    Attributes:
        points: Points on its edge, anticlockwise, one to a row.
        params: The two estimates.
        cov: Their covariance from the Hessian.
    """

    points: Array
    level: float
    params: Array
    cov: Array
    names: tuple[str, ...]
    n_evals: int

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the region over the Gaussian ellipse, and return the matplotlib Figure."""
        from jaxcov._presentation.plots.contour import plot_contour

        return plot_contour(self, ax)
