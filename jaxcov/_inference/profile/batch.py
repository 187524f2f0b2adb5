"""Profile limits for every fit of a batch.

The fits follow one side of one parameter together. In each round a `Bracket` gives each its next
distance, and the batch's own search refits them there, with that parameter held by bounds that
meet. A fit drops out when it has its limit. A refit at the level must also pass the plain pass,
which shows it to be a minimum.

What this cannot settle, such as an edge that was not declared, is left to the search of a single
fit, for as few fits as `fit_batch` finishes alone.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcov._batch.routes import MAX_ALONE, Batch
from jaxcov._covariance.result.base import Diagnostic, Diagnostics
from jaxcov._covariance.result.estimates import readdress
from jaxcov._evaluation.evaluator import Evaluator, OutOfCalls
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.profile.bracket import (
    BOUND_MARGIN,
    LOWER_MINIMUM,
    MAX_DISTANCE,
    REFIT_DISTANCE,
    RESOLUTION,
    ROOT_TOLERANCE,
    Bracket,
    Points,
    Refits,
    Rise,
    floored_root,
)
from jaxcov._inference.profile.intervals import Finding, find_centre, find_interval
from jaxcov._inference.results import Curve, Profile
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array
from jaxcov._optimisation.minimum import diagnose_cap
from jaxcov._plain.certificate import Line
from jaxcov._plain.rounds import Fits
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import with_coordinate, with_new_chart
from jaxcov._thresholds import LEVEL_RANGE, REACH, STALLED

_CURVE_POINTS = 6  # of each side are kept, the latest: an ordinary search makes three or four
_SLOPE_STEP = 1e-3  # of the distance: short for a profile, and long for any noise
_SHRINKS = 4.0 ** -np.arange(1, 4)  # of a parameter on a plateau: starts from which it may return
_FAR = 10 * MAX_DISTANCE  # beyond any search, and so as good as infinity to a linear program


def profile_batch(batch: Batch, chosen: list[int], level: float, target: float) -> Profile:
    """Refine the batch's points to minima, and find where the root of the deviance is `target`."""
    batch.minimise(batch.fits.usable)
    limits, usable = _Limits(batch, chosen, target), batch.fits.usable
    # A few large models are not worth compiling, and the host refits only small ones together.
    is_together = batch.fits.is_small or batch.fits.has_compiled
    for column, parameter in enumerate(chosen):
        if not batch.evaluator.problem.chart.rows([parameter]).any():
            limits.status[usable, column] = "found"
        elif is_together:
            limits.follow_together(column)
    is_left = ((limits.status == "failed") & ~limits.is_lower)[usable]
    for fit in usable[np.any(is_left, axis=(1, 2))][: MAX_ALONE if is_together else None]:
        limits.follow_alone(fit)
    return limits.report(level)


