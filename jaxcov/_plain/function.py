"""The pure function that `covariance_fn` returns: its arguments, its trace and its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import summands
from jaxcov._evaluation.tracing.rewrites import with_checks_as_nan
from jaxcov._plain.certificate import Plan, certify
from jaxcov._plain.fences import fence_products
from jaxcov._plain.model import Limits, Model
from jaxcov._plain.objective import Pattern
from jaxcov._plain.patterns import find_pattern
from jaxcov._problem.layout import is_pandas, is_static
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_number_list, leaves_of, with_leaves


class CovarianceArrays(NamedTuple):
    """The covariance of one fit as JAX arrays, over the n flat parameters.

    Attributes:
        cov: The covariance matrix, `(n, n)`. A fixed parameter has zero variance.
        stderr: The square roots of its diagonal.
        stderr_rel_error: An estimated bound on the relative numerical error of each `stderr`.
            It is infinite where no bound could be established.
        hessian: The Hessian of the function itself, which `errordef` does not scale.
        ok: Whether the numbers were shown to be right. If not, they may be anything, and
            `jaxcov.covariance` gives the answer or names the cause.

    Examples:
        >>> import jaxcov, jax.numpy as jnp
        >>> f = jaxcov.covariance_fn(lambda x: jnp.sum(x**2) / 8, jnp.zeros(1))
        >>> found = f(jnp.zeros(1))
        >>> print(found.ok, found.stderr.round(2))
        True [2.]
    """

    cov: Array
    stderr: Array
    stderr_rel_error: Array
    hessian: Array
    ok: Array


@dataclass(frozen=True, eq=False)
class _Example:
    """What the example fixes for every later call."""

    problem: Problem
    structure: Any  # of the parameters, as a PyTreeDef
    leaves: list[Any]
    traces_arrays: bool  # false if the function needs NumPy arguments as they are, as for a mask

    def flatten(self, params: Any) -> Array:
        """The parameters as one vector, in JAX's default precision."""
        try:
            leaves = self.structure.flatten_up_to(params)
        except ValueError as error:
            raise ValueError(f"params must have the structure of the example: {error}") from None
        pieces = []
        for leaf, expected in zip(leaves, self.leaves):
            if is_static(expected):
                if leaf is not expected and leaf != expected:
                    raise ValueError(f"params has {leaf!r} where the example has {expected!r}")
                continue
            if is_pandas(leaf, "Series"):
                leaf = leaf[expected.index] if is_pandas(expected, "Series") else leaf
                leaf = leaf.to_numpy()
            if (piece := jnp.asarray(leaf, float)).shape != np.shape(expected):
                raise ValueError(
                    f"params has an array of shape {piece.shape} where the example has "
                    f"{np.shape(expected)}; for many fits at once, use jax.vmap"
                )
            pieces.append(piece.ravel())
        return jnp.concatenate(pieces)

    def trace(self, params: Any, args: tuple[Any, ...]) -> tuple[Array, Program]:
        """The free parameters, and the function of them as it stands at this call."""
        problem = self.problem
        if len(args) != len(problem.args) - 1:
            raise TypeError(
                f"the example has {len(problem.args) - 1} args, but this call has {len(args)}"
            )
        flat = self.flatten(params)
        args = (flat[np.flatnonzero(problem.held)], *args)
        leaves = leaves_of(args)
        traced = [
            i
            for i, leaf in enumerate(leaves)
            if isinstance(leaf, jax.core.Tracer)
            or (self.traces_arrays and _is_numeric(leaf))
            or i == 0
        ]
        arrays = [leaves[i] for i in traced]
        # Under `shard_map`, the point must vary over every axis of the mesh that the data do.
        origin = flat[problem.free]
        for array in arrays:
            if isinstance(array, jax.core.Tracer) and array.size:
                first = array.ravel()[0]
                origin = jnp.where(first == first, origin, origin)

        def call(x: Array, *values: Array) -> Any:
            merged = dict(zip(traced, values))
            own = with_leaves(args, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])
            return problem.fun(x, *own)

        closed, output = jax.make_jaxpr(call, return_shape=True)(origin, *arrays)
        _require_scalar(output)
        data = (*closed.consts, *arrays)
        jaxpr, x64 = with_checks_as_nan(closed.jaxpr), origin.dtype == np.float64
        return origin, Program(jaxpr, data, len(closed.consts), (False,) * len(data), (), x64)


