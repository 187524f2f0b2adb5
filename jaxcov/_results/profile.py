"""The result of `profile`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcov._arrays import Array
from jaxcov._results.base import Result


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

    def plot(self, *, which: Any = None, ax: Any = None) -> Any:
        """Draw the curves beside their parabolas, and return the matplotlib Figure."""
        from jaxcov._presentation.plots.profile import plot_profile

        return plot_profile(self, which, ax)
