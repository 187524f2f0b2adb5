"""What all results share: immutability, `ok`, printing and saving."""

import os
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov._arrays import Array
from jaxcov._results.diagnostic import Diagnostic

if TYPE_CHECKING:
    from jaxcov._presentation.table import Table


def frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    diagnostics: tuple[Diagnostic, ...]

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                object.__setattr__(self, field.name, frozen(value))

    @property
    def ok(self) -> bool:
        """Whether the result can be reported as it stands."""
        return not any(diagnostic.serious for diagnostic in self.diagnostics)

    def to_frame(self) -> Any:
        """The whole table, unrounded, as a pandas DataFrame."""
        return self._table().to_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path, for `jaxcov.load`."""
        from jaxcov._presentation.files import save

        save(self, path)

    def _table(self) -> "Table":
        from jaxcov._presentation.summaries import summary

        return summary(self)

    def _complaint(self) -> str:
        return "\n".join(str(diagnostic) for diagnostic in self.diagnostics if diagnostic.serious)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
