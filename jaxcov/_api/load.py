"""The public function `load`."""

from __future__ import annotations

import os
from typing import Any

from jaxcov._api.arguments import (
    share_docs,
)
from jaxcov._presentation.files import read


@share_docs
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
    return read(path)
