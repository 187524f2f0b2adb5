"""The result of `posterior`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.result.base import Diagnostic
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
    """The posterior moments and the draws behind them, as `posterior` gives them.

    `cov`, `corr` and `stderr` are the posterior's covariance, correlations and deviations.

    Attributes:
        mean: The posterior mean.
        mean_error: One Monte Carlo standard error of each mean.
        stderr_rel_error: The same of each deviation, relative to it.
        log_evidence: The logarithm of the integral of `exp(-fun)`.
        log_evidence_error: Its Monte Carlo standard error.
        ess: The effective sample size.
        pareto_k: The tail index of the weights. Above 0.7 they are unreliable.
        draws: One draw to a row, or None if they did not fit in `max_memory`.
        weights: Their weights, which sum to one.
        n_outside: The number of draws outside the function's domain, which weigh nothing.
        batches: For each round of sampling: the proposal's degrees of freedom `nu`, the number
            of `draws`, the relative error `trace_error` of the covariance's trace, and `ess`.
        covariance: The Gaussian approximation at the mode, as a `Covariance`.
        names: The label of each parameter.
        df_resid: Always `inf`, since its intervals are quantiles of the draws.
        n_evals: The number of calls of the function.
        method: The method that gave the result.
        backend: How the function was called: `"jax"`, `"python"` or `"vectorized"`.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> result = jaxcov.posterior(lambda x: np.square(x) / 2, 0.0, draws=4096)
        >>> round(float(np.exp(result.log_evidence)), 1)
        2.5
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

    @property
    def _is_sampled(self) -> bool:
        return True

    def _concerns(self, diagnostic: Diagnostic, fit: int) -> Array:
        """A fault in the draws is a fault of every parameter."""
        return np.ones(len(self.names), dtype=bool)

    def _weighted_draws(self) -> tuple[Array, Array]:
        if self.draws is None or self.weights is None:
            raise ValueError(
                "the draws did not fit max_memory, so only their moments were kept; "
                "raise max_memory or lower draws"
            )
        return self.draws, self.weights
