"""Results in one .npz file, with no pickle.

The entry `manifest` is UTF-8 JSON: {"format": "jaxcov", "version": 3, "result": node}. A node is a
JSON scalar, or an object whose `kind` is one of these:

- "array", which names another entry; "objects", an array of labels given as its items;
- "tuple", "list", "dict", "OrderedDict", "namedtuple" or "layout";
- "csr_array" or "csc_array", whose items are data, indices, indptr and shape;
- "per_fit", the diagnostics of a batch, whose items are the distinct tuples and each fit's
  position among them;
- one of the classes below, with its `fields` by name. A field that a file lacks has its default.

Files of versions 1 and 2 keep some fields beside `fields`, in `later`.
"""

import collections
import dataclasses
import json
import os
import shutil
import tokenize
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov._covariance.result.base import Diagnostic, Result, Verdicts
from jaxcov._covariance.result.batch import Batched, CovarianceBatch, DerivedBatch, FitLabels
from jaxcov._covariance.result.covariance import (
    Covariance,
    Criterion,
    Hessian,
    Sampling,
    SparseCovariance,
    SparseCovarianceFactor,
)
from jaxcov._covariance.result.estimates import Derived, Estimates
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord
from jaxcov._inference.results import (
    Comparison,
    Contour,
    Curve,
    Profile,
    ProfileBatch,
    Row,
    Test,
    TestBatch,
)
from jaxcov._linalg.sparse import SparseFactor
from jaxcov._posterior.result import Batch, Posterior
from jaxcov._presentation.tables import summary
from jaxcov._problem.trees import Layout, is_static, rebuilder

