"""Ties a checkpoint to its problem, so that one from another problem is refused."""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxcov._arrays import Array, irregular
from jaxcov._evaluators.checkpoints.journal import Journal, digest
from jaxcov._problem.problem import Problem

_SIGNATURE_STEPS = (0.0, 0.0, 1e-5, 1e-2, 0.3)  # the repeated origin shows any randomness
_ROUNDING = 1e-13  # relative; another machine or backend may sum in another order
_SCATTER_MARGIN = 100  # one difference of two random values can be far below their spread


def open_journal(problem: Problem, path: Path, evaluate: Callable[[Array], Array]) -> Journal:
    """Start or resume the journal at `path`.

    Code can be edited, wrapped or closed over anything, so a function is known by its values
    at a few points. The point, the bounds and the arrays in `args` are known by a hash.
    """
    if not path.parent.is_dir():
        raise ValueError(f"checkpoint {path} is in a folder that does not exist")
    # Under jax.distributed all processes read the one file, and the first writes it.
    journal = Journal(path, writable=jax.process_index() == 0)
    constraints = problem.constraints
    rows = [constraints.matrix, constraints.low, constraints.high] * bool(len(constraints.matrix))
    key = digest(
        [problem.params, problem.free, problem.lower, problem.upper, *rows, *_data(problem)]
    )
    stored = journal.lookup(key)
    remedy = "delete it or give another path"
    if stored is None and not journal.empty:
        raise ValueError(f"checkpoint {path} is for another point, bounds or data; {remedy}")
    signature = _signature(problem, evaluate)
    if stored is None:
        journal.record(key, np.arange(len(signature)), signature)
    elif stored.size != signature.size or not _alike(stored.reshape(signature.shape), signature):
        raise ValueError(f"checkpoint {path} is for another function or other data; {remedy}")
    return journal


def _data(problem: Problem) -> list[Array]:
    pandas = sys.modules.get("pandas")
    arrays = []
    for leaf in jax.tree.leaves(problem.args):
        if pandas is not None and isinstance(leaf, pandas.DataFrame | pandas.Series):
            arrays.append(pandas.util.hash_pandas_object(leaf).to_numpy())
        elif isinstance(leaf, np.ndarray | np.number | jax.Array | float) and not _is_key(leaf):
            arrays.append(np.asarray(leaf))
    return [array for array in arrays if array.dtype != object]


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _signature(problem: Problem, evaluate: Callable[[Array], Array]) -> Array:
    origin = problem.origin[0]
    steps = np.array(_SIGNATURE_STEPS)[:, None] * irregular((len(_SIGNATURE_STEPS), len(origin)), 0)
    points = origin + steps * np.where(origin == 0, 1.0, np.abs(origin)) / 2
    return evaluate(np.clip(points, problem.lower, problem.upper)) / problem.scale


def _alike(stored: Array, fresh: Array) -> bool:
    scatter = max(np.max(np.abs(values[0] - values[1])) for values in (stored, fresh))
    return np.allclose(
        stored, fresh, rtol=_ROUNDING, atol=_SCATTER_MARGIN * np.nan_to_num(scatter), equal_nan=True
    )
