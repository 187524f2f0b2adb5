"""The result of many fits of one model."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from jaxcov._covariance.result.base import frozen
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovarianceBatch(Covariance):
    """A `Covariance` with a leading axis of fits. Indexing gives the result of one fit."""

    value: Any
    n_evals: Any
    diagnostics: Any

    @cached_property
    def ok(self) -> Any:
        """For each fit, whether its result can be reported as it stands."""
        # Plain fits share a few tuples of diagnostics, so each distinct one is read only once.
        identities = np.fromiter(map(id, self.diagnostics), np.uintp, len(self))
        _, first, kind = np.unique(identities, return_index=True, return_inverse=True)
        verdicts = [not any(d.serious for d in self.diagnostics[fit]) for fit in first]
        return frozen(np.array(verdicts, dtype=bool)[kind])

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[Covariance]:
        return (self[fit] for fit in range(len(self)))

    def __getitem__(self, fit: int) -> Covariance:
        if not isinstance(fit, int | np.integer):
            raise TypeError(f"a batch is indexed by the number of one fit, not {fit!r}")

        def own(value: Any) -> Any:
            if isinstance(value, Spread | StepRecord):
                return type(value)(*(field[fit] for field in value))
            if isinstance(value, np.ndarray):
                return value[fit] if value.ndim > 1 else value[fit].item()
            return value

        values = {field.name: own(getattr(self, field.name)) for field in fields(self)}
        return Covariance(**values | {"diagnostics": self.diagnostics[fit]})

    def sample(self, size: int = 1000, seed: int | None = 0) -> Array:
        """Random vectors for every fit, shaped (fits, size, parameters)."""
        seeds = np.random.default_rng(seed).integers(2**63, size=len(self))
        return np.stack([fit.sample(size, own) for fit, own in zip(self, seeds)])

    def _complaint(self) -> str:
        flagged = (self.diagnostics[fit] for fit in np.flatnonzero(~self.ok))
        counts = Counter(d.code for each in flagged for d in each if d.serious)
        if not counts:
            return ""
        causes = ", ".join(f"{count} {code}" for code, count in counts.most_common())
        return (
            f"{np.sum(~self.ok)} of {len(self)} fits are not ok ({causes}). "
            f"See result.ok and, for the first, result[{np.argmin(self.ok)}].diagnostics."
        )

    def propagate(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("propagate works on one fit of a batch: use result[i].propagate(g)")

    def select(self, which: Any) -> NoReturn:
        raise TypeError("select works on one fit of a batch: use result[i].select(which)")

    def wald_test(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("wald_test works on one fit of a batch: use result[i].wald_test(which)")

    def plot(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("plot works on one fit of a batch: use result[i].plot()")
