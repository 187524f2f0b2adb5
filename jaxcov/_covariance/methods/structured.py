"""The default method on a sum whose terms each depend on few parameters."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxcov._covariance.measurement import Findings, Measurement, step_record
from jaxcov._covariance.result.spread import StepRecord
from jaxcov._covariance.solution import Accuracy
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.sparsity.hessian import Structured, measure_terms
from jaxcov._derivatives.sparsity.values import NoStructure

# A rung costs few calls here, and polishing costs many, so the elements get more digits at once.
_FINER = 4
_LOOSEST = 1e-9  # whatever rtol is: a soft mode can magnify this a millionfold


def measure_sparsely(base: BasePoint, accuracy: Accuracy) -> Structured:
    return measure_terms(base, min(accuracy.element / _FINER, _LOOSEST))


def by_terms(base: BasePoint, accuracy: Accuracy) -> Measurement | None:
    """None if the terms are of no use, or show anything that the whole function should judge."""
    try:
        found = measure_sparsely(base, accuracy)
    except NoStructure:
        return None
    return None if is_irregular(found) else as_measurement(found)


def is_irregular(found: Structured) -> bool:
    return bool(found.axes.kinked.any() or found.estimate.failed.any())


def as_measurement(found: Structured) -> Measurement:
    # A mixed line has the bends of the worst parameter, and the noise of all the terms.
    own = np.max(found.axes.curvature.error / found.axes.scale)
    worst = float(max(own, COVERAGE * found.noise.floor[0]))
    estimate = found.estimate.dense()
    return Measurement(estimate, findings_of(found), "adaptive", steps_of(found), worst)


def findings_of(found: Structured) -> Findings:
    """The findings of all the parameters as those of one fit."""
    each = Findings.from_axes(found.axes)
    values = {field.name: getattr(each, field.name) for field in fields(each)}
    flags: dict[str, Any] = {
        name: value.T for name, value in values.items() if isinstance(value, np.ndarray)
    }
    return replace(each, noise=found.noise, **flags)


def steps_of(found: Structured) -> StepRecord:
    return StepRecord(*(field.swapaxes(0, 1) for field in step_record(found.axes)))
