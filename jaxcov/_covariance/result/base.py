"""What all results share: immutability and `ok`."""

from dataclasses import dataclass, fields

import numpy as np

from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._linalg.arrays import Array


def frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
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
