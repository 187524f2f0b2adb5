"""The Hessian in a frame, by the cheapest differences that can meet a tolerance."""

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.survey import survey_lines
from jaxcov._derivatives.hessian.axes import Axes, axes_by_ladders
from jaxcov._derivatives.hessian.check import with_discrepancy
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.matrix import checked_matrix
from jaxcov._derivatives.hessian.narrow import measure_narrow
from jaxcov._linalg.arrays import Array


def measure_frame(
    lines: Lines, ceiling: Array, tolerance: float, enough: float | None, sparse: bool
) -> tuple[Axes, Estimate]:
    """Ladders aim at `tolerance`. One narrow step is tried first if an error of `enough` will do.

    `ceiling` is as in `survey_lines`, and with `sparse` the pairs are screened.
    """
    survey = survey_lines(lines, ceiling, rungs=3 if enough is None else 2)
    if enough is not None and (narrow := measure_narrow(survey, enough, sparse)):
        return narrow
    axes = axes_by_ladders(survey, tolerance)
    estimate, check = checked_matrix(axes, tolerance, sparse)
    if check.failed.any():
        # Steps that fall in with the knots of a table see a perfect parabola.
        wary = axes_by_ladders(survey, tolerance, wary=True)
        if (wary.noise.floor > axes.noise.floor).any() or (wary.kinked != axes.kinked).any():
            axes, (estimate, check) = wary, checked_matrix(wary, tolerance, sparse)
    return axes, with_discrepancy(estimate, check)
