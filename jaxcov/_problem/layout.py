"""Between parameters as the user holds them and one flat vector."""

import contextlib
import enum
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.trees import is_number_list, is_pandas, rebuilder, to_numpy

INSIDE_TRANSFORM = (
    "jaxcov cannot run inside jax.jit, vmap or grad, since it chooses its steps from concrete "
    "values. Call it outside. For use inside, make a function outside with jaxcov.covariance_fn; "
    "for many fits of one model, use jaxcov.covariance_batch."
)


@dataclass(frozen=True)
class Layout:
    """The structure of the user's parameters.

    `tree` puts leaves of these `shapes` together, and a lone array has none. `index` holds the
    labels of a pandas Series.
    """

    shapes: tuple[tuple[int, ...], ...]
    tree: Callable[[Iterator[Any]], Any] | None = None
    index: tuple[Any, ...] | None = None

    @classmethod
    def vector(cls, size: int) -> "Layout":
        return cls(((size,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> Any:
        """Rebuild the structure from the last axis of `flat`; other axes lead in every leaf."""
        if self.index is not None:
            return _to_pandas(flat, self.index)
        if self.tree is None and len(self.shapes[0]) == 1:
            return flat
        leaves, start = [], 0
        for shape in self.shapes:
            size = math.prod(shape)
            piece = flat if len(self.shapes) == 1 else flat[..., start : start + size]
            leaf = piece.reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if leaf.ndim else leaf[()])
            start += size
        return leaves[0] if self.tree is None else self.tree(iter(leaves))


def flatten(
    params: Any, argument: str = "params", batched: bool = False, stem: str = "x"
) -> tuple[Array, Layout, tuple[str, ...]]:
    """Flatten a pytree or Series to values (n_fits, n_params), with their layout and default names.

    If `batched`, every leaf has a leading axis of fits, and otherwise there is one fit. `stem`
    begins the name of an element that has no key.
    """
    if is_pandas(params, "DataFrame" if batched else "Series"):
        index = tuple(params.columns if batched else params.index)
        values = np.atleast_2d(_to_floats(params, argument))
        return values, Layout(((len(index),),), index=index), tuple(map(str, index))

    import jax

    found = jax.tree.flatten_with_path(params, is_leaf=is_number_list)[0]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        raise TypeError(INSIDE_TRANSFORM)
    entries = [(path, leaf) for path, leaf in found if not is_static(leaf)]
    for path, leaf in found:
        # Text among a row of numbers is a mistake, where under a name it is a setting.
        stray = isinstance(leaf, str) and (not path or hasattr(path[-1], "idx"))
        if stray or not entries:
            raise _not_real_error(leaf, argument + jax.tree_util.keystr(path))
    leaves = [_to_floats(leaf, argument + jax.tree_util.keystr(path)) for path, leaf in entries]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{argument} is empty: there is no parameter to vary")
    if not batched:
        leaves = [leaf[None] for leaf in leaves]
    elif not leaves[0].ndim or len({leaf.shape[:1] for leaf in leaves}) > 1:
        raise ValueError(f"every array in {argument} needs the same leading axis, one row per fit")
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    names = tuple(
        name for (path, _), shape in zip(entries, shapes) for name in _leaf_names(path, shape, stem)
    )
    values = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    return values, Layout(shapes, rebuilder(params, is_static) if entries[0][0] else None), names


def is_static(leaf: object) -> bool:
    """Whether a leaf of the parameters is a setting, such as a function, to be passed through."""
    if isinstance(leaf, bool | str | enum.Enum):
        return True
    if hasattr(leaf, "dtype"):
        return is_key(leaf)
    return not (hasattr(leaf, "__len__") or hasattr(leaf, "__float__") or type(leaf) is complex)


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is an array of JAX's typed random keys."""
    jax = sys.modules.get("jax")
    return bool(
        jax
        and isinstance(leaf, jax.Array)
        and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    )


def _to_pandas(flat: Any, index: tuple[Any, ...]) -> Any:
    """A Series of one point, or a DataFrame with a row for each."""
    import pandas

    if flat.ndim > 1:
        return pandas.DataFrame(flat, columns=list(index))
    if isinstance(flat, np.ndarray):
        return pandas.Series(flat, index=list(index))
    cells = np.fromiter((flat[i] for i in range(len(index))), object)  # JAX values, one to a cell
    return pandas.Series(cells, index=list(index), dtype=object)


def _to_floats(leaf: Any, argument: str) -> Array:
    if isinstance(leaf, Mapping):  # of a class that JAX does not take apart
        raise TypeError(
            f"{argument} is a {type(leaf).__name__}, but must be a plain dict of numbers. For "
            "lmfit's Parameters pass their valuesdict(), with any limits as bounds= and those "
            "that do not vary as fixed=."
        )
    array = to_numpy(leaf)
    if np.ma.is_masked(array):
        raise ValueError(f"{argument} has masked values; fill them, and hold them with fixed=")
    if array.dtype.kind not in "cSUMm":
        with contextlib.suppress(TypeError, ValueError):
            return np.array(array, dtype=np.float64)
    raise _not_real_error(leaf, argument)


def _not_real_error(leaf: object, argument: str) -> TypeError:
    kind = np.asarray(leaf).dtype if isinstance(leaf, list | np.ndarray) else type(leaf).__name__
    return TypeError(f"{argument} must hold real numbers, not {kind}")


def _leaf_names(path: tuple[Any, ...], shape: tuple[int, ...], default: str) -> list[str]:
    """Name each element of a leaf after its path in the tree, as in `layer.weight[0,1]`."""
    stem = ""
    for key in path:
        if hasattr(key, "idx"):
            stem = f"{stem or default}[{key.idx}]"
        else:
            label = key.key if hasattr(key, "key") else key.name
            stem = f"{stem}.{label}" if stem else str(label)
    stem = stem or default
    if not shape:
        return [stem]
    indices = [list(map(str, range(length))) for length in shape]
    return [f"{stem}[{position}]" for position in map(",".join, itertools.product(*indices))]
