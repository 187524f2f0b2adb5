"""The covariance of one fit from start to verdict, as pure JAX.

A pass measures the Hessian along a basis, inverts it and confirms it. The first pass is along the
axes. If inversion has magnified the errors, the next is along a basis in which the Hessian is near
the identity. If noise hid the curvature, the next has wider steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._covariance.diagnosis import JOINT_STEP, MANY_PARAMETERS, NOTICEABLE_STEP
from jaxcov._covariance.measurement import REPORTABLE
from jaxcov._covariance.traced.inversion import confirm, invert, invert_factor, scale_matrix
from jaxcov._covariance.traced.lines import (
    VISIBLE_RISE,
    Axes,
    guess_steps,
    ladder_steps,
    measure_axes,
)
from jaxcov._covariance.traced.objective import Objective
from jaxcov._covariance.traced.pairs import Stencil, measure_matrix
from jaxcov._derivatives.confirmation import MAX_EXCESS
from jaxcov._derivatives.hessian.lopsidedness import is_lopsided

METHODS = ("adaptive", "standard")
DEFAULT_GOAL = 1e-7  # unless the user asks, no bound below this is worth measuring again for

_MAX_PASSES = 3  # one for the scale of the noise and one for the basis, after the first
_MIN_MAGNIFICATION = 8  # of the errors by inversion; with less, another basis gains too little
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
    basis, size = state.basis, len(objective.origin)
    axes = measure_axes(objective, basis, state.guess, state.min_rise, plan.depth)
    matrix = measure_matrix(objective, basis, axes, plan.stencil)
    inverse = invert(axes, basis, matrix)
    excess, n_confirming = confirm(objective, basis, axes, matrix, inverse)

    hessian = matrix.value / jnp.outer(axes.steps, axes.steps)
    if state.dual is not None:
        hessian = state.dual @ hessian @ state.dual.T
        hessian = (hessian + hessian.T) / 2
    stderr = jnp.linalg.norm(inverse.factor, axis=1)
    inflation = jnp.sum(stderr**2 * jnp.diagonal(hessian))  # at least 1 / the least eigenvalue
    is_flat = inflation * _MIN_EIGENVALUE * jnp.finfo(stderr.dtype).eps > 1

    lines, noise = axes.lines, axes.lines.noise[-1]
    is_smooth = matrix.is_smooth & jnp.all(
        lines.is_plain & (lines.curvature.value >= _MIN_SHARE * axes.rise)
    )
    is_noisy = jnp.any(noise > _MAX_NOISE * axes.rise)
    is_plain = is_smooth & ~is_noisy & ~is_flat & (excess <= MAX_EXCESS)
    bound = inverse.stderr_rel_error * jnp.maximum(excess, 1)
    bound = jnp.where(is_plain & ~jnp.isnan(bound), bound, jnp.inf)
    moves = jnp.abs(inverse.newton_step) / stderr
    is_minimum = (moves.max() <= NOTICEABLE_STEP) & (
        inverse.distance <= JOINT_STEP * max(1, size / MANY_PARAMETERS) ** 0.5
    )
    certificate = Certificate(
        factor=inverse.factor,
        hessian=hessian,
        stderr_rel_error=bound,
        ok=is_minimum & jnp.all((bound <= REPORTABLE) & (stderr > 0) & jnp.isfinite(stderr**2)),
        newton_step=inverse.newton_step,
        distance=jnp.maximum(inverse.distance - inverse.distance_error, 0),
    )

    min_rise = jnp.maximum(1, VISIBLE_RISE * noise.max()) * jnp.ones_like(noise)
    goes_on, guess, dual = is_noisy, axes.steps * jnp.sqrt(min_rise / axes.rise), state.dual
    if basis is not None and size > 1:
        # With its errors added the matrix has a factor, unless it truly curves downwards.
        unit, row_errors = scale_matrix(axes, matrix)
        lower = jnp.linalg.cholesky(unit + jnp.diag(row_errors))
        attainable = jnp.maximum(plan.goal, _MIN_MAGNIFICATION * row_errors.mean() / size)
        whitens = is_smooth & ~is_flat & jnp.isfinite(lower).all()
        whitens &= ~(inverse.stderr_rel_error.max() <= attainable)
        lengths = axes.steps / jnp.sqrt(lines.curvature.value)
        basis = jnp.where(whitens, invert_factor(lower) @ (lengths[:, None] * basis), basis)
        dual = jnp.where(whitens, (dual / lengths) @ lower, dual)
        goes_on, guess = goes_on | whitens, jnp.where(whitens, jnp.sqrt(min_rise), guess)
    n_passes = state.n_passes + 1
    n_evals = state.n_evals + axes.n_evals + matrix.n_evals + n_confirming
    state = _State(
        basis, dual, guess, min_rise, goes_on & (n_passes < _MAX_PASSES), n_passes, n_evals
    )
    return state, certificate, _describe(objective, axes)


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
