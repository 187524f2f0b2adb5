"""The covariance of one fit from start to verdict, as pure JAX.

A pass measures the Hessian along a basis, inverts it and confirms it. The first pass is along the
axes. If inversion has magnified the errors, the next is along a basis in which the Hessian is near
the identity. If noise hid the curvature, the next has wider steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcov._derivatives.confirmation import MAX_EXCESS
from jaxcov._derivatives.hessian.lopsidedness import is_lopsided
from jaxcov._plain.inversion import add_errors, confirm, factorise, invert
from jaxcov._plain.lines import (
    VISIBLE_RISE,
    Axes,
    guess_steps,
    ladder_steps,
    measure_axes,
)
from jaxcov._plain.objective import Array, Objective
from jaxcov._plain.pairs import Matrix, Stencil, measure_matrix
from jaxcov._plain.thresholds import JOINT_STEP, MANY_PARAMETERS, NOTICEABLE_STEP, REPORTABLE

METHODS = ("adaptive", "standard")
DEFAULT_GOAL = 1e-7  # unless the user asks, no bound below this is worth measuring again for

_MAX_PASSES = 3  # one for the scale of the noise and one for the basis, after the first
_MIN_MAGNIFICATION = 8  # of the errors by inversion; with less, another basis gains too little
_LOOSE = 1e-3  # a bound above this is due to noise, and is worth a pass with wider steps
_WIDENING = 16  # of the rise in that pass, whose steps are then four times as long
_MIN_SHARE = 2.0**-8  # of the natural rise; with less, an edge is near or the curvature is not why
_MAX_NOISE = 3 / VISIBLE_RISE  # of the natural rise: more could hide a kink that matters
_MIN_EIGENVALUE = 256  # last places of the unit-diagonal Hessian; a smaller one may be zero


class Plan(NamedTuple):
    """The fixed sizes of the work, and the bound at which to stop."""

    depth: int  # the steps in the ladder of each line
    stencil: Stencil
    goal: float

    @classmethod
    def of(cls, method: str, rtol: float | None) -> "Plan":
        """Two step sizes for each pair reach about 1e-7 in float64, three 1e-9, and four 1e-11."""
        n_steps = 3 if rtol is None else 2 if rtol >= 1e-6 else 3 if rtol >= 1e-9 else 4
        stencil = Stencil(2, True) if method == "standard" else Stencil(n_steps, False)
        return cls(6 if n_steps == 2 else 8, stencil, rtol or DEFAULT_GOAL)


class Certificate(NamedTuple):
    """The covariance F F' of n free parameters. Unless `ok`, its numbers are not vouched for."""

    factor: Array
    hessian: Array
    stderr_rel_error: Array  # infinite unless the case is plain
    ok: Array
    newton_step: Array
    distance: Array  # the length of that step in standard errors, less its own error


class Details(NamedTuple):
    """What a `Covariance` holds besides, from the pass along the axes."""

    value: Array
    noise: Array  # its standard deviation
    rounding: Array  # what rounding alone would make that
    is_lopsided: Array
    steps: tuple[Array, ...]  # the fields of a `StepRecord`


class _State(NamedTuple):
    basis: Array | None  # lines as rows; None if they must stay the axes, to keep a pattern
    dual: Array | None  # its inverse
    guess: Array
    min_rise: Array
    goes_on: Array
    n_passes: Array
    n_evals: Array


def certify(objective: Objective, plan: Plan) -> tuple[Certificate, Details, Array]:
    """The covariance at the objective's origin, its details, and the count of evaluations."""
    origin = objective.origin
    basis = jnp.eye(len(origin), dtype=origin.dtype) if objective.pattern is None else None
    zero = jnp.zeros((), jnp.int32)
    state = _State(basis, basis, guess_steps(origin), jnp.ones_like(origin), zero == 0, zero, zero)

    def run(carry: tuple[_State, Certificate, Details]) -> tuple[_State, Certificate, Details]:
        before, best, details = carry
        state, found, seen = _run_pass(objective, plan, before)
        is_better = ~best.ok | found.ok & (
            found.stderr_rel_error.max() < best.stderr_rel_error.max()
        )
        return state, _select(is_better, found, best), _select(before.n_passes == 0, seen, details)

    with jax.default_matmul_precision("highest"):  # a GPU would otherwise round float32 further
        start = objective.vary((state, *_blank(origin, plan)))
        state, certificate, details = jax.lax.while_loop(lambda carry: carry[0].goes_on, run, start)
    return certificate, details, state.n_evals


