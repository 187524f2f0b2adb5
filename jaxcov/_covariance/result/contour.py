"""The result of `contour`."""

from dataclasses import dataclass

from jaxcov._covariance.result.base import Record
from jaxcov._linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContourRecord(Record):
    """A joint profile region. `jaxcov.Contour` describes the fields."""

    points: Array
    level: float
    params: Array
    cov: Array
    names: tuple[str, ...]
    n_evals: int
