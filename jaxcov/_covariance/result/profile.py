"""The result of `profile`."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxcov._covariance.result.base import Record
from jaxcov._linalg.arrays import Array


class Curve(NamedTuple):
    """Values of one parameter, and twice the fall in log-likelihood with the others refitted."""

    values: Array
    deviance: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProfileRecord(Record):
    """Profile-likelihood intervals. `jaxcov.Profile` describes the fields."""

    lower: Array
    upper: Array
    lower_status: tuple[str, ...]
    upper_status: tuple[str, ...]
    curves: tuple[Curve, ...]
    level: float
    params: Array
    stderr: Array
    names: tuple[str, ...]
    n_evals: int
