"""Results that are estimates with a covariance."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import Record, frozen
from jaxcov._covariance.result.spread import Spread, StepRecord, correlation
from jaxcov._linalg.arrays import Array
from jaxcov._problem.layout import Layout
from jaxcov._problem.options import probability, whole_number
from jaxcov._problem.problem import Problem


class Interval(NamedTuple):
    lower: Array
    upper: Array


def normal_half_width(level: float) -> float:
    """The half-width, in standard errors, of a central normal interval."""
    return -NormalDist().inv_cdf((1 - level) / 2)  # SciPy's would slow `import jaxcov`


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimatesRecord(Record):
    """Described by weighted draws if it has them, and otherwise as a Gaussian."""

    names: tuple[str, ...]
    _layout: Layout
    _spread: Spread

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix."""
        return frozen(self._spread.cov)

    @cached_property
    def stderr(self) -> Array:
        """The square roots of its diagonal."""
        spread = self._spread
        return frozen(np.sqrt(np.where(spread.limit == 0, spread.variances, spread.limit)))

    @cached_property
    def corr(self) -> Array:
        """The correlation matrix."""
        return frozen(correlation(self.cov))

    def unflatten(self, vector: Any) -> Any:
        """A flat vector, such as `stderr`, in the structure of the parameters.

        Leading axes, as from `sample`, lead in every leaf.
        """
        flat = np.array(vector)
        if flat.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"vector has shape {flat.shape}, but there are {len(self.names)} parameters"
            )
        return self._layout.unflatten(flat)

    def interval(self, level: float = 0.95) -> Interval:
        """The lower and upper limits of central intervals, from the draws if there are any."""
        level = probability(level, "level")
        if (weighted := self._weighted_draws()) is not None:
            draws, weights = weighted
            tail = (1 - level) / 2
            return Interval(
                *np.quantile(
                    draws, [tail, 1 - tail], axis=0, weights=weights, method="inverted_cdf"
                )
            )
        half = normal_half_width(level) * self.stderr
        return Interval(self._centre - half, self._centre + half)

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Equally weighted random vectors, one to a row. Parameters with no variance are NaN."""
        size, generator = whole_number(size, "size", 1), np.random.default_rng(seed)
        if (weighted := self._weighted_draws()) is not None:
            draws, weights = weighted
            return draws[generator.choice(len(draws), size, p=weights)]
        return np.where(self._spread.limit == 0, self._gaussian(size, generator), np.nan)

    def _gaussian(self, size: int, generator: np.random.Generator) -> Array:
        return self._centre + self._spread.draws(size, generator)


class Criterion(NamedTuple):
    """What makes a likelihood of a result's `value`."""

    errordef: float
    free: int  # parameters, after `fixed` and equalities, and with a scale estimated beside them
    residuals: int | None = None  # their number, if `value` is a sum of squares of unknown scale
    observations: int | None = None
    comparable: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "Criterion":
        scales, observations, comparable, _ = problem.provenance
        return cls(0.5 / problem.scale, len(problem.free) + scales, None, observations, comparable)


class Sampling(NamedTuple):
    """What a robust covariance was computed from."""

    observations: int
    clusters: int | None
    lags: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovarianceRecord(EstimatesRecord):
    """Fitted parameters with their covariance. `jaxcov.Covariance` describes the fields."""

    params: Array
    value: float
    hessian: Array
    stderr_rel_error: Array
    n_evals: int
    method: str
    backend: str
    _bounds: Array
    _steps: StepRecord | None
    _criterion: Criterion | None = None  # None if it is from a file that does not say
    _sampling: Sampling | None = None

    @property
    def _centre(self) -> Array:
        return self.params


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchRecord(CovarianceRecord):
    """A `Covariance` with a leading axis of fits. Indexing gives the result of one fit."""

    value: Any
    n_evals: Any
    diagnostics: Any

    @cached_property
    def ok(self) -> Any:
        return frozen(np.array([not any(d.serious for d in each) for each in self.diagnostics]))

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[CovarianceRecord]:
        return (self[fit] for fit in range(len(self)))

    def __getitem__(self, fit: int) -> CovarianceRecord:
        if not isinstance(fit, int | np.integer):
            raise TypeError(f"a batch is indexed by the number of one fit, not {fit!r}")

        def own(value: Any) -> Any:
            if isinstance(value, Spread | StepRecord):
                return type(value)(*(field[fit] for field in value))
            if isinstance(value, np.ndarray):
                return value[fit] if value.ndim > 1 else value[fit].item()
            return value

        values = {field.name: own(getattr(self, field.name)) for field in fields(self)}
        return CovarianceRecord(**values | {"diagnostics": self.diagnostics[fit]})

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Random vectors for every fit, shaped (fits, size, parameters)."""
        seeds = np.random.default_rng(seed).integers(2**63, size=len(self))
        return np.stack([fit.sample(size, own) for fit, own in zip(self, seeds)])

    def _complaint(self) -> str:
        counts = Counter(d.code for each in self.diagnostics for d in each if d.serious)
        if not counts:
            return ""
        causes = ", ".join(f"{count} {code}" for code, count in counts.most_common())
        return (
            f"{np.sum(~self.ok)} of {len(self)} fits are not ok ({causes}). "
            f"See result.ok and, for the first, result[{np.argmin(self.ok)}].diagnostics."
        )


class Batch(NamedTuple):
    """One round of importance sampling."""

    nu: float
    draws: int
    trace_error: float  # the relative Monte Carlo error of the covariance's trace
    ess: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorRecord(EstimatesRecord):
    """Posterior moments, with the draws behind them. `jaxcov.Posterior` describes the fields."""

    mean: Array
    mean_error: Array
    stderr_rel_error: Array
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float
    draws: Array | None
    weights: Array | None
    n_outside: int
    batches: tuple[Batch, ...]
    covariance: CovarianceRecord
    n_evals: int
    method: str
    backend: str

    @property
    def _centre(self) -> Array:
        return self.mean

    def _weighted_draws(self) -> tuple[Array, Array]:
        if self.draws is None or self.weights is None:
            raise ValueError(
                "the draws did not fit max_memory, so only their moments were kept; "
                "raise max_memory or lower draws"
            )
        return self.draws, self.weights


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DerivedRecord(EstimatesRecord):
    """Quantities derived from the parameters. `jaxcov.Derived` describes the fields."""

    value: Array
    method: str
    draws: Array | None = None
    weights: Array | None = None

    @property
    def _centre(self) -> Array:
        return self.value

    def _weighted_draws(self) -> tuple[Array, Array] | None:
        return None if self.draws is None or self.weights is None else (self.draws, self.weights)
