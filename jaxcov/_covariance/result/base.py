"""What all results share: their diagnostics, `ok`, a table and a file."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import one_of

if TYPE_CHECKING:
    from pandas import DataFrame

LOPSIDED = "lopsided"
CODES = (
    "ambiguous_index",
    "at_bound",
    "autodiff_mismatch",
    "caches_cleared",
    "few_clusters",
    "heavy_tail",
    "inaccurate",
    LOPSIDED,
    "low_precision",
    "multimodal",
    "noisy",
    "nonsmooth",
    "not_converged",
    "not_minimum",
    "not_robust",
    "on_cpu",
    "singular",
    "singular_scores",
    "uncompiled",
    "unreliable_weights",
    "zero_residuals",
)

_MAX_NAMED = 6  # more would bury the cause and the remedy


class CovarianceWarning(UserWarning):
    """Issued once for a result that should not be reported as it stands.

    The result's `diagnostics` give each cause and a remedy.

    Examples:
        To stop at such a result:

        >>> import jaxcov, warnings
        >>> with warnings.catch_warnings(action="error", category=jaxcov.CovarianceWarning):
        ...     try:
        ...         jaxcov.covariance(lambda x: -float(x) ** 2, 0.0)
        ...     except jaxcov.CovarianceWarning as warning:
        ...         print(str(warning).partition(":")[0])
        not_minimum
    """


@dataclass(frozen=True)
class Diagnostic:
    """A numerical finding about a result.

    Attributes:
        code: Its kind, such as `"singular"`. The manual's page on diagnostics lists them.
        message: The cause, then a remedy.
        parameters: The names of the parameters concerned.
        serious: Whether it makes the result's `ok` false.

    Examples:
        >>> import jaxcov, numpy as np
        >>> (note,) = jaxcov.covariance(lambda mean: mean - 3 * np.log(mean), 3.0).diagnostics
        >>> note.code, note.serious
        ('lopsided', False)
    """

    code: str
    message: str
    parameters: tuple[str, ...] = ()
    serious: bool = True

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


Diagnostics = tuple[Diagnostic, ...]


class Verdicts(NamedTuple):
    """The diagnostics of many fits: the `distinct` tuples, and each fit's `kind` among them.

    Fits that are alike share one tuple. So work on the diagnostics of a batch is done once for
    each distinct tuple, and spread over the fits by indexing with `kind`.
    """

    distinct: list[Diagnostics]
    kind: Array

    @classmethod
    def of(cls, per_fit: Sequence[Diagnostics]) -> "Verdicts":
        identities = np.fromiter(map(id, per_fit), np.uintp, len(per_fit))
        _, first, kind = np.unique(identities, return_index=True, return_inverse=True)
        numbers: dict[Diagnostics, int] = {}
        merged = np.empty(len(first), dtype=int)
        for each in np.argsort(first).tolist():  # by fit, since addresses differ between runs
            merged[each] = numbers.setdefault(per_fit[int(first[each])], len(numbers))
        return cls(list(numbers), merged[kind])

    def rewrite(
        self, rule: Callable[[Diagnostics, int], Iterable[Diagnostic]], *facts: Array
    ) -> "Verdicts":
        """Replace each fit's diagnostics by `rule(diagnostics, fit)`, with the serious ones first.

        `facts` are all the masks or small whole numbers, with a leading axis of fits, that the rule
        reads. It is called for one fit of each group that agrees in them and in its diagnostics.
        """
        kind = self.kind
        for fact in facts:
            columns = fact.reshape(len(kind), math.prod(fact.shape[1:]))
            for column in columns.T[(columns != columns[:1]).any(axis=0)]:
                kind = np.unique(kind * (int(column.max()) + 1) + column, return_inverse=True)[1]
        _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
        found = (rule(self.distinct[self.kind[fit]], fit) for fit in first.tolist())
        return Verdicts([serious_first(dict.fromkeys(each)) for each in found], kind)

    def per_fit(self) -> tuple[Diagnostics, ...]:
        return tuple(np.fromiter(self.distinct, object, len(self.distinct))[self.kind].tolist())

    @property
    def ok(self) -> Array:
        is_sound = [not any(d.serious for d in each) for each in self.distinct]
        return np.array(is_sound, bool)[self.kind]

    def outcomes(self) -> Counter[tuple[str, ...]]:
        """The number of fits with each set of serious codes."""
        counts: Counter[tuple[str, ...]] = Counter()
        for each, count in zip(self.distinct, np.bincount(self.kind).tolist()):
            counts[tuple(sorted({d.code for d in each if d.serious}))] += count
        return Counter({codes: counts[codes] for codes in sorted(counts) if counts[codes]})


def serious_first(diagnostics: Iterable[Diagnostic]) -> Diagnostics:
    return tuple(sorted(diagnostics, key=lambda diagnostic: not diagnostic.serious))


def describe(
    code: str, text: str, names: Sequence[str], flags: Array, serious: bool = True
) -> Diagnostics:
    """A diagnostic of the flagged names, which take the place of {} in `text`; or none."""
    who = tuple(names[i] for i in np.flatnonzero(flags).tolist())
    return (Diagnostic(code, text.format(list_names(who)), who, serious),) if who else ()


def pass_on(diagnostics: Sequence[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Those that bear on a result built from this one. `lopsided` speaks only of its intervals."""
    return tuple(diagnostic for diagnostic in diagnostics if diagnostic.code != LOPSIDED)


def list_names(names: Sequence[str]) -> str:
    """Names in a sentence, shortened if there are many."""
    if len(names) > _MAX_NAMED:
        return f"{', '.join(names[: _MAX_NAMED - 1])} and {len(names) - _MAX_NAMED + 1} others"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


# What all results share: immutability, `ok`, a table and a file.
#
# A result is one class, which lives in the part that builds it. Its methods that print, plot, save
# or propagate hand it to a higher part, which they import on use. No other code imports upwards.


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
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = frozen(value)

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
        from jaxcov._presentation.tables import summary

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
        from jaxcov._presentation.tables import summary

        return summary(self).text()

    def _repr_html_(self) -> str:
        from jaxcov._presentation.tables import summary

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
