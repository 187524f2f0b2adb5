"""What all results share: immutability, `ok`, a table and a file.

A result is one class, which lives in the part that builds it. Its methods that print, plot, save
or propagate hand it to a higher part, which they import on use. No other code imports upwards.
"""

import os
import warnings
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxcov._covariance.result.diagnostic import CovarianceWarning, Diagnostic
from jaxcov._linalg.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame


def frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every public result can do."""

    diagnostics: tuple[Diagnostic, ...]

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                object.__setattr__(self, field.name, frozen(value))

    @property
    def ok(self) -> bool:
        """Whether the result can be reported as it stands: no diagnostic is serious."""
        return not any(diagnostic.serious for diagnostic in self.diagnostics)

    def _complaint(self) -> str:
        return "\n".join(str(diagnostic) for diagnostic in self.diagnostics if diagnostic.serious)

    def to_frame(self) -> "DataFrame":
        """Return the whole table, unrounded.

        Returns:
            A pandas DataFrame with the printed table's rows, and some further columns.

        Raises:
            ImportError: Without pandas, which is in the `pandas` extra.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> result.to_frame().stderr.round(6).to_dict()
            {'a': 1.0, 'b': 2.0}
        """
        from jaxcov._presentation.summaries import summary

        return summary(self).to_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `jaxcov.load` opens, in this version and all later ones.

        This is the lasting format. A pickle is not, and may fail to open after an upgrade.

        Args:
            path: The file, to which no suffix is added. It is a NumPy `.npz` archive. An
                earlier file is replaced only once the new one is complete.

        Raises:
            OSError: If the file cannot be written.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(path := pathlib.Path(folder, "result.npz"))
            ...     jaxcov.load(path).names
            ('a', 'b')
        """
        from jaxcov._presentation.files import save

        save(self, path)

    def __repr__(self) -> str:
        from jaxcov._presentation.summaries import summary

        return summary(self).text()

    def _repr_html_(self) -> str:
        from jaxcov._presentation.summaries import summary

        return summary(self).html()


AnyResult = TypeVar("AnyResult", bound=Result)


def warn_if_not_ok(result: AnyResult) -> AnyResult:
    """Return the result, with one warning at the line that called the public function."""
    if complaint := result._complaint():
        warnings.warn(complaint, CovarianceWarning, stacklevel=3)
    return result
