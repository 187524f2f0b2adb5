"""The public function `compare`."""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

from jaxcov._covariance.methods.method import METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.comparison import method_row, reference_hessian
from jaxcov._inference.results import Comparison
from jaxcov._problem.options import Options, one_of
from jaxcov._problem.problem import make_problem


def compare(
    fun: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    methods: Iterable[str] | None = None,
    reference: Any = None,
    grad: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """The accuracy and cost of each method on `fun`, in the columns of the paper's tables.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood.
            Or a fitted statsmodels result or `Minuit`, with no `params` or `args`.
        params: The minimum.
        args: Further arguments of `fun`.
        methods: The methods to run; all by default. One that fails gives a row saying why.
        reference: The true Hessian of `fun`, as a matrix or a result that holds one. By default
            it is autodiff's, or the adaptive method's best where autodiff fails.
        grad: The gradient, for the "gradient" method.
        **options: As for `covariance`, except `checkpoint`.
    """
    names = METHODS if methods is None else [methods] if isinstance(methods, str) else list(methods)
    chosen = [
        Method.of(
            one_of(name, METHODS, "each of methods"), None, grad if name == "gradient" else None
        )
        for name in names
    ]
    if not chosen:
        raise ValueError("methods is empty: name at least one method")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint would falsify the timings of compare")
    problem = make_problem(fun, params, args, options)
    with open_evaluator(problem):  # a fault of the call itself is raised, and not put in every row
        pass
    hessian, source, found = reference_hessian(problem, reference)
    rows = tuple(method_row(problem, method, hessian) for method in chosen)
    return warn_if_not_ok(Comparison(rows=rows, reference=source, diagnostics=found))
