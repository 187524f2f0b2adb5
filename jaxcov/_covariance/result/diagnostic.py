"""Numerical findings, and the warning that reports them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array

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
        return np.array([not any(d.serious for d in each) for each in self.distinct], bool)[
            self.kind
        ]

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
