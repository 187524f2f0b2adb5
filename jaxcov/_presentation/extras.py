"""Optional libraries, imported when first needed."""

from importlib import import_module
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone for the jaxcov[{extra}] extra'
        ) from error
