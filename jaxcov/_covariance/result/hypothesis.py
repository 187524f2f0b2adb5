"""The result of a test of a hypothesis."""

from dataclasses import dataclass

from jaxcov._covariance.result.base import Record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HypothesisRecord(Record):
    """A chi-square statistic. `jaxcov.Test` describes the fields."""

    statistic: float
    df: int
    p: float
    method: str
