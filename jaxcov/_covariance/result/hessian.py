"""The result of `hessian`."""

from dataclasses import dataclass

from jaxcov._covariance.result.base import Record
from jaxcov._linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HessianRecord(Record):
    """Second derivatives at a point. `jaxcov.Hessian` describes the fields."""

    hessian: Array
    error: Array
    params: Array
    value: float
    names: tuple[str, ...]
    n_evals: int
    method: str
    backend: str
