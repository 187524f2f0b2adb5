"""An append-only journal of function values, from which an interrupted run resumes.

Methods are deterministic, so a resumed run asks for the same batches again and finds them here.
The file is a line `jaxcov checkpoint <version>` followed by records. A record is its length
and CRC-32, a 16-byte key, a count, that many int64 positions, and their float64 values.

A checkpoint from another problem is refused. Code can be edited, wrapped or closed over anything,
so no hash is proof. A problem is known by its point, domain and arguments, by its trace if it has
one, by its values at a few points of every fit, and by fresh values at a sample of the points that
are reused.

Options need no test. The function's own values are the same whatever is made of them, and whoever
records anything else puts the options that it depends on into its key.
"""

import contextlib
import dataclasses
import enum
import hashlib
import math
import numbers
import os
import struct
import sys
import time
import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from datetime import date, timedelta
from pathlib import Path
from types import NoneType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines import Engine, Points
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.runner import gather_sharded
from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_instance, is_key, is_pandas

_MAGIC = b"jaxcov checkpoint "
_VERSION = 1
_FRAME = struct.Struct("<QI")
_HEAD = struct.Struct("<16sQ")
_SYNC_SECONDS = 5.0  # the most that a power cut loses; syncing each record would be slow
_MAX_FIRST_LINE = 64  # bytes; a foreign file may have no line break at all

_SIGNATURE_STEPS = (0.0, 0.0, 1e-5, 1e-2, 0.3)  # the repeated origin shows any randomness
_FIT_STEPS = (1e-3, -0.1)  # of a parameter, and of that or one; a bound can block only one of them
# Relative, in double and in single precision. Another machine or kernel may sum in another order.
_ROUNDING = 1e-13, 1e-5
_DISTANT_ROUNDING = 1e-9, 1e-4  # the same far from the origin, where terms may cancel
_SCATTER_MARGIN = 100  # one difference of two random values can be far below their spread
_SAMPLE_RATE = 0.4  # times the square root of the values reused: a small and falling share
_LARGE_BATCH = 64  # points; such a batch is always sampled, at a cost of at most 5%
_MIN_SAMPLE = 3  # of a large batch: an edge, the highest value, and one at random
_EDGE_CANDIDATES = 32  # stored NaNs among which to seek one that the function itself gave

_TRACE_VERSION = 2  # to be raised whenever the same function comes to give another jaxpr
_FITS = b"values, each fit"  # the key, of 16 bytes, of the values that identify a batch's fits
# A file without this key holds the values of the repairs alone. Its run goes on without the plain
# pass, which would ask for other batches of points.
_PLAIN_PASS = b"plain pass first"
_OTHER_DATA, _OTHER_FUNCTION = "another point, bounds or data", "another function or other data"

Evaluate = Callable[[Array, Array], Array]  # from points and their fits to scaled values

_PLAIN_TYPES = str, bytes, numbers.Number, range, slice, date, timedelta, NoneType
_MAX_DEPTH = 32  # levels of nesting; beyond that a container holds itself


class CheckpointError(ValueError):
    """The file is not a checkpoint of this problem."""


def digest(arrays: Iterable[Array]) -> bytes:
    state = hashlib.sha256()
    for array in arrays:
        state.update(f"{array.shape}{array.dtype}".encode())
        state.update(array.tobytes())
    return state.digest()[:16]


