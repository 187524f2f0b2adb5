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
        """Whether the result can be reported as it stands."""
        return not any(diagnostic.serious for diagnostic in self.diagnostics)

    def _complaint(self) -> str:
        return "\n".join(str(diagnostic) for diagnostic in self.diagnostics if diagnostic.serious)

    def to_frame(self) -> "DataFrame":
        """The whole table, unrounded, as a pandas DataFrame."""
        from jaxcov._presentation.summaries import summary

        return summary(self).to_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path, for `jaxcov.load`."""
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