_VERSION = 3
# The names in a file are part of its format, whatever the classes are called.
_CLASSES: dict[str, Any] = {
    "CovarianceBatch": CovarianceBatch,  # before the classes that they extend
    "DerivedBatch": DerivedBatch,
    "ProfileBatch": ProfileBatch,
    "TestBatch": TestBatch,
    "SparseCovariance": SparseCovariance,
    "Comparison": Comparison,
    "Contour": Contour,
    "Covariance": Covariance,
    "Derived": Derived,
    "Hessian": Hessian,
    "Posterior": Posterior,
    "Profile": Profile,
    "Test": Test,
    "Batch": Batch,
    "Criterion": Criterion,
    "Curve": Curve,
    "Diagnostic": Diagnostic,
    "FitLabels": FitLabels,
    "Row": Row,
    "Sampling": Sampling,
    "SparseFactor": SparseFactor,
    "SparseSpread": SparseCovarianceFactor,
    "Spread": CovarianceFactor,
    "StepRecord": StepRecord,
}
_STORED_FIELDS = {"null_error": "leak", "fill_value": "limit", "_factored": "_spread"}
_FIELDS = {stored: name for name, stored in _STORED_FIELDS.items()}
# The ways in which the archive, NumPy's headers, JSON and a result's own fields refuse bad bytes.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, SyntaxError, tokenize.TokenError),
)
_SEQUENCES = {"tuple": tuple, "list": list}
_SPARSE = ("csr_array", "csc_array")
_MAPPINGS = {"dict": dict, "OrderedDict": collections.OrderedDict}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that an earlier file survives any failure."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
    arrays: dict[str, Any] = {}
    node = _encode(result, "", arrays)
    manifest = {"format": "jaxcov", "version": _VERSION, "result": node}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    # For readers with NumPy alone. Loading recomputes them from the factored form.
    if isinstance(result, Estimates):
        arrays["stderr"] = result.stderr
        if not isinstance(result, SparseCovariance):
            arrays["cov"] = result.cov
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():  # before any data is written, in case the file is private
                shutil.copymode(target, temporary)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote, with this or any earlier version of jaxcov.

    Args:
        path: The file.

    Returns:
        The result, of the class that was saved.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is damaged, is not a jaxcov result, or has a newer format.

    Notes:
        The file is a NumPy archive that holds no pickle, so loading it runs no code from it.

    Examples:
        >>> import jaxcov, pathlib, tempfile
        >>> result = jaxcov.covariance(lambda x: float(x) ** 2 / 8, 0.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(path := pathlib.Path(folder, "result.npz"))
        ...     jaxcov.load(path).stderr.round(6)
        array([2.])
    """
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            manifest = json.loads(arrays["manifest"].tobytes())
            version = manifest["version"]
            if manifest["format"] == "jaxcov" and version <= _VERSION:
                result = _decode(manifest["result"], arrays)
                summary(result).text()  # fails unless it is a result whose arrays belong together
                return result
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a saved jaxcov result") from error
    raise ValueError(
        f"{path} has format version {version}, from a newer jaxcov than this one, which reads "
        f"up to version {_VERSION}; upgrade jaxcov to open it"
    )


def _encode(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    def items(values: Any) -> list[Any]:
        return [_encode(item, f"{key}.{i}", arrays) for i, item in enumerate(values)]

    kind = type(value).__name__
    if isinstance(value, np.generic):
        return _encode(value.item(), key, arrays)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Verdicts):
        return {"kind": "per_fit", "items": items(value)}
    if isinstance(value, np.ndarray) and value.dtype == object:
        labels = [item if isinstance(item, int | float | None) else str(item) for item in value]
        return {"kind": "objects", "items": labels}
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"kind": "array", "entry": key}
    if kind in _SPARSE:
        parts = value.data, value.indices, value.indptr, value.shape
        return {"kind": kind, "items": items(parts)}
    if isinstance(value, Layout):
        return _encode_layout(value, key, arrays)
    if stored := next((name for name, cls in _CLASSES.items() if isinstance(value, cls)), None):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        values = {_STORED_FIELDS.get(name, name): getattr(value, name) for name in names}
        if isinstance(value, Batched):
            values["diagnostics"] = value._verdicts
        fields = {
            name: _encode(item, f"{key}.{name}".lstrip("."), arrays)
            for name, item in values.items()
        }
        return {"kind": stored, "fields": fields}
    if _SEQUENCES.get(kind) is type(value):
        return {"kind": kind, "items": items(value)}
    if _MAPPINGS.get(kind) is type(value):
        return {"kind": kind, "items": items(value.items())}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"kind": "namedtuple", "name": kind, "names": value._fields, "items": items(value)}
    raise TypeError(f"cannot save a {kind}")


def _encode_layout(layout: Layout, key: str, arrays: dict[str, Any]) -> Any:
    """The tree is kept with zeros for leaves. A user's own class becomes a flat vector."""
    skeleton = 0 if layout.tree is None else layout.tree(0 for _ in layout.shapes)
    try:
        parts = _encode((layout.shapes, skeleton, layout.index), key, arrays)
    except TypeError:
        index = layout.index and tuple(map(str, layout.index))
        parts = _encode((((layout.size,),), 0, index), key, arrays)
    return {"kind": "layout", "parts": parts}


def _decode(node: Any, arrays: dict[str, Any]) -> Any:
    if not isinstance(node, dict):
        return node
    kind = node["kind"]
    if kind == "array":
        array = arrays[node["entry"]]
        array.flags.writeable = False
        return array
    if kind == "layout":
        shapes, skeleton, index = _decode(node["parts"], arrays)
        return Layout(shapes, None if skeleton == 0 else rebuilder(skeleton, is_static), index)
    if kind in _CLASSES:
        stored = node["fields"] | node.get("later", {})
        fields = {_FIELDS.get(name, name): field for name, field in stored.items()}
        return _CLASSES[kind](**{name: _decode(field, arrays) for name, field in fields.items()})
    items = [_decode(item, arrays) for item in node["items"]]
    if kind in _SPARSE:
        from scipy import sparse

        matrix = getattr(sparse, kind)(tuple(array.copy() for array in items[:3]), shape=items[3])
        matrix.check_format()  # compiled code will follow its indices
        return matrix
    if kind == "per_fit":
        return Verdicts(*items).per_fit()
    if kind == "objects":
        return np.fromiter(items, object, len(items))
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["names"], rename=True)(*items)
    return (_SEQUENCES | _MAPPINGS)[kind](items)