def _run_pass(
    objective: Objective, plan: Plan, state: _State
) -> tuple[_State, Certificate, Details]:
    axes = measure_axes(objective, state.basis, state.guess, state.min_rise, plan.depth)
    matrix = measure_matrix(objective, state.basis, axes, plan.stencil)
    inverse = invert(axes, state.basis, matrix)
    excess, n_confirming = confirm(objective, state.basis, axes, matrix, inverse)

    hessian = matrix.value / jnp.outer(axes.steps, axes.steps)
    if state.dual is not None:
        hessian = state.dual @ hessian @ state.dual.T
        hessian = (hessian + hessian.T) / 2
    stderr = jnp.linalg.norm(inverse.factor, axis=1)
    inflation = jnp.sum(stderr**2 * jnp.diagonal(hessian))  # at least 1 / the least eigenvalue
    is_flat = inflation * _MIN_EIGENVALUE * jnp.finfo(stderr.dtype).eps > 1
    lines = axes.lines
    has_share = lines.curvature.value >= _MIN_SHARE * axes.rise
    is_regular = matrix.is_smooth & jnp.all(lines.is_plain & has_share) & ~is_flat
    is_noisy = jnp.any(lines.noise[-1] > _MAX_NOISE * axes.rise)

    bound = inverse.stderr_rel_error * jnp.maximum(excess, 1)
    is_plain = is_regular & ~is_noisy & (excess <= MAX_EXCESS)
    bound = jnp.where(is_plain & ~jnp.isnan(bound), bound, jnp.inf)
    is_reportable = (bound <= REPORTABLE) & (stderr > 0) & jnp.isfinite(stderr**2)
    max_distance = JOINT_STEP * max(1, len(stderr) / MANY_PARAMETERS) ** 0.5
    is_near = jnp.abs(inverse.newton_step) <= NOTICEABLE_STEP * stderr
    certificate = Certificate(
        factor=inverse.factor,
        hessian=hessian,
        stderr_rel_error=bound,
        ok=jnp.all(is_reportable & is_near) & (inverse.distance <= max_distance),
        newton_step=inverse.newton_step,
        distance=jnp.maximum(inverse.distance - inverse.distance_error, 0),
    )

    worst = jnp.where(is_regular, jnp.nan_to_num(inverse.stderr_rel_error.max(), nan=jnp.inf), 0)
    state = _plan_next_pass(state, axes, matrix, worst, is_noisy, plan.goal)
    state = state._replace(n_evals=state.n_evals + axes.n_evals + matrix.n_evals + n_confirming)
    return state, certificate, _describe(objective, axes)


def _plan_next_pass(
    state: _State, axes: Axes, matrix: Matrix, worst: Array, is_noisy: Array, goal: float
) -> _State:
    """Whiten the basis, or widen the steps, if that may lessen `worst`, the largest bound."""
    basis, dual, whitens = state.basis, state.dual, jnp.zeros((), bool)
    if basis is not None and dual is not None and len(basis) > 1:
        raised, element_error = add_errors(axes, matrix)
        attainable = jnp.maximum(goal, _MIN_MAGNIFICATION * element_error)
        # Depending on `worst` makes this factorisation wait for the first.
        lower, inverse = factorise(jnp.where(worst > attainable, raised, jnp.eye(len(raised))))
        whitens = (worst > attainable) & jnp.isfinite(lower).all()
        lengths = axes.steps / jnp.sqrt(axes.lines.curvature.value)
        basis = jnp.where(whitens, inverse @ (lengths[:, None] * basis), basis)
        dual = jnp.where(whitens, (dual / lengths) @ lower, dual)
    widens = ~whitens & (worst > max(goal, _LOOSE)) & jnp.isfinite(worst)
    min_rise = jnp.where(widens, _WIDENING * axes.rise, state.min_rise)
    min_rise = jnp.maximum(min_rise, VISIBLE_RISE * axes.lines.noise[-1].max())
    guess = jnp.sqrt(min_rise) * jnp.where(whitens, 1, axes.steps / jnp.sqrt(axes.rise))
    goes_on = (whitens | widens | is_noisy) & (state.n_passes + 1 < _MAX_PASSES)
    return _State(basis, dual, guess, min_rise, goes_on, state.n_passes + 1, state.n_evals)


def _describe(objective: Objective, axes: Axes) -> Details:
    lines, curvature = axes.lines, axes.lines.curvature
    step = ladder_steps(len(lines.forward), axes.steps.dtype)
    level = 1 - jnp.arange(len(step))[:, None]
    quotients, noise = lines.quotients
    is_used = (level <= curvature.top) & (level >= curvature.bottom)
    record = (
        step * axes.steps,
        jnp.abs(quotients / curvature.value - 1),
        noise / curvature.value,
        jnp.where(is_used, curvature.error / curvature.value, jnp.nan),
    )
    leverage = jnp.mean(jnp.abs(objective.origin) / axes.steps)  # each last bit times its slope
    return Details(
        value=axes.centre.sum(),
        noise=jnp.linalg.norm(axes.term_noise),
        rounding=objective.eps * (jnp.abs(axes.centre).sum() + 1 + leverage),
        is_lopsided=is_lopsided(*lines[:3], step, lines.slope, curvature),
        steps=tuple(field.T for field in record),
    )


def _blank(origin: Array, plan: Plan) -> tuple[Certificate, Details]:
    """Placeholders of the right shapes, for the state of the loop before its first pass."""
    size = len(origin)
    number, vector, matrix, record = (
        jnp.zeros(shape, origin.dtype) for shape in ((), size, (size, size), (size, plan.depth))
    )
    return (
        Certificate(matrix, matrix, vector, number != 0, vector, number),
        Details(number, number, number, vector != 0, (record,) * 4),
    )


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
