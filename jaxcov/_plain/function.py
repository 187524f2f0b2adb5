"""The pure function that `covariance_fn` returns: its arguments, its trace and its result."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Var

from jaxcov._evaluation.calls import Caller
from jaxcov._evaluation.program import (
    Program,
    indices_in_range,
    make_program,
    replace_equations,
    with_numbers_as_data,
)
from jaxcov._evaluation.runner import cached_kernel
from jaxcov._evaluation.summands import summands
from jaxcov._evaluation.tracing import Traced, is_plain_array
from jaxcov._evaluation.validation import Probe, agrees, near_probes
from jaxcov._plain.certificate import Plan, certify
from jaxcov._plain.objective import Edges, Pattern
from jaxcov._plain.places import Model, find_pattern
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_number_list, is_pandas, is_static, leaves_of, with_leaves

_DIFFERS = (
    "covariance_fn cannot stand in for fun: traced by JAX, it gives other values than your own "
    "call does. It may branch on the type of an argument, or draw from np.random; "
    "jaxcov.covariance and jaxcov.covariance_batch take such functions."
)
_NARROWED = (
    " Or its data need more than the 32 bits that JAX gives them, as times since 1970 do. "
    "Then subtract an offset from them first, or turn on jax_enable_x64."
)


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
    _verdicts: dict[Hashable, bool] = field(default_factory=dict)  # of `_agrees`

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

    def trace(
        self, params: Any, args: tuple[Any, ...], is_checked: bool = True
    ) -> tuple[Array, Program]:
        """The free parameters, and the function of them that the user's own call computes.

        NumPy arrays and Python's floats among `args` are traced if that loses nothing. In 32-bit
        mode it would narrow them, so there the function first gets them as they are, and any
        arithmetic such as `t - t[0]` is done by NumPy in float64. Without the check, as many of
        them as can be are among the program's data.
        """
        if len(args) != len(self.problem.args) - 1:
            raise TypeError(
                f"the example has {len(self.problem.args) - 1} args, but this call has {len(args)}"
            )
        flat, leaves, failures = self.flatten(params), leaves_of(args), {}
        is_32_bit = flat.dtype != np.float64
        as_given = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array))
        all_data = tuple(i for i, leaf in enumerate(leaves) if _is_data(leaf))
        for traced in (as_given, all_data) if is_32_bit and is_checked else (all_data, as_given):
            try:
                origin, program = self._trace(flat, args, traced)
            except Exception as error:  # it may need NumPy's arrays, as for a mask, or JAX's
                failures[traced] = error
                continue
            if not is_checked or self._agrees(traced, args, is_32_bit):
                return origin, program if traced == all_data else with_numbers_as_data(program)
        if failures.keys() != {as_given, all_data}:
            raise ValueError(_DIFFERS + (_NARROWED if is_32_bit else ""))
        if isinstance(failure := failures[as_given], jax.errors.JAXTypeError):
            raise TypeError(
                "covariance_fn needs a fun that JAX can trace, but this one needs concrete values "
                f"({type(failure).__name__}). Use jaxcov.covariance or jaxcov.covariance_batch."
            ) from failure
        raise failure

    def _trace(self, flat: Array, args: tuple[Any, ...], traced: Traced) -> tuple[Array, Program]:
        problem, leaves = self.problem, leaves_of(args)
        arrays = flat[np.flatnonzero(problem.held)], *(leaves[i] for i in traced)
        # Under `shard_map`, the point must vary over every axis of the mesh that the data do.
        origin = flat[problem.free]
        for array in arrays:
            if isinstance(array, jax.core.Tracer) and array.size:
                first = array.ravel()[0]
                origin = jnp.where(first == first, origin, origin)

        def call(x: Array, held: Array, *values: Array) -> Any:
            merged = dict(enumerate(leaves)) | dict(zip(traced, values))
            return problem.fun(x, held, *with_leaves(args, list(merged.values())))

        program = make_program(jax.make_jaxpr(call)(origin, *arrays), arrays)
        if program.shape != (1,):  # the example's own value has been read with more care
            raise ValueError("fun must return a scalar; if those are its terms, pass terms=True")
        return origin, replace(program, shape=())

    def _agrees(self, traced: Traced, args: tuple[Any, ...], is_32_bit: bool) -> bool:
        """Whether tracing these leaves of `args` keeps the values of the user's own call.

        That is tried once for each kind of call, at the example's point. If the user's transform
        has hidden the values of `args`, the example's stand in for them.
        """
        problem, leaves = self.problem, leaves_of(args)
        wraps = is_32_bit and any(map(_exceeds_int32, leaves))
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            problem = replace(problem, args=(problem.args[0], *args))
        given = leaves_of(problem.args[1:])
        if len(given) != len(leaves):
            return True
        converted = tuple(i for i in traced if not isinstance(given[i], jax.Array))
        key = converted, wraps, is_32_bit
        if key not in self._verdicts:
            with jax.core.eval_context(), jax.transfer_guard("allow"), np.errstate(all="ignore"):
                self._verdicts[key] = self._compare(problem, traced)
        return self._verdicts[key]

    def _compare(self, problem: Problem, traced: Traced) -> bool:
        program = self._trace(jnp.asarray(problem.params[0], float), problem.args[1:], traced)[1]
        if any(isinstance(leaf, jax.core.Tracer) for leaf in program.data):
            return True  # it closes over an array that is being traced, and has no values yet
        caller = Caller(jax.jit(lambda x, *data: program(x, data)), x64=program.x64)

        def run(probes: list[Probe]) -> np.ndarray:
            with jax.debug_nans(False), jax.debug_infs(False):
                return np.array([[caller.values(x, program.data)] for _, x in probes])

        return agrees(problem, program, near_probes(problem), run)


def _is_data(leaf: Any) -> bool:
    """Whole numbers are not, since they may be shapes."""
    return is_plain_array(leaf) or isinstance(leaf, float | np.floating)


def _exceeds_int32(leaf: Any) -> bool:
    is_whole = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"
    return is_whole and bool(np.any(leaf != leaf.astype(np.int32)))


def make_covariance_function(
    problem: Problem, params: Any, plan: Plan
) -> Callable[..., CovarianceArrays]:
    """Read the example, which is `problem` and the `params` that it was made from."""
    leaves, structure = jax.tree.flatten(params, is_leaf=is_number_list)
    example = _Example(problem, structure, leaves)
    with jax.core.eval_context():  # the example is concrete, even if we are within a trace
        example.trace(params, problem.args[1:])
        origin, program = example.trace(params, problem.args[1:], is_checked=False)
        # If the example has an index out of range, the user's own call has just accepted that.
        in_range = indices_in_range(program, origin, program.data)
        tests_indices = isinstance(in_range, jax.core.Tracer) or bool(in_range)
        size, pattern = len(origin), None
        terms = Model.of(program, problem.scale, jax.default_backend()).split_into_terms(size)
        if terms is not None:
            limits = Edges.of(problem.domain, origin.dtype)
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
        key = model.key, plan, count, problem.held.tobytes(), tests_indices, "covariance_fn"
        compiled = cached_kernel(key, lambda: _jit(model, plan, problem.held, count, tests_indices))
        tables = None if pattern is None else pattern[:2]
        return compiled(origin, program.data, Edges.of(problem.domain, origin.dtype), tables)

    return covariance_arrays


def _jit(
    model: Model, plan: Plan, held: np.ndarray, n_colours: int | None, tests_indices: bool
) -> Any:
    free = np.flatnonzero(~held)

    def place(values: Array) -> Array:
        """Values for the free parameters, in every axis, with zeros for the fixed ones."""
        if not held.any():
            return values
        zeros = jnp.zeros((len(held),) * values.ndim, values.dtype)
        return zeros.at[np.ix_(*[free] * values.ndim)].set(values)

    def compute(origin: Array, data: Any, limits: Edges | None, tables: Any) -> CovarianceArrays:
        pattern = None
        if tables is not None:
            if jax.eval_shape(partial(model.program), origin, data).shape != model.program.shape:
                raise ValueError(
                    f"fun had {model.program.shape[0]:,} terms with the example's args, and has "
                    "another number with these. Call covariance_fn again, with an example of "
                    "these shapes."
                )
            pattern = Pattern(tables[0], tables[1], n_colours)
        with jax.default_matmul_precision("highest"):  # a GPU would round float32 further
            found = certify(model.objective(origin[None], data, limits, pattern), plan)[0]
            ok, found = found.ok[0], jax.tree.map(lambda field: field[0], found)
            cov = found.columns @ found.columns.T
        in_range = indices_in_range(model.program, origin, data) if tests_indices else True
        return CovarianceArrays(
            cov=place(cov),
            stderr=place(jnp.sqrt(jnp.diagonal(cov))),
            stderr_rel_error=place(found.stderr_rel_error),
            hessian=place(found.hessian / model.scale),
            ok=ok & in_range,
        )

    return jax.jit(fence_products(compute))


# Fences, which keep jaxlib 0.10.2 from fusing a matrix product with the sum that follows it.
#
# On a CPU that fusion gives wrong values in large batches (jax#39103). Our own kernels turn it off
# with a compiler option, but a user's `jit` around a function of ours has no such option. So every
# product is followed by a rounding to its own precision, which changes nothing and cannot be fused.

_FAULTY_VERSIONS = ("0.10.2",)


def fence_products(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, a function of pytrees of arrays, with a fence after each product at any depth."""
    if jaxlib.__version__ not in _FAULTY_VERSIONS:
        return fun

    def fenced(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
        jaxpr = replace_equations(closed.jaxpr, _is_product, _fence)
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return fenced


def _is_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    aval: Any = equation.outvars[0].aval
    return bool(jnp.issubdtype(aval.dtype, jnp.floating))


def _fence(equation: JaxprEqn) -> list[JaxprEqn]:
    aval: Any = equation.outvars[0].aval
    product, info = Var(aval), jnp.finfo(aval.dtype)
    rounding = equation.replace(
        primitive=jax.lax.reduce_precision_p,
        params={"exponent_bits": info.nexp, "mantissa_bits": info.nmant},
        invars=[product],
    )
    return [equation.replace(outvars=[product]), rounding]
