"""Fits every data set of a batch, and gives each its covariance.

    L-BFGS on the device -> certify, with Newton steps until near enough -> the host's optimiser

A fit is finished on the device only if its covariance is certified there, and shows the minimum to
be within the tolerance. The host takes each of the others on from where the device left it.
"""

from functools import partial

import numpy as np

from jaxcov._batch.routes import MIN_SECONDS, Batch
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import open_gradient
from jaxcov._optimisation.outcome import fit_from
from jaxcov._plain.blocks import BlockRunner, Task
from jaxcov._plain.certificate import METHODS

_DEFAULT_DISTANCE = 1e-6  # standard errors from the minimum, as for `fit`
_MAX_NEWTON_STEPS = 3  # they converge quadratically, or the fit is not one for the device
_MAX_NEWTON_LENGTH = 1  # standard errors: a longer step is not to be taken unchecked


def fit_all(batch: Batch) -> None:
    """Settle every usable fit of the batch at its minimum."""
    fits, size = batch.usable, batch.origins.shape[1]
    host_seconds = len(fits) * (0.05 + 1e-3 * size)  # about what `fit` takes, with its tracing
    if host_seconds >= MIN_SECONDS and batch.runner is not None:
        batch.origins = batch.origins.copy()
        _descend(batch, batch.runner, fits)
        fits = _finish_by_newton(batch, fits)
    for fit in fits.tolist():
        batch.settle_singly(fit, partial(_fit_on_host, method=batch.method))


def _fit_on_host(start: BasePoint, method: Method) -> Covariance:
    with open_gradient(start.evaluator, None) as gradient:
        return fit_from(start, method, gradient)


def _descend(batch: Batch, runner: BlockRunner, fits: Array) -> None:
    """Move the fits' origins downhill: by autodiff, and by differences where that gives NaN."""
    from jaxcov._plain.lbfgs import descend  # optax takes a second to import

    # The checks of Equinox, which give NaN in a value, would raise in its derivatives.
    for use_autodiff in (False,) if runner.model.program.has_checks else (True, False):
        task = Task(("descend", use_autodiff), partial(descend, use_autodiff=use_autodiff))
        end = runner.run(task, runner.model, fits, batch.origins[fits])
        has_moved = np.isfinite(end.point).all(axis=1)
        batch.origins[fits[has_moved]] = end.point[has_moved]
        if not (fits := fits[~end.has_gradient]).size:
            return


def _finish_by_newton(batch: Batch, fits: Array) -> Array:
    """Settle the fits that are certified at their minimum, and return the others."""
    accuracy, domain = batch.method.accuracy, batch.problem.domain
    tolerance = accuracy.rtol if accuracy.requested else _DEFAULT_DISTANCE
    stragglers, undiagnosed = [], []
    for attempt in range(_MAX_NEWTON_STEPS + 1):
        found, details = batch.certify(fits)
        is_there = found.ok & (found.distance <= tolerance)
        is_kept = is_there & (batch.method.name in METHODS)
        rest = batch.accept(fits, found._replace(ok=is_kept), details)
        undiagnosed.append(np.setdiff1d(rest, fits[~is_there], assume_unique=True))

        points = batch.origins[fits] + found.newton_step
        goes_on = ~is_there & np.isfinite(found.stderr_rel_error).all(axis=1)
        goes_on &= (found.distance <= _MAX_NEWTON_LENGTH) & domain.contains(points)
        goes_on &= attempt < _MAX_NEWTON_STEPS
        batch.origins[fits[goes_on]] = points[goes_on]
        stragglers.append(fits[~is_there & ~goes_on])
        if not (fits := fits[goes_on]).size:
            break
    batch.measure_on_host(np.concatenate(undiagnosed))
    return np.concatenate(stragglers)