class _Limits:
    """The limits of all fits, as arrays (fits, parameters, 2) with the lower side first.

    Attributes:
        status: As in `Profile.lower_status`.
        is_lower: Whether the profile passes below the minimum.
        jumps: Whether the function was seen to jump.
        curve: Pairs of value and deviance, on two further axes. They are padded with NaN.
        is_alone: For each fit, whether it has been followed alone.
    """

    def __init__(self, batch: Batch, chosen: list[int], target: float) -> None:
        self.wald, self.evaluator = batch.assembly.result(), batch.evaluator
        self.fitted, self.chosen, self.target = batch.fits, chosen, target
        self.limit = self.wald.params[:, chosen, None].repeat(2, axis=2)
        self.status = np.full(self.limit.shape, "failed")
        self.is_lower, self.jumps = np.zeros((2, *self.limit.shape), dtype=bool)
        self.curve = np.full((*self.limit.shape, _CURVE_POINTS, 2), np.nan)
        self.is_alone = np.zeros(len(self.wald), dtype=bool)

    def follow_together(self, column: int) -> None:
        """Walk both ways along one parameter, if the equalities let it be a coordinate."""
        own, parameter, usable = self.evaluator, self.chosen[column], self.fitted.usable
        with contextlib.suppress(OutOfCalls), contextlib.ExitStack() as stack:
            if not own.problem.chart.has_coordinate(parameter):
                problem = with_coordinate(own.problem, parameter, self.wald.params)
                own = stack.enter_context(open_evaluator(problem, own.budget, finite=False))
            signs = (-1, 1) if own.problem.chart.has_coordinate(parameter) else ()
            for side, sign in enumerate(signs):
                walk = _Walk(self, own, parameter, sign)
                self.status[usable[walk.is_on_bound[usable]], column, side] = "bound"
                fits = usable[~walk.is_on_bound[usable]]
                at = fits, column, side
                self.limit[at], self.status[at], self.curve[at] = walk.follow(fits)
                self.is_lower[at] = (self.curve[at][..., 1] < -LOWER_MINIMUM).any(axis=1)

    def follow_alone(self, fit: int) -> None:
        """Find the limits that one fit lacks, as `profile` does."""
        evaluator, wald = self.evaluator, self.wald
        self.is_alone[fit] = True
        problem = evaluator.problem.single_fit(fit)
        problem = with_new_chart(problem.moved_to(problem.chart.coordinates(wald.params[fit])))
        budget = evaluator.budget.of_fit(fit)
        with contextlib.suppress(OutOfCalls), open_evaluator(problem, budget) as own:
            centre = find_centre(own)
            fall = wald.value[fit] * problem.scale - centre.minimum.iterate.value
            for column in np.flatnonzero((self.status[fit] == "failed").any(axis=1)):
                sides = find_interval(centre, self.chosen[column], self.target)
                for side, found in enumerate(sides):
                    at = fit, column, side
                    self.limit[at], self.status[at] = found.limit, found.status
                    self.is_lower[at] = found.is_lower or 2 * fall > LOWER_MINIMUM
                    self.jumps[at] = found.jumps or bool(centre.jumping)
                    padded = [(np.nan, np.nan)] * _CURVE_POINTS + [*found.curve.items()][1:]
                    self.curve[at] = padded[-_CURVE_POINTS:]

    def report(self, level: float) -> Profile:
        evaluator, wald, chosen, is_alone = self.evaluator, self.wald, self.chosen, self.is_alone
        names, budget = tuple(wald.names[i] for i in chosen), evaluator.budget
        has_value, params = np.isfinite(wald.value), wald.params[:, chosen]
        met = {
            Finding.BELOW_MINIMUM: self.is_lower,
            Finding.JUMPS: self.jumps,
            Finding.FAILED_IN_BATCH: (self.status == "failed") & ~self.is_lower & ~self.jumps,
            Finding.OPEN: self.status == "open",
            Finding.BOUND: self.status == "bound",
        }
        met[Finding.FAILED_IN_BATCH] &= (has_value & ~budget.is_exhausted)[:, None, None]
        flags = np.stack([np.any(each, axis=2) for each in met.values()], axis=1)
        everything = np.ones(len(names), dtype=bool)

        def explain(diagnostics: Diagnostics, fit: int) -> Iterator[Diagnostic]:
            if budget.is_exhausted[fit]:
                yield diagnose_cap(budget.cap, names)
            # Of the covariance's own diagnostics, those matter that put the minimum or the refits
            # in doubt. Only the search of a single fit tells a jump from a harmless kink.
            matters = {"not_minimum", "noisy", "low_precision"}
            matters |= set() if is_alone[fit] else {"nonsmooth"}
            matters |= set() if has_value[fit] else {"inaccurate"}
            for d in diagnostics:
                is_unfinished = d.code == "not_converged" and not wald._has_run_off(d, fit)
                if d.code in matters or (is_unfinished and not budget.is_exhausted[fit]):
                    yield from readdress(d, names, everything)
            for finding, own in zip(met, flags[fit]):
                if own.any():
                    yield finding.describe(tuple(np.compress(own, names).tolist()), "interval")

        limits = np.where(has_value[:, None, None], self.limit, np.nan)
        centres = np.dstack([params, np.zeros(params.shape)])[:, :, None]
        curves = np.concatenate([centres, self.curve.reshape(*params.shape, -1, 2)], axis=2)
        return wald._derive(
            Profile,
            wald._rewrite(explain, flags, has_value, is_alone, budget.is_exhausted),
            lower=limits[..., 0],
            upper=limits[..., 1],
            lower_status=self.status[..., 0],
            upper_status=self.status[..., 1],
            curves=Curve(curves[..., 0], curves[..., 1]),
            level=level,
            params=params,
            stderr=wald.stderr[:, chosen],
            names=names,
            n_evals=budget.n_evals,
            errordef=0.5 / evaluator.problem.scale,
        )


