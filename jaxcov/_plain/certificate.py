"""The plain pass from start to verdict: steps, noise, stencils, inverse, bound.

A pass measures the Hessian along a basis, inverts it and confirms it. The first is along the axes,
or along the inequalities that are near. If inversion has magnified the errors, the next is along a
basis in which the Hessian is near the identity. If noise hid the curvature, it has wider steps.

It settles the outcomes that are common: a smooth minimum, one on an edge, a parameter without
effect, one that runs to infinity, and noise within the bound. Of anything else it says only that
it is not plain, and leaves the cause to the repairs on the host.
"""

from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.array_library import namespace, repeat_while, select
from jaxcov._linalg.arrays import outer
from jaxcov._plain.confirmation import along_mixtures, along_modes, confirm, count_confirming
from jaxcov._plain.inversion import (
    Inverse,
    Way,
    add_errors,
    factorise,
    find_way,
    invert,
    release_correlated,
    restrict,
)
from jaxcov._plain.lines import (
    MAX_NOISE,
    PROBE_POINTS,
    Axes,
    Details,
    Probe,
    describe,
    find_special_lines,
    measure_axes,
)
from jaxcov._plain.objective import Array, Objective, sizes_of
from jaxcov._plain.pairs import Matrix, Stencil, measure_matrix
from jaxcov._plain.steps import MAX_ROUNDS, POINTS_PER_ROUND, VISIBLE_RISE, find_steps
from jaxcov._thresholds import MAX_EXCESS, NO_PART, NOTICEABLE_STEP, REPORTABLE, noticeable_distance

METHODS = ("adaptive", "standard")
MAX_PASSES = 3  # one for the scale of the noise and one for the basis, after the first

_DEFAULT_GOAL = 1e-7  # unless the user asks, no bound below this is worth measuring again for
_ONE_SIDED_GOAL = 1e-5  # the same on an edge, where differences are of a lower order
_FIRST_STEP = 2.0**-6  # of a parameter's size
_PROBE_REACH = 0.49  # steps, over the fourth root of n: the probe is where the stencils reach
_MIN_MAGNIFICATION = 8  # of the errors by inversion; with less, another basis gains too little
_LOOSE = 1e-3  # a bound above this is due to noise, and is worth a pass with wider steps
_WIDENING = 16  # of the rise in that pass, whose steps are then four times as long
_MIN_SHARE = 2.0**-8  # of the natural rise; an undeclared edge that leaves less may be active
_SOLVER_NOISE = 1e-7, 16  # the least that is assumed of a solver in a later pass, and its growth
_MIN_EIGENVALUE = 256  # last places of the unit-diagonal Hessian; a smaller one may be zero
_QUORUM = 0.25  # of the fits: if fewer want another pass, they take it later among themselves

# A probe of the noise has nine degrees of freedom, so an error over its estimate has Student's
# distribution. The estimate is raised to give `COVERAGE` deviations their usual chance.
_STUDENT_FACTOR = 1.4