class Journal:
    """The records of one file by their keys. Each is replayed once, in the order written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._records: dict[bytes, deque[tuple[Array, Array]]] = defaultdict(deque)
        self._intact = self._read() if path.exists() else 0
        # Under jax.distributed all processes read the one file, and the first writes it.
        self._writable = jax.process_index() == 0
        self._file: int | None = None
        self._synced = time.monotonic()

    def holds_only(self, keys: Container[bytes]) -> bool:
        return all(key in keys for key, records in self._records.items() if records)

    def replay(self, key: bytes, values: Array) -> Array:
        """Fill in the values recorded under `key`, and return the positions still missing."""
        missing = np.ones(len(values), dtype=bool)
        records = self._records[key]
        # A position that comes again belongs to a later batch with the same points.
        while records and missing[records[0][0]].all():
            where, found = records.popleft()
            values[where] = found.reshape(len(where), *values.shape[1:])
            missing[where] = False
        return np.flatnonzero(missing)

    def lookup(self, key: bytes) -> Array | None:
        """The values of the first record under `key`."""
        return self._records[key][0][1] if self._records.get(key) else None

    def record(self, key: bytes, where: Array, values: Array) -> None:
        if not self._writable:
            return
        body = _HEAD.pack(key, len(where))
        body += where.astype("<i8").tobytes() + values.astype("<f8").tobytes()
        self._append(_FRAME.pack(len(body), zlib.crc32(body)) + body)

    def close(self) -> None:
        if self._file is not None:
            os.fsync(self._file)
            os.close(self._file)
            self._file = None

    def _append(self, data: bytes) -> None:
        if self._file is None:  # opened late, so that a refused file is never touched
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
            self._file = os.open(self.path, flags, 0o666)
            os.ftruncate(self._file, self._intact)  # drop a record torn by a kill
            if not self._intact:
                data = b"%s%d\n" % (_MAGIC, _VERSION) + data
        while data:
            data = data[os.write(self._file, data) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file)
            self._synced = time.monotonic()

    def _read(self) -> int:
        """Load the records, and return the length of the undamaged part of the file."""
        content = self.path.read_bytes()
        if (b"%s%d" % (_MAGIC, _VERSION)).startswith(content):
            return 0  # killed while writing the first line
        line = content[:_MAX_FIRST_LINE].partition(b"\n")[0]
        if not line.startswith(_MAGIC) or not line[len(_MAGIC) :].isdigit():
            raise CheckpointError(
                f"checkpoint {self.path} is not a jaxcov checkpoint; use another path"
            )
        if int(line[len(_MAGIC) :]) > _VERSION:
            raise CheckpointError(
                f"checkpoint {self.path} is from a newer jaxcov; upgrade to resume it"
            )
        start = len(line) + 1
        while start + _FRAME.size <= len(content):
            length, checksum = _FRAME.unpack_from(content, start)
            body = content[start + _FRAME.size : start + _FRAME.size + length]
            if length < _HEAD.size or len(body) < length or zlib.crc32(body) != checksum:
                break
            key, count = _HEAD.unpack_from(body)
            where = np.frombuffer(body, "<i8", count, _HEAD.size)
            values = np.frombuffer(body, "<f8", -1, _HEAD.size + 8 * count)
            self._records[key].append((where, values))
            start += _FRAME.size + length
        return start


class Checkpoint(Journal):
    """A journal that is known to be for `problem`, and goes on testing that as it is read."""

    def __init__(self, problem: Problem, engine: Engine, evaluate: Evaluate) -> None:
        path, program = problem.resources.checkpoint, engine.program
        assert path is not None
        if not path.parent.is_dir():
            raise ValueError(f"checkpoint {path} is in a folder that does not exist")
        super().__init__(path)
        self._reused = self._sampled = 0
        self._edge_sampled = False
        self._is_single = engine.single_precision or bool(program and program.has_narrow_arithmetic)
        key, marks = _problem_key(problem), _identifying_hashes(problem, program)
        stored = self.lookup(key)
        if stored is None and not self.holds_only({}):
            raise _refusal(path, _OTHER_DATA)
        for name, (what, mark) in marks.items():
            if (found := self.lookup(name)) is not None and not np.array_equal(found, mark):
                raise _refusal(path, what)
        signature = _evaluate_signature(problem, evaluate)
        self._compare_signatures(signature if stored is None else stored, signature)
        identity = {key: signature} | {name: mark for name, (_, mark) in marks.items()}
        if problem.per_fit is not None:
            identity[_FITS] = _evaluate_fits(problem, evaluate)
            if (found := self.lookup(_FITS)) is not None:
                self._compare_values(found, identity[_FITS], _DISTANT_ROUNDING)
        identity[_PLAIN_PASS] = np.ones(1)
        is_new = self.holds_only(identity)  # older values must not be vouched for afterwards
        self._samples_every_fit = _FITS in identity and not is_new and self.lookup(_FITS) is None
        self.has_plain_pass = is_new or self.lookup(_PLAIN_PASS) is not None
        for name, values in identity.items():
            if is_new and self.lookup(name) is None:
                self.record(name, np.arange(len(values)), values)

    def remember(self, name: bytes, x: Array, compute: Callable[[Array], Array]) -> Array:
        """`compute(x)`, an array like `x`, from the file if an earlier run has left it there."""
        key, found = digest([np.frombuffer(name, np.uint8), x]), np.empty((1, len(x)))
        if self.replay(key, found).size:
            found[0] = compute(x)
            self.record(key, np.arange(1), found)
        return np.asarray(found[0])

    def resume(
        self, section: bytes, points: Points, engine: Engine, domain: Domain
    ) -> Iterator[tuple[Array, Array]]:
        """Positions among the points, with their values: those of the file, and then new ones.

        Some of the former are evaluated afresh, as a test. The problem's own function has the
        empty `section`.
        """
        key = digest(np.asarray(field, dtype="<f8") for field in points)
        key = _short(section + key) if section else key
        stored = np.empty((points.size, *engine.shape))
        missing = self.replay(key, stored)
        if (reused := np.delete(np.arange(points.size), missing)).size:
            chosen = self._sample(points, stored, reused, domain)
            for part, fresh in engine.run(points.take(chosen)):
                self._compare_values(stored[chosen[part]], fresh, _DISTANT_ROUNDING)
            yield reused, stored[reused]
        for part, values in engine.run(points.take(missing)):
            self.record(key, missing[part], values)
            yield missing[part], values

    def _compare_signatures(self, earlier: Array, signature: Array) -> None:
        """Their first two values are at one point, and so give the noise that is allowed for."""
        if earlier.size != signature.size:
            raise _refusal(self.path, _OTHER_FUNCTION)
        earlier = earlier.reshape(signature.shape)
        scatter = max(np.max(np.abs(values[0] - values[1])) for values in (earlier, signature))
        self._size = np.max(np.abs(np.nan_to_num(signature[0])), initial=1)
        self._noise = _SCATTER_MARGIN * np.nan_to_num(scatter) / self._size
        self._compare_values(earlier, signature, _ROUNDING)

    def _compare_values(self, stored: Array, fresh: Array, rounding: tuple[float, float]) -> None:
        # Values are as rough as they are large, but a change of one unit is what matters.
        size = np.maximum(np.abs(stored), self._size)
        close = np.abs(fresh - stored) <= size * (rounding[self._is_single] + self._noise)
        if not np.where(np.isfinite(stored), close, ~np.isfinite(fresh)).all():
            raise _refusal(self.path, _OTHER_FUNCTION)

    def _sample(self, points: Points, values: Array, reused: Array, domain: Domain) -> Array:
        """Functions that agree near the origin differ most at their edges and in their tails."""
        self._reused += len(reused)
        count = int(_SAMPLE_RATE * math.sqrt(self._reused)) - self._sampled
        count = max(count, _MIN_SAMPLE if len(reused) >= _LARGE_BATCH else 0)
        generator = np.random.default_rng(self._reused)
        order = generator.permutation(reused)
        height = values[order].reshape(len(order), -1).sum(axis=1)
        failed = order[~np.isfinite(height)][:_EDGE_CANDIDATES]
        is_inside = domain.of_fits(points.fit[failed]).contains(points.take(failed).coordinates())
        edge = failed[is_inside][:1]
        if edge.size and not self._edge_sampled:
            count, self._edge_sampled = max(count, 1), True
        highest = order[np.argmax(np.where(np.isfinite(height), height, -np.inf))]
        chosen = list(dict.fromkeys([*edge, highest, *order[:count]]))[:count]
        self._sampled += len(chosen)
        if self._samples_every_fit:  # the file is too old to have values that identify each fit
            falling = order[np.argsort(-np.nan_to_num(height))]
            chosen += [*falling[np.unique(points.fit[falling], return_index=True)[1]]]
        return np.array(chosen, dtype=np.intp)


def section_of(problem: Problem, shape: tuple[int, ...]) -> bytes:
    """What sets the values of a derived problem apart: its coordinates and the shape of a value.

    The squares of residuals have the shape of the residuals, and differ in what wraps the reader.
    """
    inner = getattr(problem.fun, "fun", problem.call.reader)
    wrapper = type(inner).__name__ if shape and inner is not problem.call.reader else ""
    return _short(_problem_key(problem) + f"{shape}{wrapper}".encode())


def section_of_gradient(problem: Problem, engine: Engine, evaluate: Evaluate) -> bytes:
    """The user's `grad` is known by its trace and its values, as the function is.

    It is an option, so another one has a section of its own, and is not refused.
    """
    marks = [mark for _, mark in _identifying_hashes(problem, engine.program).values()]
    return _problem_key(problem) + digest([_evaluate_signature(problem, evaluate), *marks])


def _refusal(path: Path, what: str) -> CheckpointError:
    return CheckpointError(f"checkpoint {path} is for {what}; delete it or give another path")


def _identifying_hashes(
    problem: Problem, program: Program | None
) -> dict[bytes, tuple[str, Array]]:
    """Hashes by their keys, each with what a mismatch means. The earliest files have none."""
    hashes = {"arguments": (_OTHER_DATA, _hash_arguments(problem.args))}
    if program is not None:  # a trace can be compared only with one made in the same way
        name = f"trace {_TRACE_VERSION} {jax.__version__} {program.x64}"
        hashes[name] = _OTHER_FUNCTION, program.portable_digest
    return {
        _short(name.encode()): (what, np.frombuffer(_short(hashed), "<u4", 2) * 1.0)
        for name, (what, hashed) in hashes.items()
    }


def _short(content: bytes) -> bytes:
    return digest([np.frombuffer(content, np.uint8)])


def _problem_key(problem: Problem) -> bytes:
    """Part of the file format: a change here would refuse every existing file."""
    constraints = problem.constraints
    has_rows = len(constraints.matrix) > 0
    rows = [constraints.matrix, constraints.low, constraints.high] if has_rows else []
    space = [problem.params, problem.free, problem.lower, problem.upper]
    return digest([*space, *rows, *_numeric_arguments(problem)])


def _numeric_arguments(problem: Problem) -> list[Array]:
    arrays = []
    with contextlib.suppress(ValueError):  # keys that JAX cannot sort
        for leaf in jax.tree.leaves(problem.args):
            if is_instance(leaf, "pandas", "DataFrame", "Series"):
                with contextlib.suppress(TypeError):  # cells that pandas cannot hash
                    arrays.append(sys.modules["pandas"].util.hash_pandas_object(leaf).to_numpy())
            elif isinstance(leaf, np.ndarray | np.number | jax.Array | float) and not is_key(leaf):
                arrays.append(np.asarray(gather_sharded(leaf)))
    return [array for array in arrays if array.dtype != object]


def _evaluate_signature(problem: Problem, evaluate: Evaluate) -> Array:
    """The function's own values at five fixed points around the first fit's origin."""
    origin = problem.origin[0]
    steps = np.array(_SIGNATURE_STEPS)[:, None] * irregular((len(_SIGNATURE_STEPS), len(origin)))
    points = origin + steps * np.where(origin == 0, 1.0, np.abs(origin)) / 2
    return _evaluate_within_bounds(problem, evaluate, points, np.zeros(len(points), dtype=int))


def _evaluate_fits(problem: Problem, evaluate: Evaluate) -> Array:
    """Two numbers for every fit, which may have data of its own that no argument shows."""
    origin, (near, far) = problem.origin, _FIT_STEPS
    moves = np.vstack([near * np.abs(origin), far * np.maximum(np.abs(origin), 1)])
    fits = np.tile(np.arange(len(origin)), 2)
    points = origin[fits] + moves * irregular(origin.shape[1])
    values = _evaluate_within_bounds(problem, evaluate, points, fits)
    return np.asarray(np.nansum(np.abs(values).reshape(len(fits), -1), axis=1))


def _evaluate_within_bounds(problem: Problem, evaluate: Evaluate, x: Array, fits: Array) -> Array:
    domain = problem.domain.of_fits(fits)
    return evaluate(np.clip(x, domain.lower, domain.upper), fits) / problem.scale


def _hash_arguments(args: object) -> bytes:
    """A hash of the function's arguments that is the same in every process."""
    state = hashlib.sha256()
    for piece in _serialise(args, 0):
        state.update(b"%d:" % len(piece))
        state.update(piece)
    return state.digest()


