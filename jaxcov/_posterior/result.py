"""The result of `posterior`."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.estimates import Estimates
from jaxcov._linalg.arrays import Array


class Batch(NamedTuple):
    """One round of importance sampling."""

    nu: float
    draws: int
    trace_error: float  # the relative Monte Carlo error of the covariance's trace
    ess: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Estimates):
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
    covariance: Covariance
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
