"""Builds the result from the weighted draws."""

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.base_point import BasePoint
from jaxcov._posterior import schemes
from jaxcov._posterior.reliability import pareto_k, weight_diagnostics
from jaxcov._posterior.sampler import effective_size, normalised
from jaxcov._results.diagnostic import Diagnostic
from jaxcov._results.estimates import Batch, CovarianceRecord, PosteriorRecord
from jaxcov._results.spread import Spread

_SERIOUS_ERROR = 0.01  # of a deviation: the same limit as for a Hessian's standard errors


def posterior_result(
    base: BasePoint,
    sample: schemes.Sample,
    covariance: CovarianceRecord,
    heavy_tail: bool,
    method: str,
    rtol: float | None,
) -> PosteriorRecord:
    problem, moments, runs = base.evaluator.problem, sample.combined, sample.runs
    shape, weights = runs[0].proposal.shape, sample.weights
    k = pareto_k(weights, np.concatenate([run.extents for run in runs]))
    diagnostics = weight_diagnostics(weights, k, heavy_tail, problem.free_names, method)
    if rtol is not None and not moments.relative_error <= rtol:
        message = (
            f"Sampling stopped at its cap of {len(weights):,} draws with an error of "
            f"{moments.relative_error:.1e}, short of rtol={rtol:g}. Raise the cap with draws=."
        )
        diagnostics.append(
            Diagnostic(
                "inaccurate", message, problem.free_names, moments.relative_error > _SERIOUS_ERROR
            )
        )

    chart, deviation = problem.chart, np.sqrt(moments.variance)

    kept = all(run.kept is not None for run in runs)
    blocks = [block for run in runs for block in run.kept or ()]
    values, vectors = np.linalg.eigh(moments.white_cov)
    factor = shape.factor @ (vectors * np.sqrt(values.clip(0)))
    spread = Spread.of_factor(chart.lifted(factor, 0))

    def relative(errors: Array) -> Array:
        """Errors in deviations, by parameter. A pivot's is the mean of its coordinates'."""
        return np.nan_to_num(
            chart.lifted_size(errors * deviation, 0) / chart.lifted_size(deviation, 0),
            posinf=np.inf,
        )

    return PosteriorRecord(
        mean=chart.points(shape.centre + moments.mean),
        mean_error=relative(moments.mean_error / deviation) * np.linalg.norm(spread.factor, axis=1),
        stderr_rel_error=relative(moments.variance_error / moments.variance / 2),
        log_evidence=moments.log_mean_weight
        + shape.log_volume
        + chart.log_volume
        - float(base.value[0]),
        log_evidence_error=moments.log_mean_weight_error + float(np.spacing(np.abs(base.value[0]))),
        ess=effective_size(weights),
        pareto_k=k,
        draws=chart.points(np.concatenate(blocks)) if kept else None,
        weights=weights if kept else None,
        n_outside=sum(int(np.isinf(run.log_weights).sum()) for run in runs),
        batches=tuple(
            Batch(
                float(run.proposal.tails.nu),
                run.draws,
                own.trace_error,
                effective_size(normalised(run.log_weights)),
            )
            for run, own in zip(runs, sample.estimates)
        ),
        covariance=covariance,
        names=problem.names,
        n_evals=int(base.evaluator.n_evals[0]),
        method=method,
        backend=base.evaluator.engine.backend,
        diagnostics=tuple(diagnostics),
        _layout=problem.layout,
        _spread=spread,
    )