class _Walk:
    """One side of one parameter's profile in all fits. Arrays have a row for each of the batch.

    Attributes:
        fitted: The search that found the minima, whose compiled blocks serve the refits too.
        axis: The coordinate that is held.
        centre: The minima.
        rise: The function, less its value there.
        unit: The standard error of the parameter, or a stand-in for one that does not exist.
        tangent: How the coordinates move with the distance, by the covariance at the minimum.
        corner: A point at which the domain lets the distance go no further.
        reach: That distance.
        is_on_bound: Whether it is nothing.
    """

    def __init__(self, limits: _Limits, evaluator: Evaluator, parameter: int, sign: int) -> None:
        self.evaluator, self.sign = evaluator, sign
        self.fitted, self.target = limits.fitted, limits.target
        problem, wald = evaluator.problem, limits.wald
        chart, domain = problem.chart, problem.domain
        self.axis = int(np.flatnonzero(chart.free == parameter)[0])
        self.offset = chart.offset[:, parameter]
        self.centre = np.clip(chart.coordinates(wald.params), domain.lower, domain.upper)
        least = wald.value * problem.scale
        eps = SINGLE_EPS if evaluator.engine.single_precision else EPS
        self.rise = Rise(evaluator, least, eps * np.abs(least))
        stderr, held = wald.stderr[:, parameter], self.centre[:, self.axis]
        has_error = np.isfinite(stderr) & (stderr > 0)
        # A short stand-in would end the search as open, and an estimate may be a rounded zero.
        self.unit = np.where(has_error, stderr, np.maximum(np.abs(held), 1) / 4)
        factor = wald._factored.factor
        column = np.einsum("fik,fk->fi", factor[:, chart.free], factor[:, parameter])
        self.tangent = sign * np.where(has_error[:, None], column / stderr[:, None] ** 2, 0)
        self.corner = self._find_corners(domain.of_fits(np.arange(len(wald))))
        self.reach = sign * (self.corner[:, self.axis] - held)
        scale = np.where(has_error | (held == 0), self.unit, np.abs(held))
        self.is_on_bound = self.reach <= BOUND_MARGIN * scale

    def _find_corners(self, domain: Domain) -> Array:
        """With inequalities they come from a linear program for each distinct set of bounds."""
        from scipy.optimize import linprog

        ends, corners = (domain.lower, domain.upper)[self.sign > 0], self.centre.copy()
        corners[:, self.axis] = ends[..., self.axis]
        if not domain.slanted:
            return corners
        far = np.nanmax(np.abs(self.centre[:, self.axis]) + _FAR * self.unit)
        bounds = np.stack(np.broadcast_arrays(domain.lower, domain.upper, corners)[:2], axis=2)
        bounds[:, self.axis] = np.nan_to_num(bounds[:, self.axis], posinf=far, neginf=-far)
        distinct, kind = np.unique(bounds, axis=0, return_inverse=True)
        cost = -self.sign * np.eye(corners.shape[1])[self.axis]
        found = [linprog(cost, domain.normals, domain.offsets, bounds=own).x for own in distinct]
        return np.array([np.nan * cost if x is None else x for x in found])[kind]

    def follow(self, fits: Array) -> tuple[Array, Array, Array]:
        """Search until each fit has a limit or has failed. Return limits, statuses and curves."""
        zeros, unit, reach = np.zeros(len(fits)), self.unit[fits], self.reach[fits]
        start = Points(self.centre[fits], zeros, zeros, np.nan * zeros)
        bracket = Bracket(self.rise, self.target, ROOT_TOLERANCE, fits, start, unit, reach)
        status, distance, curve = bracket.search(self._refit, _CURVE_POINTS)
        held, offset = self.centre[fits, self.axis], self.offset[fits]
        limit = held + self.sign * np.where(status == "open", np.inf, distance)
        end = self.corner[fits, self.axis]
        curve[..., 0] = (held + offset)[:, None] + self.sign * curve[..., 0]
        return np.where(status == "bound", end, limit) + offset, status, curve

    def _refit(self, bracket: Bracket, asked: Array) -> Refits:
        """Refit at these distances. Those at the level are certified, which may move them lower."""
        fits, inner, (latest, before) = bracket.fits, bracket.inner, bracket.latest_two()
        starts, rises = self._choose_starts(fits, asked, inner, latest, before)
        refits = self._hold(fits, starts, rises)
        # On a level stretch the start is as good as a refit, which could take long to settle.
        is_level = np.abs(rises - inner.deviance / 2) < LEVEL_RANGE
        is_level &= np.sqrt(2 * np.abs(rises)) < self.target / 2
        if (moving := fits[~is_level & ~np.isnan(rises)]).size:
            refits.search(moving)
        first = 2 * self.rise(fits, refits.origins[fits])
        deviance, is_refuted = first.copy(), np.zeros(len(fits), dtype=bool)
        is_decisive = np.abs(np.sqrt(first) - self.target) < ROOT_TOLERANCE
        if (decisive := fits[is_decisive]).size:
            is_refuted[is_decisive] = ~self._certify(refits, decisive)
            deviance[is_decisive] = 2 * self.rise(decisive, refits.origins[decisive])
        is_refuted &= np.sqrt(deviance) > self.target - ROOT_TOLERANCE
        # A bracket that has closed without meeting the level is astride a jump.
        has_closed = np.abs(asked - latest.distance) < RESOLUTION**2 * asked
        return Refits(
            self._locate(fits, refits.origins[fits], deviance, latest.x),
            converged=np.isfinite(deviance) & ~is_refuted,
            is_stopped=asked >= bracket.reach,
            has_fallen=deviance < first - LOWER_MINIMUM,
            is_hopeless=is_refuted | has_closed,
        )

    def _choose_starts(
        self, fits: Array, distance: Array, inner: Points, latest: Points, before: Points
    ) -> tuple[Array, Array]:
        """The lowest of a few guesses at the refits, and the function's rise there.

        The other parameters follow the covariance, stay as they were, or follow the secant. A later
        guess must be clearly lower, lest the secant carry one that has run off ever further.
        With inequalities, staying may be outside the domain. A convex domain does hold the way from
        the farthest point inside to the corner, so that is taken instead.
        """
        domain = self.evaluator.problem.domain.of_fits(fits)
        apart = latest.distance - before.distance
        ahead = np.where(apart == 0, 0, (distance - latest.distance) / apart)[:, None]
        predicted = self.centre[fits] + distance[:, None] * self.tangent[fits]
        guesses = np.stack([predicted, latest.x, latest.x + ahead * (latest.x - before.x)])
        guesses[..., self.axis] = np.where(
            distance < self.reach[fits],
            self.centre[fits, self.axis] + self.sign * distance,
            self.corner[fits, self.axis],
        )
        if domain.slanted:
            share = ((distance - inner.distance) / (self.reach[fits] - inner.distance))[:, None]
            guesses[1] = inner.x + (1 - BOUND_MARGIN) * share * (self.corner[fits] - inner.x)
        guesses = np.clip(guesses, domain.lower, domain.upper)
        rises = np.nan_to_num([self.rise(fits, guess) for guess in guesses], nan=np.inf)
        best = (rises + LEVEL_RANGE * np.arange(3)[:, None]).argmin(axis=0), np.arange(len(fits))
        return guesses[best], np.where(np.isinf(rises[best]), np.nan, rises[best])

    def _hold(self, fits: Array, starts: Array, rises: Array) -> Fits:
        """The batch with these fits at `starts`, and the parameter's bounds meeting there."""
        problem, origin = self.evaluator.problem, self.centre.copy()
        origin[fits] = starts
        is_held = (np.arange(origin.shape[1]) == self.axis) & np.isfinite(origin)
        lower, upper = (np.where(is_held, origin, end) for end in (problem.lower, problem.upper))
        held = copy.copy(self.evaluator)
        domain = replace(problem.domain, lower=lower, upper=upper)
        held.problem = replace(problem, origin=origin, domain=domain)
        held.value = np.full(len(origin), np.nan)
        held.value[fits] = rises + self.rise.least[fits]
        refits = Fits(held, self.fitted.plan)
        refits.has_compiled = self.fitted.has_compiled
        return refits

    def _locate(self, fits: Array, x: Array, deviance: Array, latest: Array) -> Points:
        """The refits as points of the profile, with its slope.

        The other parameters are at their minimum, so any path along their edges has that slope.
        The one from the latest refit keeps to the valley, and so is nearly free of truncation.
        """
        domain = self.evaluator.problem.domain.of_fits(fits)
        distance = self.sign * (x[:, self.axis] - self.centre[fits, self.axis])
        is_on_bound = (x <= domain.lower) | (x >= domain.upper)
        is_on_bound[:, self.axis] = False
        way = np.where(is_on_bound, 0, x - latest)
        way *= (_SLOPE_STEP * distance / (self.sign * way[:, self.axis]))[:, None]
        behind, ahead = self.rise(fits, x - way), self.rise(fits, x + way)
        changes = np.ma.masked_invalid([deviance / 2 - behind, ahead - deviance / 2])
        change = changes.mean(axis=0).filled(0)
        slope = change / (_SLOPE_STEP * distance) / floored_root(deviance, self.target)
        return Points(x, distance, deviance, slope)

    def _certify(self, refits: Fits, fits: Array) -> Array:
        """Show which of these refits are minima, by the slope and the Hessian of the plain pass.

        Far out on a plateau, as for a dispersion near zero, no slope shows whether a parameter
        should now come back. So it is started again from nearer zero, and any lower refit is kept.
        """
        refits.minimise(fits, REFIT_DISTANCE)
        found = refits.found
        is_minimum = refits.is_settled | (found.is_near & (found.distance < STALLED))
        is_flat = found.lines & (Line.FLAT | Line.LEVEL) != 0
        # Cancellation may hide from the plain pass that a line is level.
        is_flat |= ~refits.is_settled[:, None] & (np.abs(refits.origins) > REACH)
        is_flat[:, self.axis] = False
        flat = fits[is_flat[fits].any(axis=1)]
        domain, x = refits.evaluator.problem.domain.of_fits(flat), refits.origins[flat]
        for shrink in _SHRINKS if flat.size else ():
            starts = np.clip(np.where(is_flat[flat], shrink * x, x), domain.lower, domain.upper)
            again = self._hold(flat, starts, self.rise(flat, starts))
            rises = self.rise(flat, refits.origins[flat])
            if again.usable.size:
                again.search(again.usable)
            lower = flat[self.rise(flat, again.origins[flat]) < rises - LEVEL_RANGE]
            refits.origins[lower], is_minimum[lower] = again.origins[lower], False
        return np.asarray(is_minimum[fits])
