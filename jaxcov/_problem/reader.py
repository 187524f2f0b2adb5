"""How the user's function is called, and the one reader of whatever it returns.

Everything beyond it sees real numbers: a float, a NumPy array, or a JAX array that may be traced.

A masked entry of the terms or residuals is an absent observation. Which entries are absent is
settled by the first call, because masked arithmetic also masks whatever it cannot compute, such as
the logarithm of a negative variance. Leaving those entries out too would lower the sum, and draw a
fit out of the function's domain. So an entry that is masked only later is read as NaN.
"""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.trees import is_jax, is_pandas, leaves_of, map_leaves, row_labels, to_numpy

Kind = Literal["value", "terms", "residuals", "tree"]

_WANTED = {
    "value": "a real scalar",
    "terms": "a real array",
    "residuals": "an array of numbers",
    "tree": "real numbers",
}


class ChangingMaskError(RuntimeError):
    """The observations differ between calls. A `ValueError` would be read as the domain's edge."""


@dataclass(frozen=True)
class Output:
    """What the first call returned, for one point.

    Attributes:
        shape: Its shape, masked entries included.
        is_complex: Whether it is residuals with real and imaginary parts.
        index: The labels of its rows, if it is a pandas or xarray object.
        example: For a tree, its structure with zeros for the numbers.
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    index: Any = None
    example: Any = None


@dataclass(eq=False)
class Reader:
    """Calls `fun(params, *args)`, and gives its output as real numbers.

    | `kind`      | The result                                                                  |
    | "value"     | one number; NaN if it is masked                                             |
    | "terms"     | an array; flat and without the masked entries, if there are any             |
    | "residuals" | the same, with complex ones as their real parts and then their imaginary    |
    | "tree"      | the leaves of a gradient or a derived quantity, end to end; NaN if masked   |

    The fits of a batch must give arrays of one shape, so there a masked entry is zero instead.

    Attributes:
        label: The function's name in error messages.
        leading: The number of axes that run over points: 1 for a vectorized function.
        per_fit: In a batch, a flag for each leaf of `args`, true if it differs between the fits.
        first: What the first call returned, once there has been one.
    """

    fun: Callable[..., Any]
    kind: Kind
    label: str
    leading: int = 0
    per_fit: tuple[bool, ...] | None = None
    first: Output | None = field(default=None, init=False)
    _masks: dict[bytes, Array] = field(default_factory=dict, init=False)  # by `_fit_key`

    def __call__(self, params: Any, *args: Any) -> Any:
        output = self.fun(params, *args)
        if self.kind == "value" and isinstance(output, float) and self.first is not None:
            return output
        if output is None and self.first is not None:  # as from a branch that gives up
            output = np.full(self.first.shape, np.nan)
        values = self._join_leaves(output) if self.kind == "tree" else self._to_array(output)
        first = self.first or self._describe(output, values)
        if self._masks or isinstance(values, np.ma.MaskedArray):
            values = self._without_masked(values, args)
        self.first = first
        if first.is_complex:
            xp = values.__array_namespace__()
            return xp.concat([self._flat(values.real), self._flat(values.imag)], axis=-1)
        if values.dtype.kind == "c":  # as from a fractional power of a negative number
            return values.__array_namespace__().where(values.imag == 0, values.real, np.nan)
        return values

    @property
    def present(self) -> Array | None:
        """A mask, in the shape of the output, of the entries that are observations.

        It is None before the first call, and in a batch whose fits have masks of their own.
        """
        if self.first is None or (self._masks and self.per_fit is not None):
            return None
        return ~self._masks.get(b"", np.zeros(self.first.shape, dtype=bool))

    def count_terms(self) -> tuple[int | None, int | None]:
        """The number of unmasked terms, and of their rows if a row has several; None if unknown."""
        if self.kind != "terms" or (present := self.present) is None or present.size < 2:
            return None, None
        present = present.squeeze()
        rows = int(present.reshape(len(present), -1).any(axis=1).sum())
        return int(present.sum()), rows if present.ndim > 1 else None

    def _to_array(self, output: Any) -> Any:
        """A NumPy array, which may be masked, or a JAX array."""
        values = output if type(output) is not np.ndarray and is_jax(output) else to_numpy(output)
        # JAX's bfloat16 is of NumPy's kind V. A derived quantity may be an indicator.
        is_numeric = values.dtype.kind in ("fiucVb" if self.kind == "tree" else "fiucV")
        # A tuple of arrays may be the residuals and something else, such as the fitted values.
        is_pair = isinstance(output, tuple) and (
            self.kind == "value" or (self.kind == "residuals" and values.ndim > 1 + self.leading)
        )
        if not is_numeric or is_pair or values.dtype.names:
            raise self._wrong_type(output, values)
        return values

    def _join_leaves(self, output: Any) -> Any:
        arrays = [self._to_array(leaf) for leaf in leaves_of(output)]
        if not arrays:
            raise TypeError(f"{self.label} must return numbers, not {output!r}")
        arrays = [a if is_jax(a) else np.ma.filled(a * 1.0, np.nan) for a in arrays]
        xp = next((a.__array_namespace__() for a in arrays if is_jax(a)), np)
        return xp.concat([self._flat(xp.asarray(array)) for array in arrays], axis=-1) * 1.0

    def _describe(self, output: Any, values: Any) -> Output:
        """Check the output of the first call, and note what later ones are read against."""
        shape, is_complex = values.shape[self.leading :], values.dtype.kind == "c"
        if is_complex and self.kind != "residuals":
            raise self._wrong_type(output, values)
        if self.kind == "value" and values.size != 1:
            raise ValueError(
                f"{self.label} must return a scalar, but returned shape {values.shape}. If those "
                "are terms of minus the log-likelihood, sum them or pass terms=True. If they are "
                "residuals, divide each by its error, square and sum them, and pass errordef=1; "
                "or use jaxcov.least_squares."
            )
        if self.kind == "tree":
            is_series = is_pandas(output, "Series")
            example = output if is_series else map_leaves(self._zeros_like, output)
            return Output(shape, example=example)
        if self.kind != "value" and self.per_fit is None and np.ma.is_masked(values):
            mask = self._mask_of_first_point(values)
            if mask.all():
                raise ValueError(
                    f"every entry that {self.label} returns is masked; check the masks of the "
                    "data, and that the point lies inside the function's domain"
                )
            self._masks[b""] = mask
        return Output(shape, is_complex, None if self.leading else row_labels(output))

    def _without_masked(self, values: Any, args: tuple[Any, ...]) -> Any:
        """The entries that the first call left unmasked. Any of them that is masked now is NaN."""
        data, is_masked_array = values, isinstance(values, np.ma.MaskedArray)
        if is_masked_array:
            data = np.where(np.ma.getmaskarray(values), np.nan, values.data)
        if self.kind == "value":
            return data
        if self.per_fit is None:
            absent = self._masks.get(b"")
        elif is_masked_array:
            absent = self._masks.setdefault(self._fit_key(args), self._mask_of_first_point(values))
        else:
            absent = None
        if absent is None:
            return data
        has_shape = data.shape[self.leading :] == absent.shape
        if is_masked_array and (not has_shape or np.isfinite(data[..., absent]).any()):
            raise ChangingMaskError(
                f"{self.label} masks different entries at different parameters, so its values are "
                "not of the same observations. Mask the data alone, and start at a point where "
                "every other entry can be computed."
            )
        if not has_shape:
            return data  # one number in place of all, as a penalty outside the domain
        return data[..., ~absent] if self.per_fit is None else np.where(absent, 0, data)

    def _mask_of_first_point(self, values: Any) -> Array:
        return np.array(np.ma.getmaskarray(values)[(0,) * self.leading])

    def _fit_key(self, args: tuple[Any, ...]) -> bytes:
        """A hash of one fit's own data, which stays the same in any part of the batch."""
        assert self.per_fit is not None
        digest = hashlib.blake2b(digest_size=16)
        for leaf, differs in zip(leaves_of(args), self.per_fit):
            if differs:
                digest.update(np.asarray(leaf).tobytes() + np.ma.getmaskarray(leaf).tobytes())
        return digest.digest()

    def _flat(self, values: Any) -> Any:
        points = values.shape[: self.leading]
        return values.reshape(*points, math.prod(values.shape[self.leading :]))

    def _zeros_like(self, leaf: Any) -> Any:
        shape = self._to_array(leaf).shape
        return np.zeros(shape) if shape else 0.0

    def _wrong_type(self, output: Any, values: Any) -> TypeError:
        given = type(output).__name__
        if output is None:
            remedy = "Check that it ends with a return statement."
        elif isinstance(output, tuple | dict):
            remedy = "Return only that part of it, or join several with concatenate."
        elif isinstance(output, list) and values.dtype.kind == "O":
            remedy = "Give only numbers, and join arrays of different lengths with concatenate."
        elif values.dtype.kind == "c":
            given = f"complex numbers ({given})"
            remedy = "Take the real part or the modulus, or start inside the function's domain."
        else:
            given += f" of {values.dtype}" if values.ndim else ""
            remedy = "Convert it to a float or a NumPy array of floats, and mask what is missing."
        return TypeError(f"{self.label} must return {_WANTED[self.kind]}, not {given}. {remedy}")


