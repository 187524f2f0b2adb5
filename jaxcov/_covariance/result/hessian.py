"""The result of `hessian`."""

from dataclasses import dataclass

from jaxcov._covariance.result.base import Result
from jaxcov._linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hessian(Result):
    """Second derivatives at a point.

    Attributes:
        hessian: The matrix. The rows of fixed parameters are zero.
        error: An estimated bound on the absolute error of each element.
        params: The point, as a flat vector.
        value: The function there.
    """

    hessian: Array
    error: Array
    params: Array
    value: float
    names: tuple[str, ...]
    n_evals: int
    method: str
    backend: str