class Plan(NamedTuple):
    """The fixed sizes of the work, and the accuracy at which to stop."""

    depth: int  # the steps in the ladder of each line
    stencil: Stencil
    rtol: float | None  # None unless the user has asked for one

    @classmethod
    def of(cls, method: str, rtol: float | None) -> "Plan":
        """Two step sizes for each pair reach about 1e-7 in float64, three 1e-9, and four 1e-11."""
        n_steps = 3 if rtol is None else 2 if rtol >= 1e-6 else 3 if rtol >= 1e-9 else 4
        stencil = Stencil(2, True) if method == "standard" else Stencil(n_steps, False)
        return cls(6 if n_steps == 2 else 8, stencil, rtol)

    def calls(self, size: int, n_colours: Array) -> tuple[Array, Array]:
        """The most calls of a pass but for its search for steps, and those of a round of that."""
        ladders = 2 * self.depth * n_colours + PROBE_POINTS + 1
        pairs = self.stencil.n_points * (n_colours * (n_colours - 1) // 2)
        confirming = count_confirming(size, self.depth)
        return ladders + pairs + confirming, POINTS_PER_ROUND * n_colours + 1


class Line(IntFlag):
    """What is out of the ordinary on a line."""

    ON_EDGE = 1
    PINNED = 2  # held on that edge, since the function does not curve upwards across it
    FLAT = 4
    LEVEL = 8


class Certificate(NamedTuple):
    """The covariances of F fits of n parameters. Unless `is_plain`, nothing is vouched for.

    Attributes:
        columns: `(F, n, n)`. For a line that is flat or level, its column is one step along it.
            The other columns W give the covariance W W', with those lines held.
        lines: The flags of `Line`, `(F, n)`.
        is_near: Whether the Newton step is too short to notice.
        distance: The length of that step in standard errors, less its own error.
        wants_more: Whether another pass would be of use, but too few other fits wanted one.
    """

    columns: Array
    hessian: Array
    stderr_rel_error: Array
    lines: Array
    is_plain: Array
    is_near: Array
    newton_step: Array
    distance: Array
    wants_more: Array
    details: Details

    @classmethod
    def blank(cls, origin: Array, plan: Plan) -> "Certificate":
        """What is said of fits that have had no pass."""
        xp, (count, size) = namespace(origin), origin.shape

        def each(value: float, *shape: int, dtype: type = origin.dtype) -> Array:
            return xp.full((count, *shape), value, dtype)

        steps = tuple(each(np.nan, size, plan.depth, dtype=np.float32) for _ in range(4))
        details = Details(
            each(np.nan), each(np.nan), each(np.nan), steps, each(0, size, dtype=bool)
        )
        return cls(
            columns=each(np.nan, size, size),
            hessian=each(np.nan, size, size),
            stderr_rel_error=each(np.inf, size),
            lines=each(0, size, dtype=np.int8),
            is_plain=each(False, dtype=bool),
            is_near=each(False, dtype=bool),
            newton_step=each(np.nan, size),
            distance=each(np.nan),
            wants_more=each(False, dtype=bool),
            details=details,
        )

    def has(self, flags: Line) -> Array:
        """Whether each line `(F, n)` has any of these flags."""
        return self.lines & int(flags) != 0

    @property
    def ok(self) -> Array:
        """Whether the numbers can be reported as they stand."""
        return self.is_plain & self.is_near & ~self.lines.any(axis=1)


class _State(NamedTuple):
    """How the next pass is to be made, and by which fits."""

    basis: Array | None  # lines as rows; None if they must stay the axes, to keep a pattern
    dual: Array | None  # its inverse
    guess: Array
    min_rise: Array
    min_noise: Array
    goes_on: Array


def certify(
    objective: Objective, plan: Plan, guess: Array = None, max_calls: Array = np.inf
) -> tuple[Certificate, Array]:
    """The covariances at the objective's origins, and the counts of evaluations.

    `guess` `(F, n)` holds conditional standard errors, if a search has shown them, and NaN if not.
    A fit whose `max_calls` `(F,)` would not pay for a pass makes none.
    """
    origin = objective.origin
    xp, (count, size) = namespace(origin), origin.shape
    first_steps = _FIRST_STEP * sizes_of(origin)
    guess = first_steps if guess is None else xp.where(guess > 0, guess, first_steps)
    basis = dual = None
    if objective.pattern is None:
        basis = dual = xp.broadcast_to(xp.eye(size, dtype=origin.dtype), (count, size, size))
        if objective.edges is not None:
            basis, dual = objective.edges.align(origin, guess)
    fixed_calls, round_calls = plan.calls(size, objective.n_colours)

    def affordable_rounds(n_evals: Array) -> Array:
        return xp.minimum(xp.floor((max_calls - n_evals - fixed_calls) / round_calls), MAX_ROUNDS)

    def run(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, best, n_evals, n_passes = carry
        measured, calls = _measure(objective, plan, state, affordable_rounds(n_evals))
        found, verdict = _write_certificate(objective, measured, state.dual)
        # Only the lines of the first pass have parameters to be named after.
        first = select(xp.full(count, n_passes == 0), found.details, best.details)
        found = found._replace(details=first._replace(noise=found.details.noise))
        is_finer = found.stderr_rel_error.max(axis=1) < best.stderr_rel_error.max(axis=1)
        best = select(state.goes_on & (~best.is_plain | found.is_plain & is_finer), found, best)
        may_go_on = (affordable_rounds(n_evals + calls) > 0) & (n_passes + 1 < MAX_PASSES)
        state = state._replace(goes_on=state.goes_on & may_go_on)
        state = _plan_next_pass(state, measured, verdict, plan, objective.has_solver)
        return state, best, n_evals + calls, n_passes + 1

    def has_quorum(carry: tuple[Any, ...]) -> Array:
        state, _, _, n_passes = carry
        is_compiled = xp is not np  # then every fit of a block pays for a pass that any one takes
        are_enough = (n_passes == 0) | (state.goes_on.mean() >= _QUORUM * is_compiled)
        return state.goes_on.any() & are_enough

    ones, zeros = xp.ones(count, origin.dtype), xp.zeros(count, np.int32)
    goes_on = (affordable_rounds(zeros) > 0) & xp.isfinite(origin).all(axis=1)
    state = _State(basis, dual, guess, ones, 0 * ones, goes_on)
    start = state, Certificate.blank(origin, plan), zeros, zeros[0]
    state, best, n_evals, _ = repeat_while(has_quorum, run, start, origin)
    return best._replace(wants_more=state.goes_on), n_evals


class _Pass(NamedTuple):
    """What one pass has measured. `excess` `(F,)` is the confirmation's worst discrepancy."""

    axes: Axes
    matrix: Matrix
    inverse: Inverse
    way: Way
    excess: Array


class _Verdict(NamedTuple):
    """What is made of a pass. The bound is `(F, n)`, and the flags are `(F,)`."""

    bound: Array  # on the relative error of each standard error
    is_smooth: Array  # every line and pair that counts
    is_sound: Array  # and they curve upwards, so that another basis may give more digits
    is_noisy: Array  # by so much that a kink could hide
    is_plain: Array


def _measure(
    objective: Objective, plan: Plan, state: _State, max_rounds: Array
) -> tuple[_Pass, Array]:
    """Steps, ladders and noise, pairs, inverse and confirmation. Also counts the calls."""
    xp = namespace(state.guess)
    guess = xp.where(state.goes_on[:, None], state.guess, np.nan)
    steps, n_searching = find_steps(objective, state.basis, guess, state.min_rise, max_rounds)
    probe = Probe(_PROBE_REACH / guess.shape[1] ** 0.25, _STUDENT_FACTOR)
    axes, n_lines = measure_axes(objective, steps, plan.depth, probe, state.min_noise)
    axes = find_special_lines(objective, axes)
    matrix, n_pairs = measure_matrix(objective, axes, plan.stencil)
    axes = release_correlated(axes, matrix)
    inverse = invert(objective, axes, matrix)
    way, has_lines = find_way(axes, matrix, inverse), inverse.is_kept.any(axis=1)
    modes = along_modes(objective, axes, inverse, way)
    mixtures = along_mixtures(objective, axes, inverse.kept)
    excess, n_testing = confirm(objective, axes, inverse.is_definite & has_lines, modes, mixtures)
    found = _Pass(axes, matrix, inverse, way, xp.where(has_lines, excess, 0))
    return found, n_searching + n_lines + n_pairs + n_testing


def _write_certificate(
    objective: Objective, found: _Pass, dual: Array
) -> tuple[Certificate, _Verdict]:
    """Put a pass into the parameters' own units, and judge it."""
    (axes, matrix, inverse, way, _), xp, steps = found, namespace(found.excess), found.axes.steps
    stderr, size = inverse.stderr, steps.length.shape[1]
    hessian, lines = matrix.value / outer(steps.length), np.eye(size, dtype=stderr.dtype)
    if steps.basis is not None:
        hessian, lines = dual @ hessian @ dual.mT, steps.basis.mT
        hessian = (hessian + hessian.mT) / 2
    moves, is_null = steps.length[:, None] * lines, (steps.is_flat | axes.is_level)[:, None]
    has_no_error = (is_null & (xp.abs(moves) > NO_PART * stderr[..., None])).any(axis=2)
    # This is at least 1 / the least eigenvalue of the Hessian with a unit diagonal.
    inflation = (stderr**2 * xp.diagonal(hessian, axis1=1, axis2=2)).sum(axis=1)
    verdict = _judge(found, has_no_error, inflation)

    flags = {
        Line.ON_EDGE: axes.is_on_edge,
        Line.PINNED: inverse.is_pinned,
        Line.FLAT: steps.is_flat,
        Line.LEVEL: axes.is_level,
    }
    is_near = (xp.abs(way.newton_step) <= NOTICEABLE_STEP * stderr) | (stderr == 0)
    certificate = Certificate(
        columns=xp.where(is_null, moves, inverse.factor),
        hessian=hessian,
        stderr_rel_error=verdict.bound,
        lines=sum(int(flag) * mask.astype(np.int8) for flag, mask in flags.items()),
        is_plain=verdict.is_plain,
        is_near=is_near.all(axis=1) & (way.distance <= noticeable_distance(size)),
        newton_step=way.newton_step + way.response,
        distance=way.remainder,
        wants_more=xp.zeros_like(verdict.is_plain),
        details=describe(objective, axes, steps.length),
    )
    return certificate, verdict


def _judge(found: _Pass, has_no_error: Array, inflation: Array) -> _Verdict:
    """A fit is plain if its lines are sound, its inverse is confirmed, and its bound is small.

    `has_no_error` `(F, n)` flags the parameters that move along a flat or level line.
    """
    (axes, _, inverse, way, excess), xp = found, namespace(found.excess)
    lines, steps, stderr, is_kept = axes.lines, axes.steps, inverse.stderr, inverse.is_kept

    def all_kept(flags: Array) -> Array:
        return (flags | ~is_kept).all(axis=1)

    is_smooth = (lines.is_smooth | axes.is_held).all(axis=1)
    is_smooth &= inverse.kept.is_smooth.all(axis=(1, 2))
    has_room = ~steps.is_blocked | (lines.curvature.value >= _MIN_SHARE * steps.rise)
    is_sound = is_smooth & all_kept(lines.is_curved & has_room) & ~inverse.is_coupled
    is_noisy = ~all_kept(~(lines.noise > MAX_NOISE * steps.rise))
    may_be_flat = inflation * _MIN_EIGENVALUE * xp.finfo(stderr.dtype).eps > 1
    is_trusted = is_sound & all_kept(lines.is_steady | axes.is_active) & ~may_be_flat & ~is_noisy
    is_trusted &= excess <= MAX_EXCESS

    bound = inverse.stderr_rel_error
    bound = xp.where(has_no_error & xp.isfinite(bound), 0, bound) * xp.maximum(excess, 1)[:, None]
    bound = xp.where(is_trusted[:, None] & ~xp.isnan(bound), bound, np.inf)
    # A parameter on an edge is flagged in any case, and its bound says how rough its error is.
    is_reportable = (bound <= REPORTABLE) | axes.is_on_edge & xp.isfinite(bound)
    is_plain = (is_reportable & xp.isfinite(stderr**2)).all(axis=1) & ~way.is_undecided
    is_plain &= xp.isfinite(axes.centre).all(axis=1)
    is_plain &= (stderr > 0).any(axis=1) | ~is_kept.any(axis=1)
    return _Verdict(bound, is_smooth, is_sound, is_noisy, is_plain)


def _plan_next_pass(
    state: _State, found: _Pass, verdict: _Verdict, plan: Plan, has_solver: bool
) -> _State:
    """Whiten the basis, or widen the steps, if that may lessen the largest bound.

    A solver's jumps may lie where only the pairs or the confirmation meet them. So if those fail,
    the next pass assumes more noise, which its bound then covers.
    """
    (axes, matrix, inverse, _, excess), xp, steps = found, namespace(found.excess), found.axes.steps
    worst = xp.where(verdict.is_plain, verdict.bound.max(axis=1), np.inf)
    worst = xp.where(verdict.is_sound, worst, 0)
    goal = plan.rtol or xp.where(steps.is_one_sided.any(axis=1), _ONE_SIDED_GOAL, _DEFAULT_GOAL)
    basis, dual, guess = state.basis, state.dual, xp.abs(steps.length)
    whitens = xp.zeros(len(worst), bool)
    if basis is not None and dual is not None and guess.shape[1] > 1:
        raised, errors = add_errors(axes, matrix)
        attainable = _MIN_MAGNIFICATION * errors.mean(axis=(1, 2))
        whitens = (worst > goal) & (worst > xp.maximum(attainable, errors.max(axis=(1, 2))))
        # Depending on `worst` makes this factorisation wait for the others.
        is_mixed = ~axes.is_held & ~steps.is_one_sided & whitens[:, None]
        whitening, undoing = _whiten(raised, is_mixed)
        whitens &= xp.isfinite(whitening).all(axis=(1, 2)) & is_mixed.any(axis=1)
        lengths = steps.length / axes.scale
        whitened = whitening @ (lengths[..., None] * basis), (dual / lengths[:, None]) @ undoing
        basis, dual, guess = select(whitens, (*whitened, axes.scale), (basis, dual, guess))

    is_loose = inverse.stderr_rel_error.max(axis=1) > xp.maximum(goal, _LOOSE)
    is_short = (axes.is_short & ~axes.is_held).any(axis=1)
    widens = ~whitens & (worst > 0) & inverse.is_definite & is_loose & ~is_short
    noise = xp.where(axes.is_held, 0, axes.lines.noise).max(axis=1)
    min_rise = xp.where(widens, _WIDENING * steps.rise.max(axis=1), state.min_rise)
    min_rise = xp.fmax(min_rise, VISIBLE_RISE * noise)
    guess = guess * xp.sqrt(xp.maximum(min_rise[:, None] / steps.rise, 1))

    may_hide_noise = has_solver & (~verdict.is_smooth | inverse.is_definite & (excess > MAX_EXCESS))
    least, growth = _SOLVER_NOISE
    min_noise = xp.minimum(xp.maximum(growth * noise, least), MAX_NOISE * min_rise / 2)
    min_noise = xp.where(may_hide_noise, min_noise, state.min_noise)
    goes_on = state.goes_on & (whitens | widens | verdict.is_noisy | may_hide_noise)
    return _State(basis, dual, guess, min_rise, min_noise, goes_on)


def _whiten(matrix: Array, is_mixed: Array) -> tuple[Array, Array]:
    """Rows W for which W A W' is the identity among the `is_mixed` lines, and W's inverse.

    The other lines are made conjugate to those, but enter none of them. So a line that runs along
    an edge goes on doing so.
    """
    lower, inverse = factorise(restrict(matrix, is_mixed))
    across = (matrix * (~is_mixed[..., None] & is_mixed[:, None])) @ inverse.mT
    return inverse - across @ inverse, lower + across
