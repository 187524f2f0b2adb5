"""What a peer's fit amounts to, and the check that we have understood it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array

_AGREEMENT = 1e-9  # of a value: what another order of summing, or a solver inside it, can change
_NUDGE = 1e-4  # of each estimate: enough for a missing part of the function to show


class Provenance(NamedTuple):
    """What a peer tells of its function's value and its errors, for setting them against others."""

    scales: int = 0  # that were estimated, but are not among the parameters
    observations: int | None = None
    comparable: bool = True  # false if it is no log-likelihood of the data themselves
    robust: str | None = None  # the kind of the peer's own errors, if they are robust
    row_labels: Any = None  # the pandas Index of its observations


PLAIN = Provenance()


@dataclass(frozen=True)
class Peer:
    """`fun(params)` is the objective, or with `terms` its terms, to which `common` adds.

    `no_scores` says why the terms cannot serve `sandwich`, if they cannot.
    """

    fun: Callable[[Array], Any]
    params: Array
    names: tuple[str, ...] | None
    terms: bool = False
    common: Callable[[Array], Any] | None = None
    errordef: float = 0.5
    bounds: Array | None = None
    fixed: tuple[int, ...] = ()
    constraints: tuple[Any, ...] = ()
    no_scores: str | None = None
    provenance: Provenance = PLAIN


class Refusal(ValueError):
    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(kind, reason)
        self.kind, self.reason = kind, reason

    def __str__(self) -> str:
        return (
            f"jaxcov cannot take this {self.kind}: {self.reason}. "
            "Pass your own function and the estimates."
        )


def agree(ours: Any, theirs: Any) -> bool:
    return bool(abs(ours - theirs) <= _AGREEMENT * max(abs(theirs), 1))


def require_value(kind: str, ours: float, theirs: float) -> None:
    if not np.isfinite(theirs):
        raise Refusal(kind, "the value that it reports is not finite, as with a weight of zero")
    if not agree(ours, theirs):
        raise Refusal(
            kind,
            f"its function gives {ours:.12g} at its estimates, but it reports {theirs:.12g}. The "
            "data or parameters have changed since the fit, or are transformed",
        )


def add_up(parts: Callable[[Array], Any], whole: Callable[[Array], Any], params: Array) -> bool:
    """Whether `parts` sum to `whole`, at the estimates and beside them."""
    beside = params * (1 - _NUDGE)
    try:
        return agree(np.sum(parts(params.copy())), whole(params.copy())) and (
            np.isnan(there := whole(beside.copy())) or agree(np.sum(parts(beside)), there)
        )
    except Exception:  # a model without terms has many ways to say so
        return False


def ancestry(value: object) -> set[str]:
    """The names of a value's classes, by which it is known without importing them."""
    return {kind.__name__ for kind in type(value).__mro__}
