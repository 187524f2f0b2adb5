"""A spectrum measured in a constrained chart, as it bears on the parameters themselves."""

import numpy as np

from jaxcov._covariance.factorisation.spectrum import Spectrum
from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart, ConstrainedChart

_PIVOT_SAFETY = 2  # a pivot's error is inferred from its coordinates' and the modes', not measured


def over_parameters(spectrum: Spectrum, chart: Chart) -> Spectrum:
    """With a row for each parameter that can move, in place of one for each coordinate."""
    if not isinstance(chart, ConstrainedChart):
        return spectrum
    rows = chart.movable
    lifted = spectrum._replace(
        modes=chart.lifted(spectrum.modes, 1)[:, rows],
        null_error=chart.lifted_size(spectrum.null_error, 1)[:, rows],
        failed=chart.lifted_size(spectrum.failed, 1)[:, rows],
    )
    deviation = np.linalg.norm(spectrum.factor, axis=2)
    errors = np.where(deviation > 0, deviation * spectrum.stderr_rel_error, 0)
    inherited = (chart.lifted_size(errors, 1) / chart.lifted_size(deviation, 1))[:, rows]
    mixed = (abs(chart.basis) > 0).sum(axis=1)[rows] > 1
    inferred = _PIVOT_SAFETY * np.maximum(inherited, _error_by_modes(lifted))
    return lifted._replace(stderr_rel_error=np.where(mixed, inferred, inherited))


def _error_by_modes(spectrum: Spectrum) -> Array:
    """Each mode's share of a variance is wrong by as much as its curvature."""
    shares = spectrum.factor**2
    relative = np.where(spectrum.positive, spectrum.curvature_error / spectrum.curvature, 0)
    return np.einsum("bim,bm->bi", shares, relative) / shares.sum(axis=2) / 2


def concerned(flags: Array, chart: Chart) -> Array:
    """Flags (fits, coordinates) as flags on the parameters that can move."""
    return chart.concerned(flags)[:, chart.movable]