def _is_numeric(leaf: Any) -> bool:
    """Whole numbers are not, since they may be shapes; nor are subclasses, which hold more."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | np.floating)


def _require_scalar(output: Any) -> None:
    if not isinstance(output, jax.ShapeDtypeStruct) or np.dtype(output.dtype).kind in "cb":
        raise TypeError("fun must return a real scalar")
    if output.size != 1:
        raise ValueError(
            f"fun must return a scalar, not an array of shape {output.shape}; "
            "if those are the terms of its sum, pass terms=True"
        )


def make_covariance_function(
    problem: Problem, params: Any, plan: Plan
) -> Callable[..., CovarianceArrays]:
    """Read the example, which is `problem` and the `params` that it was made from."""
    leaves, structure = jax.tree.flatten(params, is_leaf=is_number_list)
    example = _Example(problem, structure, leaves, traces_arrays=True)
    with jax.core.eval_context():  # the example is concrete, even if we are within a trace
        try:
            origin, program = example.trace(params, problem.args[1:])
        except Exception:
            example = replace(example, traces_arrays=False)
            origin, program = _trace_or_explain(example, params)
        size, pattern = len(origin), None
        terms = Model.of(program, problem.scale, jax.default_backend()).split_into_terms(size)
        if terms is not None:
            limits = Limits.of(problem.domain, origin.dtype)
            pattern = find_pattern(
                terms, np.asarray(origin), program.data, limits, is_example=True
            )[0]

    def covariance_arrays(params: Any, *args: Any) -> CovarianceArrays:
        """The covariance at `params`, as `CovarianceArrays`."""
        origin, program = example.trace(params, args)
        model = Model.of(program, problem.scale, jax.default_backend())
        if pattern is not None:
            split = replace(summands(model.program, size), shape=pattern.owner.shape[1:])
            model = replace(model, program=split)
        count = None if pattern is None else pattern.count
        key = model.key, plan, count, problem.held.tobytes(), "covariance_fn"
        compiled = cached_kernel(key, lambda: _jit(model, plan, problem.held, count))
        tables = None if pattern is None else pattern[:2]
        return compiled(origin, program.data, Limits.of(problem.domain, origin.dtype), tables)

    return covariance_arrays


def _trace_or_explain(example: _Example, params: Any) -> tuple[Array, Program]:
    try:
        return example.trace(params, example.problem.args[1:])
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "covariance_fn needs a fun that JAX can trace, but this one needs concrete values "
            f"({type(error).__name__}). Use jaxcov.covariance or jaxcov.covariance_batch."
        ) from error


def _require_same_terms(model: Model, origin: Array, data: Any) -> None:
    if (
        jax.eval_shape(lambda *inputs: model.program(*inputs), origin, data).shape
        != model.program.shape
    ):
        raise ValueError(
            f"fun had {model.program.shape[0]:,} terms with the example's args, and has another "
            "number with these. Call covariance_fn again, with an example of these shapes."
        )


def _jit(model: Model, plan: Plan, held: np.ndarray, n_colours: int | None) -> Any:
    free = np.flatnonzero(~held)

    def place(values: Array) -> Array:
        """Values for the free parameters, in every axis, with zeros for the fixed ones."""
        if not held.any():
            return values
        zeros = jnp.zeros((len(held),) * values.ndim, values.dtype)
        return zeros.at[np.ix_(*[free] * values.ndim)].set(values)

    def compute(origin: Array, data: Any, limits: Limits | None, tables: Any) -> CovarianceArrays:
        pattern = None
        if tables is not None:
            _require_same_terms(model, origin, data)
            pattern = Pattern(tables[0], tables[1], n_colours)
        found = certify(model.objective(origin, data, limits, pattern), plan)[0]
        cov = jnp.matmul(found.factor, found.factor.T, precision="highest")
        return CovarianceArrays(
            cov=place(cov),
            stderr=place(jnp.sqrt(jnp.diagonal(cov))),
            stderr_rel_error=place(found.stderr_rel_error),
            hessian=place(found.hessian / model.scale),
            ok=found.ok,
        )

    return jax.jit(fence_products(compute))
