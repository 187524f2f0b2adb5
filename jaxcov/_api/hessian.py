"""The public function `hessian`."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import hessian_at
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.hessian import Hessian
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.memory import require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.options import Options
from jaxcov._problem.problem import make_problem


def hessian(
    fun: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    method: str = "adaptive",
    rtol: float | None = None,
    grad: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Hessian:
    """The Hessian of `fun` at any point, with an error bound for each element.

    The arguments are those of `covariance`. Here `rtol` is the error wanted in element (i, j)
    relative to sqrt(|H[i, i] H[j, j]|).
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, options)
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        result = hessian_at(BasePoint.of(evaluator), chosen)
    return warn_if_not_ok(result)
