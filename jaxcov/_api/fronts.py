"""The public result classes: plain records, with the methods that print, plot, save or propagate.

Everything below works on the records, and `published` wraps one on its way to the user.
"""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from jaxcov._covariance.result.base import Record
from jaxcov._covariance.result.comparison import ComparisonRecord
from jaxcov._covariance.result.contour import ContourRecord
from jaxcov._covariance.result.diagnostic import CovarianceWarning
from jaxcov._covariance.result.estimates import (
    BatchRecord,
    CovarianceRecord,
    DerivedRecord,
    EstimatesRecord,
    PosteriorRecord,
)
from jaxcov._covariance.result.hessian import HessianRecord
from jaxcov._covariance.result.hypothesis import HypothesisRecord
from jaxcov._covariance.result.profile import ProfileRecord
from jaxcov._covariance.result.selection import selected
from jaxcov._covariance.result.sparse import SparseRecord
from jaxcov._inference.hypotheses import information, wald_test
from jaxcov._inference.propagation import propagate
from jaxcov._presentation.files import save
from jaxcov._presentation.plots.comparison import plot_comparison
from jaxcov._presentation.plots.contour import plot_contour
from jaxcov._presentation.plots.estimates import plot_estimates
from jaxcov._presentation.plots.profile import plot_profile
from jaxcov._presentation.summaries import summary
from jaxcov._problem.options import positive, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(Record):
    """What every public result can do."""

    def to_frame(self) -> "DataFrame":
        """The whole table, unrounded, as a pandas DataFrame."""
        return summary(self).to_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path, for `jaxcov.load`."""
        save(self, path)

    def __repr__(self) -> str:
        return summary(self).text()

    def _repr_html_(self) -> str:
        return summary(self).html()


class Estimates(Result, EstimatesRecord):
    """What every result with a covariance can do."""

    def propagate(
        self,
        g: Callable[..., Any],
        args: tuple[Any, ...] = (),
        *,
        method: str | None = None,
        draws: int = 20_000,
        seed: int | None = 0,
        names: Iterable[Any] | None = None,
    ) -> "Derived":
        """The value and covariance of `g(params, *args)`: a scalar, an array or a pytree.

        `method` is "delta" or "simulation". A `Covariance` uses the delta method unless asked,
        and simulates with `draws` Gaussian vectors. A `Posterior` uses its own weighted draws.
        """
        return published(Derived, propagate(self, g, args, method, draws, seed, names))

    def select(self, which: Any) -> "Derived":
        """The chosen parameters with their covariance. `which` picks them by index or name."""
        return published(Derived, selected(self, which))

    def wald_test(self, which_or_g: Any, value: Any = 0) -> "Test":
        """Test that the chosen parameters, or the values of `g(params)`, all equal `value`.

        `value` is one number, or one for each. Restrictions that repeat others are counted once.
        """
        return published(Test, wald_test(self, which_or_g, value))

    def plot(
        self,
        kind: str | None = None,
        *,
        which: Any = None,
        level: float = 0.95,
        sort: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the result, and return the matplotlib Figure.

        `kind` is "intervals", "correlation", "ellipses", "steps" or "posterior". `which` picks
        parameters by index or name, `sort` puts the largest estimate first, and `ax` is an Axes to
        draw in.
        """
        return plot_estimates(self, kind, which, probability(level, "level"), sort, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariance(Estimates, CovarianceRecord):
    """Fitted parameters with `cov`, `stderr` and `corr`.

    Attributes:
        params: The point, as a flat vector.
        value: The function there.
        hessian: Its Hessian there, as measured.
        stderr_rel_error: For each parameter, an estimated bound on the relative numerical
            error of `stderr`.
        n_evals: The number of evaluations.
        method: The method that gave the result.
        backend: How the function was called: "jax", "python" or "vectorized".
    """

    @property
    def aic(self) -> Any:
        """Akaike's criterion: the deviance, plus 2 for each free parameter."""
        criterion = information(self, 2)
        _warn(self)
        return criterion

    def bic(self, observations: float) -> Any:
        """Schwarz's criterion: the deviance, plus log(observations) for each free parameter."""
        criterion = information(self, math.log(positive(observations, "observations")))
        _warn(self)
        return criterion


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseCovariance(SparseRecord, Covariance):  # type: ignore[misc]
    """A `Covariance` too large for its matrices. `select` gives those of any subset."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovarianceBatch(BatchRecord, Covariance):
    """A `Covariance` with a leading axis of fits. Indexing gives the result of one fit."""

    def __getitem__(self, fit: int) -> Covariance:
        return _wrapped(Covariance, super().__getitem__(fit))

    def __iter__(self) -> Iterator[Covariance]:
        return (self[fit] for fit in range(len(self)))

    def propagate(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("propagate works on one fit of a batch: use result[i].propagate(g)")

    def select(self, which: Any) -> NoReturn:
        raise TypeError("select works on one fit of a batch: use result[i].select(which)")

    def wald_test(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("wald_test works on one fit of a batch: use result[i].wald_test(which)")

    def plot(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("plot works on one fit of a batch: use result[i].plot()")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Estimates, PosteriorRecord):
    """The posterior `mean`, with `cov`, `corr` and the deviations `stderr`.

    Attributes:
        mean_error: One Monte Carlo standard error of each mean.
        stderr_rel_error: The same of each deviation, relative to it.
        log_evidence: The log of the integral of exp(-fun), with `log_evidence_error`.
        ess: The effective sample size.
        pareto_k: The tail index of the weights; above 0.7 they are unreliable.
        draws: One draw to a row, or None if they did not fit `max_memory`.
        weights: Their weights, which sum to one.
        n_outside: The number of draws outside the bounds or the domain, which weigh nothing.
        batches: For each batch: `nu`, `draws`, `trace_error` and `ess`.
        covariance: The Gaussian approximation at the mode.
    """

    covariance: Covariance


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Estimates, DerivedRecord):
    """Quantities derived from the parameters, with `cov`, `stderr` and `corr`.

    Attributes:
        value: By the delta method, the quantities at the estimate; by simulation, their mean.
        method: "delta" or "simulation".
        draws: By simulation, the quantities at each draw, with their `weights`.
    """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hessian(Result, HessianRecord):
    """Second derivatives at a point.

    Attributes:
        hessian: The matrix. The rows of fixed parameters are zero.
        error: An estimated bound on the absolute error of each element.
        params: The point, as a flat vector.
        value: The function there.
    """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result, ProfileRecord):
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

    def plot(self, *, which: Any = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the curves beside their parabolas, and return the matplotlib Figure."""
        return plot_profile(self, which, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contour(Result, ContourRecord):
    """The joint profile region of the two parameters in `names`.

    Attributes:
        points: Points on its edge, anticlockwise, one to a row.
        params: The two estimates.
        cov: Their covariance from the Hessian.
    """

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the region over the Gaussian ellipse, and return the matplotlib Figure."""
        return plot_contour(self, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Test(Result, HypothesisRecord):
    """A test of a hypothesis.

    Attributes:
        statistic: Under the hypothesis it has a chi-square distribution, in large samples.
        df: Its degrees of freedom.
        p: The chance of a larger one.
        method: "Wald" or "likelihood ratio".
    """

    __test__ = False  # pytest would collect it from a user's test module


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result, ComparisonRecord):
    """A row for each method, and what the `reference` was."""

    def plot(self, *, cost: str = "time", ax: "Axes | None" = None) -> "Figure":
        """Draw G against `cost`, "time" or "n_evals", and return the matplotlib Figure."""
        return plot_comparison(self, cost, ax)


_FRONTS: dict[type[Record], type[Result]] = {
    BatchRecord: CovarianceBatch,
    ComparisonRecord: Comparison,
    ContourRecord: Contour,
    CovarianceRecord: Covariance,
    DerivedRecord: Derived,
    HessianRecord: Hessian,
    HypothesisRecord: Test,
    PosteriorRecord: Posterior,
    ProfileRecord: Profile,
    SparseRecord: SparseCovariance,
}

Front = TypeVar("Front", bound=Result)


def published(front: type[Front], record: Record) -> Front:
    """The public result, with one warning at the user's own line if it is not ok."""
    _warn(record, stacklevel=4)
    return _wrapped(front, record)


def _warn(record: Record, stacklevel: int = 3) -> None:
    if complaint := record._complaint():
        warnings.warn(complaint, CovarianceWarning, stacklevel=stacklevel)


def fronted(record: Record) -> Result:
    """The public result for a record of any kind."""
    return record if isinstance(record, Result) else _wrapped(_FRONTS[type(record)], record)


def _wrapped(front: type[Front], record: Record) -> Front:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    values |= {name: fronted(inner) for name, inner in values.items() if isinstance(inner, Record)}
    kind: Any = _FRONTS.get(type(record), front)  # a sparse record has a front of its own
    return kind(**values)
