"""Other libraries' arrays as NumPy's, with their missing entries and their row labels.

No library is imported here. A value of its type can exist only if the user has imported it.
"""

import numbers
import sys
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Whether `value` is of one of the named classes of a module that may not be loaded."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def is_pandas(value: object, kind: str) -> bool:
    return is_instance(value, "pandas", kind)


def to_numpy(value: Any) -> Array:
    """The entries of anything array-like, in their own precision.

    The result is a masked array if the container can mark an entry as missing: NumPy's and
    Astropy's masked arrays, pandas' nullable types, and the nulls of polars and Arrow. NaN is a
    value, and is not masked. Whatever holds no numbers comes back with a dtype that is not numeric.
    """
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.MaskedArray(_numeric(np.asarray(value.data)), np.ma.getmaskarray(value))
    if isinstance(value, list | tuple):
        return _stack(value, axis=0)
    if is_instance(value, "torch", "Tensor"):
        is_bfloat16 = str(value.dtype) == "torch.bfloat16"  # NumPy has no such type
        return np.asarray((value.float() if is_bfloat16 else value).numpy(force=True))
    if is_instance(value, "polars", "DataFrame"):
        return _stack(value.get_columns(), axis=1)
    if is_pandas(value, "DataFrame") and any(map(_is_nullable, value.dtypes)):
        return _stack([column for _, column in value.items()], axis=1)
    if _is_nullable(getattr(value, "dtype", None)):
        filled = value.to_numpy(dtype=value.dtype.numpy_dtype, na_value=0)
        return np.ma.MaskedArray(filled, np.asarray(value.isna()))
    array = _numeric(np.asarray(value))
    if is_instance(value, "polars", "Series") or is_instance(
        value, "pyarrow", "Array", "ChunkedArray"
    ):
        return _mask_rows(array, np.asarray(value.is_null()))
    if isinstance(mask := getattr(value, "mask", None), np.ndarray) and mask.shape == array.shape:
        return np.ma.MaskedArray(array, mask)
    return array


def row_labels(value: Any) -> Any:
    """The pandas Index along the first axis of a pandas or xarray object, or None."""
    if is_instance(value, "pandas", "Series", "DataFrame"):
        return value.index
    if is_instance(value, "xarray", "DataArray") and value.ndim:
        return value.indexes.get(value.dims[0])
    return None


def _is_nullable(dtype: Any) -> bool:
    """Whether it is one of pandas' numeric types that mark missing entries with `pandas.NA`."""
    return hasattr(dtype, "numpy_dtype") and dtype.kind in "fiub"


def _mask_rows(array: Array, missing: Array) -> Array:
    missing = missing.reshape(-1, *[1] * (array.ndim - 1))
    return np.ma.MaskedArray(array, np.broadcast_to(missing, array.shape))


def _stack(items: Any, axis: int) -> Array:
    """Items of one shape along a new axis. `np.array` would drop their masks."""
    if all(isinstance(item, float | int) for item in items):
        return np.array(items)
    arrays = [to_numpy(item) for item in items]
    if len({array.shape for array in arrays}) > 1:
        return np.empty(len(arrays), dtype=object)
    if any(isinstance(array, np.ma.MaskedArray) for array in arrays):
        return np.ma.stack(arrays, axis)
    return np.stack(arrays, axis)


def _numeric(array: Array) -> Array:
    """An array of Python objects as floats if all are numbers, such as those of mpmath."""
    if array.dtype.kind != "O" or not all(map(_is_number, array.flat)):
        return array
    converted = array.astype(complex)
    return converted if converted.imag.any() else converted.real


def _is_number(item: object) -> bool:
    return isinstance(item, numbers.Number) and not isinstance(item, bool)
