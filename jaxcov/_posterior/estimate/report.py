"""Builds the result from the weighted draws."""

import numpy as np
from scipy.special import softmax

from jaxcov._covariance.result.spread import Spread
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.estimate import schemes
from jaxcov._posterior.estimate.run import join_kept_draws
from jaxcov._posterior.estimate.verdict import diagnostics_of
from jaxcov._posterior.proposal.blocks import effective_size
from jaxcov._posterior.proposal.start import Start
from jaxcov._posterior.result import Batch, Posterior


def posterior_result(
    starts: list[Start], lost: list[int], sample: schemes.Sample, method: str, rtol: float | None
) -> Posterior:
    """`lost` numbers the given points that reached no mode, with `params` as zero."""
    base = starts[0].base
    problem, moments, runs = base.evaluator.problem, sample.combined, sample.runs
    shape, weights = runs[0].proposal.shape, sample.weights
    diagnostics = diagnostics_of(starts, lost, sample, method, rtol)
    chart, deviation = problem.chart, np.sqrt(moments.variance)

    kept = join_kept_draws(runs)
    values, vectors = np.linalg.eigh(moments.white_cov)
    factor = shape.factor @ (vectors * np.sqrt(values.clip(0)))
    spread = Spread.of_factor(chart.lifted(factor, 0))

    def relative(errors: Array) -> Array:
        """Errors in deviations, by parameter. A pivot's is the mean of its coordinates'."""
        return np.nan_to_num(
            chart.lifted_size(errors * deviation, 0) / chart.lifted_size(deviation, 0),
            posinf=np.inf,
        )

    return Posterior(
        mean=chart.points(shape.centre + moments.mean),
        mean_error=relative(moments.mean_error / deviation) * np.linalg.norm(spread.factor, axis=1),
        stderr_rel_error=relative(moments.variance_error / moments.variance / 2),
        log_evidence=moments.log_mean_weight
        + shape.log_volume
        + chart.log_volume
        - float(base.value[0]),
        log_evidence_error=moments.log_mean_weight_error + float(np.spacing(np.abs(base.value[0]))),
        ess=effective_size(weights),
        pareto_k=sample.pareto_k,
        draws=None if kept is None else chart.points(kept),
        weights=None if kept is None else weights,
        n_outside=sum(int(np.isinf(run.log_weights).sum()) for run in runs),
        batches=tuple(
            Batch(
                float(run.proposal.tails.nu),
                run.draws,
                own.trace_error,
                effective_size(softmax(run.log_weights)),
            )
            for run, own in zip(runs, sample.estimates)
        ),
        covariance=starts[0].covariance,
        names=problem.names,
        n_evals=int(base.evaluator.n_evals[0]),
        method=method,
        backend=base.evaluator.engine.backend,
        diagnostics=tuple(diagnostics),
        _layout=problem.layout,
        _spread=spread,
    )
