"""Results of many fits of one model, whose arrays have a leading axis of fits."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from jaxcov._covariance.result.base import AnyResult, Result, Verdicts, frozen
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.estimates import Derived, Estimates
from jaxcov._linalg.arrays import Array
from jaxcov._problem.trees import is_pandas

# Where the fits of a batch were settled. Saved files hold positions in this tuple.
ROUTES = (
    "in compiled blocks",
    "together on the host",
    "alone on the host",
    "left unfinished",
    "with no value",
)


class FitLabels(NamedTuple):
    """The row labels of a DataFrame of starts: for each of its levels, a name and an array."""

    names: tuple[str, ...]
    levels: tuple[Array, ...]

    @classmethod
    def of(cls, index: Any) -> "FitLabels | None":
        """From a pandas Index, or None."""
        if index is None:
            return None
        names = tuple("fit" if name is None else str(name) for name in index.names)
        return cls(names, tuple(index.get_level_values(i).to_numpy() for i in range(len(names))))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Batched(Result):
    """What makes a batch of a result's class: a leading axis of fits on every array in it.

    `diagnostics` has a tuple for each fit. `_single` is the class of one fit's result.
    """

    diagnostics: Any
    _labels: FitLabels | None = None

    _is_batch = True
    _single: ClassVar[type[Result]]
    _class_for: ClassVar[dict[type[Result], Any]] = {}  # the batch's class, for each `_single`

    def __init_subclass__(cls) -> None:
        if "_single" in vars(cls):
            Batched._class_for[cls._single] = cls

    def __post_init__(self) -> None:
        if hasattr(self, "df_resid"):
            object.__setattr__(self, "df_resid", np.broadcast_to(self.df_resid, len(self)))
        super().__post_init__()

    def _derive(self, cls: type[AnyResult], verdicts: Verdicts, **values: Any) -> AnyResult:
        result: AnyResult = self._class_for[cls](
            **values, diagnostics=verdicts.per_fit(), _labels=self._labels
        )
        vars(result)["_verdicts"] = verdicts  # which saves grouping the fits again
        return result

    @cached_property
    def _verdicts(self) -> Verdicts:
        return Verdicts.of(self.diagnostics)

    @cached_property
    def ok(self) -> Any:
        """For each fit, whether its result can be reported as it stands."""
        return frozen(self._verdicts.ok)

    def __len__(self) -> int:
        return len(self.diagnostics)

    def __iter__(self) -> Iterator[Any]:
        return (self[fit] for fit in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        """One fit by its position, or a smaller batch by a mask, positions or a slice."""
        fits: Any
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            cls, fits, diagnostics = self._single, key, self.diagnostics[key]
        else:
            cls, fits = type(self), self._positions(key)
            diagnostics = self._verdicts._replace(kind=self._verdicts.kind[fits]).per_fit()
        names = (field.name for field in fields(cls) if field.name != "diagnostics")
        taken = {name: _take(getattr(self, name), fits) for name in names}
        return cls(**taken, diagnostics=diagnostics)

    def _positions(self, key: Any) -> Array:
        if isinstance(key, slice):
            return np.arange(len(self))[key]
        chosen = np.asarray(key)
        is_list = chosen.ndim == 1 and not isinstance(key, tuple)
        if not is_list or (chosen.size and chosen.dtype.kind not in "biu"):
            raise TypeError(
                "a batch is indexed by the number of one fit, or by several numbers, a slice or a "
                f"mask of its fits, not by {key!r:.60}. To take parameters, use select(which)."
            )
        return np.asarray(np.arange(len(self))[chosen if chosen.size else []])

    def _complaint(self) -> str:
        if self.ok.all():
            return ""
        counts: Counter[str] = Counter()
        for codes, count in self._verdicts.outcomes().items():
            counts.update(dict.fromkeys(codes, count))
        causes = ", ".join(f"{count} {code}" for code, count in counts.most_common())
        return (
            f"{np.sum(~self.ok)} of {len(self)} fits are not ok ({causes}). "
            f"See result.ok and, for the first, result[{np.argmin(self.ok)}].diagnostics."
        )

    def plot(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("plot works on one fit of a batch: use result[i].plot()")


def _take(value: Any, fits: Any) -> Any:
    """Index every array of a field along its axis of fits. The rest is shared by all fits."""
    if isinstance(value, np.ndarray):
        taken = value[fits]
        return taken.item() if isinstance(taken, np.generic) else taken
    if isinstance(value, FitLabels):
        return value._replace(levels=tuple(level[fits] for level in value.levels))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_take(field, fits) for field in value))
    return value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _EstimatesBatch(Batched, Estimates):
    def unflatten(self, vector: Any) -> Any:
        """As for one fit. A DataFrame with a row for each fit gets the fits' labels."""
        values = super().unflatten(vector)
        if self._labels and is_pandas(values, "DataFrame") and len(values) == len(self):
            return values.set_index([*self._labels.levels]).rename_axis(self._labels.names)
        return values

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Random vectors for every fit, shaped (fits, size, parameters)."""
        seeds = np.random.default_rng(seed).integers(2**63, size=len(self))
        return np.stack([fit.sample(size, own) for fit, own in zip(self, seeds)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DerivedBatch(_EstimatesBatch, Derived):
    """A `Derived` with a leading axis of fits."""

    _single = Derived


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovarianceBatch(_EstimatesBatch, Covariance):
    """A `Covariance` with a leading axis of fits. Indexing gives the result of one fit.

    `_routes` has each fit's position in `ROUTES`. The counts in `_criterion` may be arrays.
    """

    value: Any
    n_evals: Any
    _routes: Array | None = None

    _single = Covariance