# The user's function in the form in which it is called: by keyword, or out of its `jit`.


@dataclass(frozen=True)
class _Jitted:
    """A function that comes straight from `jax.jit`, and is traced as it is written now.

    JAX's cached trace of it would hide a change to the data that it closes over. It can also be
    sent to any pool of processes.
    """

    __wrapped__: Any

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        import jax

        if not is_tracing():
            return self.__wrapped__(*args, **keywords)

        def to_jax(leaf: Any) -> Any:
            """No array can be a static argument, so `jit` would convert every one."""
            return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray | np.floating) else leaf

        # Like `jit`, this sorts the keys of each dict.
        args, keywords = jax.tree.map(to_jax, (args, keywords))
        return self.__wrapped__.__wrapped__(*args, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle finds a function by its name, which under `@jax.jit` is another object's."""
        import cloudpickle

        return cloudpickle.loads, (cloudpickle.dumps(self.__wrapped__),)  # workers trace nothing


def is_tracing() -> bool:
    """Whether this code runs within a transform of JAX, such as `jit`."""
    import jax
    from jax.extend.core import get_opaque_trace_state

    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != get_opaque_trace_state())


def wrap_if_jitted(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` itself, but with a stand-in if it is jitted, or is a `partial` of what is."""
    if type(fun) is functools.partial and _is_jitted(fun.func):
        return functools.partial(_Jitted(fun.func), *fun.args, **fun.keywords)
    return _Jitted(fun) if _is_jitted(fun) else fun


def find_jitted(fun: Callable[..., Any]) -> Any:
    """The jitted function that does all the work of `fun`, or None if there is none."""
    if isinstance(fun, _Jitted):
        return fun.__wrapped__
    if isinstance(fun, ByKeyword):
        return find_jitted(fun.fun)
    if type(fun) is functools.partial:
        return find_jitted(fun.func)
    return None


def _is_jitted(fun: Callable[..., Any]) -> bool:
    import jax

    is_plain = hasattr(fun, "__wrapped__") and not hasattr(fun, "__self__")
    return is_plain and isinstance(fun, jax.stages.Wrapped)


@dataclass(frozen=True)
class ByKeyword:
    """Gives each named parameter to the argument of its name. `args` fill the other places."""

    fun: Callable[..., Any]
    places: tuple[str, ...]  # the names of the arguments that `args` fill

    def __call__(self, params: Any, *args: Any) -> Any:
        return self.fun(**params, **dict(zip(self.places, args)))


def by_keyword(fun: Callable[..., Any], keys: Iterable[Any], count: int) -> ByKeyword | None:
    """`fun` called by keyword with `count` further arguments, if its signature allows that."""
    keys = list(keys)
    try:
        signature = inspect.signature(fun)
        places = [name for name in signature.parameters if name not in keys][:count]
        signature.bind(**dict.fromkeys(keys + places))
    except (TypeError, ValueError):
        return None
    named = len(places) == count and any(key in signature.parameters for key in keys)
    return ByKeyword(fun, tuple(places)) if named else None
