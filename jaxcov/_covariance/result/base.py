"""What all results share: immutability, `ok`, a table and a file.

A result is one class, which lives in the part that builds it. Its methods that print, plot, save
or propagate hand it to a higher part, which they import on use. No other code imports upwards.
"""

import os
import warnings
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from jaxcov._covariance.result.diagnostic import CODES, CovarianceWarning, Diagnostic, Verdicts
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import one_of

if TYPE_CHECKING:
    from pandas import DataFrame


def frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every public result can do.

    Code that builds one result from another treats a single fit as a batch of one. It reads
    `_verdicts`, works on the last axes of the arrays, and ends with `_derive`.
    """

    diagnostics: tuple[Diagnostic, ...]

    _is_batch: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                object.__setattr__(self, field.name, frozen(value))

    @property
    def ok(self) -> bool:
        """Whether the result can be reported as it stands: no diagnostic is serious."""
        return not any(diagnostic.serious for diagnostic in self.diagnostics)

    @property
    def _verdicts(self) -> Verdicts:
        return Verdicts([self.diagnostics], np.zeros(1, dtype=int))

    def _by_fit(self, array: Any) -> Array:
        """One of this result's arrays, with a leading axis of fits even if there is only one."""
        return np.asarray(array) if self._is_batch else np.asarray(array)[None]

    def _derive(self, cls: type["AnyResult"], verdicts: Verdicts, **values: Any) -> "AnyResult":
        """A result of class `cls` for the same fits as this one."""
        for name, value in values.items():
            if isinstance(value, np.ndarray | np.generic) and not value.ndim:
                values[name] = value.item()
        return cls(**values, diagnostics=verdicts.distinct[0])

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NamedResult(Result):
    """A result for some parameters or quantities, to which its diagnostics refer by name."""

    names: tuple[str, ...]

    def flagged(self, code: str) -> Array:
        """Find the parameters that a diagnostic of one kind names.

        Args:
            code: The kind, such as `"at_bound"`.

        Returns:
            A mask in the order of `names`, with a leading axis of fits for a batch.

        Raises:
            ValueError: If no diagnostic can have that code.

        Examples:
            >>> import jaxcov, numpy as np, warnings
            >>> with warnings.catch_warnings(action="ignore"):
            ...     result = jaxcov.covariance(lambda p: np.square(p[0]), [0.0, 0.0])
            >>> result.flagged("singular")
            array([False,  True])
        """
        one_of(code, CODES, "code")
        distinct, kind = self._verdicts
        masks = np.zeros((len(distinct), len(self.names)), dtype=bool)
        for mask, diagnostics in zip(masks, distinct):
            for diagnostic in diagnostics:
                if diagnostic.code == code:
                    mask |= self._named_by(diagnostic)
        return masks[kind] if self._is_batch else masks[0]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def _named_by(self, diagnostic: Diagnostic) -> Array:
        mask = np.zeros(len(self.names), dtype=bool)
        mask[[self._places[name] for name in diagnostic.parameters if name in self._places]] = True
        return mask


AnyResult = TypeVar("AnyResult", bound=Result)


def warn_if_not_ok(result: AnyResult) -> AnyResult:
    """Return the result, with one warning at the line that called the public function."""
    if complaint := result._complaint():
        warnings.warn(complaint, CovarianceWarning, stacklevel=3)
    return result
