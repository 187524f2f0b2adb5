"""Results in one .npz file, with no pickle.

The entry `manifest` is UTF-8 JSON: {"format": "jaxcov", "version": 1, "result": node}. A node is
a JSON scalar, or an object whose `kind` is "array" (naming another entry), "tuple", "list",
"dict", "OrderedDict", "namedtuple", "layout", or one of the classes below with its fields by name.
Version 2 adds "Contour", "Test", the sparse classes, and "csr_array" and "csc_array", whose items
are data, indices, indptr and shape. A field that a class has gained since version 1 is kept beside
`fields` in `later`, which a reader that does not know it passes over.
"""

import collections
import dataclasses
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov._covariance.result.base import Result
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance, Criterion, Sampling
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.result.estimates import Derived, Estimates
from jaxcov._covariance.result.hessian import Hessian
from jaxcov._covariance.result.sparse import SparseCovariance, SparseSpread
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._inference.profile.results import Contour, Curve, Profile
from jaxcov._inference.results import Comparison, Row, Test
from jaxcov._linalg.sparse import SparseFactor
from jaxcov._posterior.result import Batch, Posterior
from jaxcov._presentation.summaries import summary
from jaxcov._problem.layout import Layout, is_static
from jaxcov._problem.trees import Structure

_VERSIONS = {"Contour": 2, "SparseCovariance": 2, "Test": 2}  # other kinds are still version 1
# The names in a file are part of its format, whatever the classes are called.
_CLASSES: dict[str, Any] = {
    "CovarianceBatch": CovarianceBatch,  # before the class that it extends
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
    "Row": Row,
    "Sampling": Sampling,
    "SparseFactor": SparseFactor,
    "SparseSpread": SparseSpread,
    "Spread": Spread,
    "StepRecord": StepRecord,
}
_LATER = ("_criterion", "_sampling", "term_rows", "deviance_shift", "given_scale", "_normals")
_STORED_FIELDS = {"null_error": "leak"}
_FIELDS = {stored: name for name, stored in _STORED_FIELDS.items()}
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
    manifest = {"format": "jaxcov", "version": _version_of(node), "result": node}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    # For readers with NumPy alone. Loading recomputes them from the factored form.
    if isinstance(result, Estimates):
        arrays |= {"stderr": result.stderr} | (
            {} if isinstance(result, SparseCovariance) else {"cov": result.cov}
        )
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


def read(path: str | os.PathLike[str]) -> Result:
    """The record that `save` wrote to `path`."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            manifest = json.loads(arrays["manifest"].tobytes())
            version = manifest["version"]
            known = _version_of(manifest.get("result"))
            if manifest["format"] == "jaxcov" and version <= known:
                return _checked(_decode(manifest["result"], arrays))
        except Exception as error:  # zip, NumPy and JSON each have their own ways to fail
            raise ValueError(f"{path} is damaged, or is not a saved jaxcov result") from error
    raise ValueError(
        f"{path} has format version {version}, from a newer jaxcov than this one, which reads "
        f"such a result up to version {known}; upgrade jaxcov to open it"
    )


def _version_of(node: Any) -> int:
    return _VERSIONS.get(str(node.get("kind")), 1) if isinstance(node, dict) else 1


def _checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError("not a result")
    summary(result).text()  # fails if the arrays do not belong together
    return result


def _encode(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    def items(values: Any) -> list[Any]:
        # The fits of a batch share a few tuples of diagnostics, and each is encoded once.
        values, nodes = list(values), {}
        for i, item in enumerate(values):
            if id(item) not in nodes:
                nodes[id(item)] = _encode(item, f"{key}.{i}", arrays)
        return [nodes[id(item)] for item in values]

    kind = type(value).__name__
    if isinstance(value, np.generic):
        return _encode(value.item(), key, arrays)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"kind": "array", "entry": key}
    if kind in _SPARSE:
        return {
            "kind": kind,
            "items": items((value.data, value.indices, value.indptr, value.shape)),
        }
    if isinstance(value, Layout):
        return _encode_layout(value, key, arrays)
    if stored := next((name for name, cls in _CLASSES.items() if isinstance(value, cls)), None):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        values = {_STORED_FIELDS.get(name, name): getattr(value, name) for name in names}
        fields = {
            name: _encode(item, f"{key}.{name}".lstrip("."), arrays)
            for name, item in values.items()
        }
        later = {name: fields.pop(name) for name in _LATER if name in fields}
        return {"kind": stored, "fields": fields} | ({"later": later} if later else {})
    if _SEQUENCES.get(kind) is type(value):
        return {"kind": kind, "items": items(value)}
    if _MAPPINGS.get(kind) is type(value):
        return {"kind": kind, "items": items(value.items())}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {
            "kind": "namedtuple",
            "name": kind,
            "names": list(value._fields),
            "items": items(value),
        }
    raise TypeError(f"cannot save a {kind}")


def _encode_layout(layout: Layout, key: str, arrays: dict[str, Any]) -> Any:
    """The tree is kept with zeros for leaves. A user's own class becomes a flat vector."""
    skeleton = 0 if layout.tree is None else layout.tree.unflatten([0] * len(layout.shapes))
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
        return Layout(shapes, None if skeleton == 0 else Structure.of(skeleton, is_static), index)
    if kind in _CLASSES:
        fields = {_FIELDS.get(name, name): field for name, field in node["fields"].items()}
        fields |= {name: field for name, field in node.get("later", {}).items() if name in _LATER}
        return _CLASSES[kind](**{name: _decode(field, arrays) for name, field in fields.items()})
    items = [_decode(item, arrays) for item in node["items"]]
    if kind in _SPARSE:
        from scipy import sparse

        matrix = getattr(sparse, kind)(tuple(array.copy() for array in items[:3]), shape=items[3])
        matrix.check_format()  # compiled code will follow its indices
        return matrix
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["names"], rename=True)(*items)
    return (_SEQUENCES | _MAPPINGS)[kind](items)
