"""The default method: function values only, spent where the error is.

It measures the Hessian from the terms of a sum if they are sparse, and otherwise pair by pair.
If the inverse then misses the tolerance, it measures the soft modes again, and at last the whole
matrix in a basis that whitens it.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.dense_factorisation import (
    CERTAIN,
    Eigen,
    EigenFactorisation,
    Spectrum,
    decompose,
    invert,
)
from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.methods.plain import PlainPass, comes_first
from jaxcov._covariance.polish import MAX_GROWTH, SOFT_ERROR, polish_block, whitening_basis
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.plans import measure_in_basis
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.hessian import measure_terms
from jaxcov._derivatives.sparsity.terms import NoStructure, require_dense_route
from jaxcov._derivatives.survey import coordinate_basis
from jaxcov._evaluation.memory import is_huge
from jaxcov._linalg.arrays import EPS, TINY, Array, transposed
from jaxcov._thresholds import COVERAGE, REPORTABLE, RESOLVED, SIGNIFICANT

_TERMS_MARGIN = 4  # from terms a step size costs few calls and polishing many, so aim finer at once
_MAX_TERMS_ERROR = 1e-9  # whatever rtol is: a soft mode can magnify this a millionfold
_MAX_NARROW_ERROR = 1e-3  # one narrow step reaches this anyway, and a looser test would pass kinks
_MIN_NARROW_ERROR = 1e-8  # no single step does better in float64
_MAX_POLISHED = 48  # modes; their block is dense, so its cost grows as the square
_POLISHED_SHARE = 4  # past one mode in this many, the whitening basis is the better buy
_MAX_WHITENINGS = 6  # each gains digits, so these reach the limit of float64
_EVALUATIONS_PER_PAIR = 7  # the usual cost of a pair: three step sizes, and now and then a fourth
_WORTHWHILE = 4  # the least factor in the error for which to measure again unasked
_PROGRESS = 2  # errors within this factor are alike: a round that gains less has met the noise
_SLOPE_SPREAD = 4  # the errors of slopes lie within this factor of their median
_UNSURE_RANK = 0.05  # with errors this large, a mode that seemed curved may well be flat


def measure(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure the Hessian from the terms if they serve, and otherwise from the whole function."""
    problem, tolerance = base.evaluator.problem, accuracy.element / _TERMS_MARGIN
    try:
        found = measure_terms(base, min(tolerance, _MAX_TERMS_ERROR))
    except NoStructure as failure:
        reason = str(failure)
    else:
        # A coordinate that cannot move with the others of its colour may be able to move alone.
        if is_huge(problem) or not found.estimate.failed.any():
            return Measurement.from_terms(found)
        reason = "some parameters cannot move together"
    require_dense_route(base, reason)
    return measure_dense(base, accuracy)


