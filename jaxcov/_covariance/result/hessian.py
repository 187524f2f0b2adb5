"""The result of `hessian`."""

from dataclasses import dataclass

from jaxcov._covariance.result.base import NamedResult
from jaxcov._linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hessian(NamedResult):
    """The second derivatives of a function at a point, as `hessian` gives them.

    Attributes:
        hessian: The matrix. The rows and columns of fixed parameters are zero.
        error: An estimated bound on the absolute error of each element.
        params: The point, as a flat vector.
        value: The function there.
        names: The label of each parameter.
        n_evals: The number of calls of the function.
        method: The method that gave the result.
        backend: How the function was called: `"jax"`, `"python"` or `"vectorized"`.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> jaxcov.hessian(lambda x: np.exp(2 * x), 0.0).hessian.round(6)
        array([[4.]])
    """

    hessian: Array
    error: Array
    params: Array
    value: float
    n_evals: int
    method: str
    backend: str
