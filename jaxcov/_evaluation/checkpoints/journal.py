"""An append-only journal of function values, from which an interrupted run resumes.

Methods are deterministic, so a resumed run asks for the same batches again and finds them here.
The file is a line `jaxcov checkpoint <version>` followed by records. A record is its length
and CRC-32, a 16-byte key, a count, that many int64 positions, and their float64 values.
"""

import hashlib
import os
import struct
import time
import zlib
from collections import defaultdict, deque
from collections.abc import Container, Iterable
from pathlib import Path

import numpy as np

from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array

_MAGIC = b"jaxcov checkpoint "
_VERSION = 1
_FRAME = struct.Struct("<QI")
_HEAD = struct.Struct("<16sQ")
_SYNC_SECONDS = 5.0  # the most that a power cut loses; syncing each record would be slow
_MAX_FIRST_LINE = 64  # bytes; a foreign file may have no line break at all


class CheckpointError(ValueError):
    """The file is not a checkpoint of this problem."""


def digest(arrays: Iterable[Array]) -> bytes:
    state = hashlib.sha256()
    for array in arrays:
        state.update(f"{array.shape}{array.dtype}".encode())
        state.update(array.tobytes())
    return state.digest()[:16]


def batch_key(points: Points, section: bytes) -> bytes:
    """The key of a batch of points. The problem's own function has the empty `section`."""
    key = digest(np.asarray(field, dtype="<f8") for field in points)
    return digest([np.frombuffer(section + key, np.uint8)]) if section else key


class Journal:
    """The records of one file by their keys. Each is replayed once, in the order written."""

    def __init__(self, path: Path, writable: bool = True) -> None:
        self.path = path
        self._records: dict[bytes, deque[tuple[Array, Array]]] = defaultdict(deque)
        self._intact = self._read() if path.exists() else 0
        self._writable = writable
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
            self._records[key].append(
                (where, np.frombuffer(body, "<f8", -1, _HEAD.size + 8 * count))
            )
            start += _FRAME.size + length
        return start
