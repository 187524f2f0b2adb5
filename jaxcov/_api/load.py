"""The public function `load`."""

import os
from typing import Any

from jaxcov._presentation.files import read


def load(path: str | os.PathLike[str]) -> Any:
    """The result that `save` wrote to `path`."""
    return read(path)