def _serialise(node: Any, depth: int) -> Iterator[bytes]:
    if isinstance(node, enum.Enum):
        yield f"{type(node).__name__}.{node.name}".encode()
    elif isinstance(node, _PLAIN_TYPES):
        yield repr(node.item() if isinstance(node, np.generic) else node).encode()
    elif isinstance(node, jax.Array):
        words = jax.random.key_data(node) if is_key(node) else node
        yield from _serialise(np.asarray(gather_sharded(words)), depth)
    elif type(node) is np.ndarray and node.dtype.kind not in "OT":
        yield from (f"{node.dtype}{node.shape}".encode(), node.tobytes())
    elif depth < _MAX_DEPTH:
        parts = _children(node)
        yield f"{type(node).__name__}{len(parts)}".encode()
        for part in parts:
            yield from _serialise(part, depth + 1)


def _children(node: Any) -> list[Any]:
    """Nothing for an object of an unknown class: its state may change as the function runs."""
    if isinstance(node, tuple | list):
        return list(node)
    if isinstance(node, Mapping):
        return list(node.items())
    if isinstance(node, set | frozenset):
        return sorted(map(_hash_arguments, node))
    if isinstance(node, os.PathLike):
        return [os.fspath(node)]
    if isinstance(node, np.ma.MaskedArray):
        return [np.ma.getmaskarray(node), np.asarray(node.compressed())]
    if is_pandas(node, "DataFrame"):
        return [node.index, *node.items()]
    if is_pandas(node, "Series"):
        return [node.index, node.to_numpy()]
    if isinstance(node, type):
        return [node.__qualname__]
    if hasattr(node, "tocoo"):  # a sparse matrix
        entries = node.tocoo()
        return [entries.shape, entries.coords, entries.data]
    if type(node) is np.ndarray:
        return [node.shape, *node.ravel().tolist()]
    if hasattr(node, "__array__"):
        return [np.asarray(node)]
    if dataclasses.is_dataclass(node):
        return [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if isinstance(node, SimpleNamespace):
        return list(vars(node).items())
    return [leaf for leaf in jax.tree.leaves(node) if leaf is not node]
