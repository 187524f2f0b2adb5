"""Numerical findings, and the warning that reports them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array

LOPSIDED = "lopsided"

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
        order = np.argsort(first)  # of the fits, and not of addresses, which differ between runs
        return cls([per_fit[fit] for fit in first[order].tolist()], np.argsort(order)[kind])

    def per_fit(self) -> tuple[Diagnostics, ...]:
        return tuple(np.fromiter(self.distinct, object, len(self.distinct))[self.kind].tolist())

    @property
    def ok(self) -> Array:
        return np.array([not any(d.serious for d in each) for each in self.distinct], bool)[
            self.kind
        ]

    def outcomes(self) -> Counter[tuple[str, ...]]:
        """The number of fits with each set of serious codes."""
        counts: Counter[tuple[str, ...]] = Counter()
        for each, count in zip(self.distinct, np.bincount(self.kind).tolist()):
            counts[tuple(sorted({d.code for d in each if d.serious}))] += count
        return +counts  # without those that no fit has


def pass_on(diagnostics: Sequence[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Those that bear on a result built from this one. `lopsided` speaks only of its intervals."""
    return tuple(diagnostic for diagnostic in diagnostics if diagnostic.code != LOPSIDED)


def list_names(names: Sequence[str]) -> str:
    """Names in a sentence, shortened if there are many."""
    if len(names) > _MAX_NAMED:
        return f"{', '.join(names[: _MAX_NAMED - 1])} and {len(names) - _MAX_NAMED + 1} others"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
