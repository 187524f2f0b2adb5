"""Puts the result of a batch together from the parts that its routes have settled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.batch import CovarianceBatch, FitLabels
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._linalg.arrays import Array, outer
from jaxcov._problem.problem import Problem

_UNUSABLE = (
    "The parameters of this fit are not finite or lie outside the bounds or the constraints, or "
    "the function is not finite at them. Check its estimates and its data."
)


class Part(NamedTuple):
    """The results of the fits numbered `fits`. Every field has a leading axis of those."""

    fits: Array
    params: Array
    value: Array
    hessian: Array
    stderr_rel_error: Array
    diagnostics: Sequence[tuple[Diagnostic, ...]] | Array
    spread: Spread
    steps: StepRecord | None

    @classmethod
    def of(cls, fits: Array, result: Covariance) -> "Part":
        """From the result of those fits as a batch, or of a single one."""
        is_batch = isinstance(result, CovarianceBatch)

        def stack(values: Any) -> Array:
            return values if is_batch else np.asarray(values)[None]

        return cls(
            fits,
            params=stack(result.params),
            value=stack(result.value),
            hessian=stack(result.hessian),
            stderr_rel_error=stack(result.stderr_rel_error),
            diagnostics=result.diagnostics if is_batch else [result.diagnostics],  # type: ignore[arg-type]
            spread=Spread(*map(stack, result._spread)),
            steps=result._steps and StepRecord(*map(stack, result._steps)),
        )


def assemble_batch(
    problem: Problem, parts: list[Part], value: Array, n_evals: Array, method: str, backend: str
) -> CovarianceBatch:
    """Put the parts in the order of the fits. A later part replaces an earlier one.

    A fit that is in no part keeps its given `params` and `value`, and has NaN for all else.
    """
    n_fits, size = problem.params.shape
    missing = np.ones(n_fits, dtype=bool)
    for part in parts:
        missing[part.fits] = False
    if missing.any():
        parts = [*parts, _unusable_part(problem, np.flatnonzero(missing), value[missing])]

    def merge(arrays: Sequence[Array | None], padding: float = 0) -> Array:
        """Parts differ in the columns of their last axis, such as their flat directions."""
        given = [(part.fits, array) for part, array in zip(parts, arrays) if array is not None]
        shape = max(array.shape[1:] for _, array in given)
        if len(parts) == 1 and (np.diff(parts[0].fits) > 0).all():
            return given[0][1]
        merged = np.full((n_fits, *shape), padding, dtype=float)
        for fits, array in given:
            if array.shape[1:] == shape:
                merged[fits] = array
            else:
                merged[fits, ..., : array.shape[-1]] = array
                merged[fits, ..., array.shape[-1] :] = padding
        return merged

    diagnostics = np.empty(n_fits, dtype=object)
    for part in parts:
        diagnostics[part.fits] = np.fromiter(part.diagnostics, object, len(part.fits))
    steps = None
    if any(part.steps is not None for part in parts):
        records = (part.steps or [None] * len(StepRecord._fields) for part in parts)
        steps = StepRecord(*(merge(field, np.nan) for field in zip(*records)))
    return CovarianceBatch(
        params=merge([part.params for part in parts]),
        value=merge([part.value for part in parts]),
        hessian=merge([part.hessian for part in parts]),
        stderr_rel_error=merge([part.stderr_rel_error for part in parts]),
        n_evals=n_evals,
        method=method,
        backend=backend,
        names=problem.names,
        diagnostics=tuple(diagnostics.tolist()),
        _layout=problem.layout,
        _bounds=np.broadcast_to(problem.all_bounds, (n_fits, 2, size)),
        _spread=Spread(*map(merge, zip(*(part.spread for part in parts)))),
        _criterion=Criterion.of(problem),
        _steps=steps,
        _labels=FitLabels.of(problem.fit_labels),
    )


def _unusable_part(problem: Problem, fits: Array, value: Array) -> Part:
    count, size = len(fits), len(problem.names)
    unknown = np.broadcast_to(np.where(problem.held, 0, np.nan), (count, size))
    no_columns = np.zeros((count, size, 0))
    return Part(
        fits,
        params=problem.params[fits],
        value=value,
        hessian=np.broadcast_to(np.where(outer(~problem.held), np.nan, 0), (count, size, size)),
        stderr_rel_error=unknown,
        diagnostics=[(Diagnostic("inaccurate", _UNUSABLE, problem.free_names),)] * count,
        spread=Spread(unknown[..., None], no_columns, no_columns, unknown, unknown),
        steps=None,
    )
