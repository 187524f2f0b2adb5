"""The result of `contour`."""

from dataclasses import dataclass

from jaxcov._arrays import Array
from jaxcov._results.base import Record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContourRecord(Record):
    """A joint profile region. `jaxcov.Contour` describes the fields."""

    points: Array
    level: float
    params: Array
    cov: Array
    names: tuple[str, ...]
    n_evals: int