def measure_dense(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure the diagonal, and every pair that a screening test shows to interact.

    What the plain pass cannot vouch for is measured by ladders that grow, from its values on.
    """
    (basis, ceiling), enough = coordinate_basis(base.origin), _narrow_tolerance(accuracy)
    if enough is None and comes_first(base, accuracy):
        plain = PlainPass(base, basis)
        if (found := plain.measure(accuracy)) is not None:
            return found
        base = plain.hand_over()
    lines = Lines(base, basis)
    axes, estimate = measure_in_basis(lines, ceiling, accuracy.element, enough, sparse=True)
    return Measurement.from_axes(axes, estimate, "adaptive")


def refine(base: BasePoint, solution: Solution, accuracy: Accuracy) -> Solution:
    """Polish the soft modes, and then measure in a whitening basis for as long as that pays."""
    if not isinstance(modal := solution.factorisation, EigenFactorisation):
        return solution
    estimate = solution.measurement.dense
    spectrum = _verify_variances(base, estimate, modal.spectrum, modal.diagonal, accuracy)
    solution = replace(solution, factorisation=replace(modal, spectrum=spectrum))
    if not (_error_or_rank_doubt(spectrum) > accuracy.rtol).any():
        return solution
    attainable = np.median(modal.eigen.errors, axis=1).clip(solution.measurement.attainable)
    solution = _polish_soft_modes(base, solution, accuracy, attainable)
    if estimate.modelled:  # extrapolation can still do far better than one narrow step did
        attainable = 0 * attainable
    return _whiten(base, solution, accuracy, attainable) if base.origin.shape[1] > 1 else solution


def _polish_soft_modes(
    base: BasePoint, solution: Solution, accuracy: Accuracy, attainable: Array
) -> Solution:
    """Measure again the block of the Hessian on the few modes with the largest relative error."""
    modal = solution.modal
    relative = modal.eigen.errors / np.maximum(np.abs(modal.eigen.values), TINY)
    fit = _find_improvable(solution, accuracy.rtol)
    soft = relative > np.maximum(accuracy.rtol, SOFT_ERROR * attainable)[:, None]
    count = int(soft[fit].sum(axis=1).max(initial=0))
    # With many soft modes, or few parameters, whitening costs little more and is better.
    if not 0 < count <= min(relative.shape[1] // _POLISHED_SHARE, _MAX_POLISHED):
        return solution
    base, diagonal = base.only(fit), modal.diagonal[fit]
    estimate, axes = polish_block(
        base,
        _take_fits(solution.measurement.dense, fit),
        Eigen(*(part[fit] for part in modal.eigen)),
        modal.spectrum.take(fit),
        np.argsort(-relative[fit], axis=1)[:, :count],
        accuracy.element,
    )
    after = invert(estimate, decompose(estimate), diagonal, modal.floor[fit])
    after = _verify_variances(base, estimate, after, diagonal, accuracy)
    # The soft modes' slopes are now as good, in their own standard errors, as the others'.
    typical = np.median(after.slope_error, axis=1, keepdims=True)
    slope_error = np.minimum(after.slope_error, _SLOPE_SPREAD * typical / after.step_length)
    return _keep_better(solution, fit, after._replace(slope_error=slope_error), axes)


def _take_fits(arrays: Any, fit: Array) -> Any:
    """Take some fits from a dataclass of arrays, and from the dataclasses within it."""
    if isinstance(arrays, np.ndarray):
        return arrays if len(fit) == len(arrays) else arrays[fit]
    if not is_dataclass(arrays) or isinstance(arrays, type):
        return arrays
    taken = {own.name: _take_fits(getattr(arrays, own.name), fit) for own in fields(arrays)}
    return replace(arrays, **taken)


def _whiten(base: BasePoint, solution: Solution, accuracy: Accuracy, attainable: Array) -> Solution:
    """Measure the whole matrix along its modes, in which inversion magnifies no error."""
    modal, size = solution.modal, base.origin.shape[1]
    if accuracy.requested:
        enough, least_gain = np.full(len(base.fits), accuracy.rtol), 1
    else:  # a last digit that nobody asked for is not worth many times the work done so far
        cost = _EVALUATIONS_PER_PAIR * size**2 / 2 / base.evaluator.budget.n_evals[base.fits]
        enough, least_gain = accuracy.rtol * np.maximum(cost, 1) ** 2, _WORTHWHILE
    fit = _find_improvable(solution, np.maximum(enough, np.minimum(least_gain * attainable, 1)))
    before = modal.spectrum.take(fit)
    for attempt in range(_MAX_WHITENINGS):
        if not fit.size:
            break
        lines = Lines(base.only(fit), whitening_basis(before, solution.findings.near_edge[fit]))
        narrow = None if attempt else _narrow_tolerance(accuracy)
        ceiling = np.full(len(lines.every), MAX_GROWTH)
        axes, estimate = measure_in_basis(lines, ceiling, accuracy.element, narrow, sparse=False)
        eigen, diagonal = decompose(estimate), modal.diagonal[fit]
        after = invert(estimate, eigen, diagonal, modal.floor[fit])
        here = replace(lines.base, known_noise=axes.noise.floor)
        after = _verify_variances(here, estimate, after, diagonal, accuracy)
        solution = _keep_better(solution, fit, after, axes)
        doubt, reachable = _error_or_rank_doubt(after), _WORTHWHILE * np.median(eigen.errors, 1)
        progress = (doubt < _error_or_rank_doubt(before) / _PROGRESS) & ~after.failed.any(axis=1)
        going = progress & (doubt > np.maximum(enough[fit], reachable))
        going |= estimate.modelled & (doubt > enough[fit])
        fit, before = fit[going], after.take(going)
    return solution


def _narrow_tolerance(accuracy: Accuracy) -> float | None:
    """Return the error allowed in an element taken at one narrow step, if that is worth a try."""
    return min(accuracy.rtol, _MAX_NARROW_ERROR) if accuracy.rtol >= _MIN_NARROW_ERROR else None


def _find_improvable(solution: Solution, enough: Array | float) -> Array:
    """The fits whose error is more than `enough`, and may be less along other directions.

    Those would spread a kink over all parameters, so among kinks they are a last resort.
    """
    findings, doubt = solution.findings, _error_or_rank_doubt(solution.spectrum)
    kinked = findings.step_dependent.any(axis=1) & (doubt <= REPORTABLE)
    unmeasured = (findings.no_curvature | solution.spectrum.failed).any(axis=1)
    return np.flatnonzero((doubt > enough) & ~(solution.modal.on_ridge | kinked | unmeasured))


def _error_or_rank_doubt(spectrum: Spectrum) -> Array:
    """Return each fit's worst relative error: above one, if a mode is flat for want of accuracy."""
    doubt = np.where(spectrum.flat_margin > CERTAIN, spectrum.flat_margin, 0).sum(axis=1)
    return np.maximum(doubt, spectrum.worst_error)


def _keep_better(solution: Solution, fit: Array, new: Spectrum, axes: Axes) -> Solution:
    """Take a new measurement of these fits wherever it is the better one."""
    modal = solution.modal
    old = modal.spectrum.take(fit)
    new = _widen_if_contradicted(old, new)
    gained_rank = old.flat.sum(axis=1) - new.flat.sum(axis=1)
    # Far along a ridge, any slope across it couples the flat mode to the others. The eigenvalue
    # that this gives is negative, and is also the share by which their variances are spoilt.
    coupling = np.where(new.flat, -new.curvature - SIGNIFICANT * new.curvature_error, 0).max(axis=1)
    error = np.maximum(new.worst_error, coupling)
    better = np.where(gained_rank == 0, error < old.worst_error, gained_rank > 0)
    better |= (gained_rank < 0) & (old.worst_error > _UNSURE_RANK)
    # Equal ranks, but the new one comes nearer to settling whether a mode is flat.
    surer = new.flat_margin.max(axis=1) < old.flat_margin.max(axis=1)
    better |= (gained_rank == 0) & surer & (error <= _PROGRESS * old.worst_error)
    better &= ~new.failed.any(axis=1)
    spectrum = modal.spectrum.replace_rows(fit[better], new.take(better))
    return replace(
        solution,
        factorisation=replace(modal, spectrum=spectrum),
        findings=solution.findings.with_modes(fit, axes, modal.diagonal),
    )


def _widen_if_contradicted(old: Spectrum, new: Spectrum) -> Spectrum:
    """Two measurements that clearly disagree cannot both be as good as they claim."""
    before, after = (np.linalg.norm(spectrum.factor, axis=2) for spectrum in (old, new))
    comparable = old.identified & new.identified & (old.flat.sum(1) == new.flat.sum(1))[:, None]
    gap = np.abs(before / after - 1)
    confident = old.stderr_rel_error < REPORTABLE  # a larger bound claims too little to matter
    clash = comparable & confident & (gap > RESOLVED * old.stderr_rel_error)
    errors = np.where(clash, np.maximum(new.stderr_rel_error, gap), new.stderr_rel_error)
    return new._replace(stderr_rel_error=errors)


# The measured error of each variance, at two evaluations apiece.
#
# With s column i of the computed covariance, the true variance is 2 s_i - s' H s, short only of a
# term of second order in the error of H. And s' H s is the function's curvature along s.

_NOISE_SHARE = 0.2  # of the tolerance, left to noise so that the step and its truncation are small
_SHORTEST = 2.0**-12  # standard errors; truncation is then below any tolerance that comes here
_MARGIN = 1.5  # on the gap, of which truncation in this very measurement may cancel a part
_CORRECTABLE = 10  # times the tolerance; past it the correlations need measuring again too
_DOUBT = COVERAGE * np.sqrt(6) / 2  # in a standard error, from unit noise at a unit step


def _verify_variances(
    base: BasePoint, estimate: Estimate, spectrum: Spectrum, diagonal: Array, accuracy: Accuracy
) -> Spectrum:
    """Put measured errors in place of modelled ones, for the fits that are at a minimum.

    Variances that narrowly miss the tolerance are replaced by those measured.
    """
    if not estimate.modelled or not (fit := np.flatnonzero(spectrum.positive.all(axis=1))).size:
        return spectrum
    tolerance = min(accuracy.rtol, _MAX_NARROW_ERROR)
    base, own = base.only(fit), spectrum.take(fit)
    factor = own.factor
    # Each row is one standard error long, so the curvature along it should be one.
    rows = factor / np.linalg.norm(factor, axis=2, keepdims=True) @ transposed(factor)
    # The step is the shortest that the noise allows. These points are rounded too, which changes a
    # value by their last bits times the slope there.
    room = _NOISE_SHARE * tolerance / _DOUBT
    last_bits = EPS * np.linalg.norm(base.origin * np.sqrt(diagonal[fit]), axis=1)
    step = np.maximum(np.sqrt(base.known_noise / room), last_bits / room).clip(_SHORTEST)
    noise = np.hypot(base.known_noise, last_bits * (step + np.linalg.norm(own.slope, axis=1)) / 2)

    gap = _measure_curvatures(base, rows, step, np.ones(rows.shape[:2], dtype=bool)) - 1
    second_order = np.sum((own.curvature_error / own.curvature) ** 2 + gap**2, axis=1)
    floor = (_DOUBT * noise / step**2 + second_order / 2)[:, None]
    errors = _MARGIN * np.abs(gap) / 2 + floor

    near = (errors <= _CORRECTABLE * tolerance).all(axis=1, keepdims=True) & (floor < tolerance)
    missed = near & (errors > tolerance)
    if missed.any():
        # Twice the step has four times the truncation, which tells it from the error sought.
        truncation = np.abs(_measure_curvatures(base, rows, 2 * step, missed) - 1 - gap) / 3
        missed &= truncation < np.abs(gap) / 2
        errors = np.where(missed, _MARGIN * truncation / 2 + floor, errors)
        own = own._replace(modes=own.modes * np.sqrt(1 - gap * missed)[..., None])
    return spectrum.replace_rows(fit, own._replace(stderr_rel_error=np.nan_to_num(errors, nan=1)))


def _measure_curvatures(base: BasePoint, rows: Array, step: Array, which: Array) -> Array:
    """Central second differences along the chosen rows (fits, k, n), and NaN along the others."""
    line, size = np.flatnonzero(which), rows.shape[1]
    lines, length = np.tile(line, 2), step[line // size]
    steps = np.concatenate([length, -length])
    rises = base.rise_along(rows.reshape(-1, rows.shape[2]), lines // size, lines, steps)
    curvatures = np.full(which.shape, np.nan)
    curvatures[which] = rises.reshape(2, -1).sum(axis=0) / length**2
    return curvatures
