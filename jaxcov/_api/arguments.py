"""The arguments that the public functions share: their types, and the text that describes them.

A shared option is declared once, in a TypedDict that a function takes as `**options`.
`share_options` then shows it by name in the function's signature and docstring.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from jaxcov._problem.options import ResourceOptions


class FittedObject(Protocol):
    """A statsmodels result or an iminuit `Minuit`."""

    @property
    def params(self) -> Any: ...


Function: TypeAlias = Callable[..., Any]
PyTree: TypeAlias = Any  # a number, an array or a pandas Series, or containers of those
ValueMethod: TypeAlias = Literal["adaptive", "standard", "polish", "quick"]
AnyMethod: TypeAlias = Literal[ValueMethod, "gradient", "autodiff"]


_SHARED_TEXT = {
    "fun": """
        fun: `fun(params, *args)` returns minus the log-likelihood. It may be written in JAX,
            NumPy or anything that Python can call. NaN, infinity, a `ValueError` or an
            `ArithmeticError` marks a point outside its domain. A fitted statsmodels result or
            `Minuit` can stand for the function, the parameters and `args` together.""",
    "params": """
        params: The minimum, as a number, array, list, dict, pandas Series or any JAX pytree.
            The function receives the same structure.""",
    "args": """
        args: Further arguments of the function, such as the data.""",
    "method": """
        method: How the Hessian is measured. `"adaptive"` uses function values alone, and spends
            them where the error is. `"standard"`, `"polish"` and `"quick"` are Baker's methods.
            `"gradient"` takes differences of a gradient, and `"autodiff"` uses JAX's second
            derivatives; both are checked against function values.""",
    "rtol": """
        rtol: The relative error wanted in the standard errors. By default the aim is about 1e-9,
            but a last digit is given up where it would multiply the cost. A loose value such as
            1e-3 saves calls.""",
    "grad": """
        grad: `grad(params, *args)` returns the gradient, in the structure of the parameters. It
            is for `method="gradient"`, which otherwise takes JAX's gradient.""",
    "max_evals": """
        max_evals: The most calls to make, of the function and of any gradient together. At the
            cap, what has been found so far comes back with the diagnostic `not_converged`.""",
    "bounds": """
        bounds: A pair `(low, high)` for each parameter, with None for an open side; or a mapping
            from names or indices to pairs; or a `scipy.optimize.Bounds`. The name of an array
            stands for all its elements. The function is never called outside the bounds.""",
    "constraints": """
        constraints: A `scipy.optimize.LinearConstraint`, or a list of them, over the flattened
            parameters. The function is never called outside them. Results keep every parameter,
            so the covariance is singular along an equality.""",
    "fixed": """
        fixed: The parameters to hold constant, as indices, names or a boolean mask. They keep
            their place in the result, with zero variance.""",
    "names": """
        names: A label for each flattened parameter. By default labels come from the structure,
            as `a`, `b[0]` or `x[0]`.""",
    "errordef": """
        errordef: The rise in the function that marks one standard error: 0.5 for minus a
            log-likelihood, and 1 for a chi-square or a deviance. The default is the function's own
            `errordef` attribute if it has one, and otherwise 0.5.""",
    "terms": """
        terms: Whether the function returns an array of terms, to be summed. If each term depends
            on few parameters, far fewer calls are needed. The terms of a sum written in JAX are
            found without this.""",
    "further": """
        **options: Any of the further options below.""",
    "shared_sections": """
        Other Parameters:
            {resources}

        Raises:
            {raises}

        Warns:
            {warns}""",
    "resources": """
        backend: How the function is called. `"auto"`, the default, compiles it if JAX can trace
            it faithfully, and otherwise calls it a point at a time. `"jax"` and `"python"` insist
            on one of those. `"vectorized"` passes a stack of points along a leading axis.
        devices: The JAX devices over which to spread the evaluations.
        executor: A `concurrent.futures.Executor` or a Dask client, to call a Python function in
            parallel.
        max_memory: The bytes that the work may use; by default three quarters of the machine's.
            Work that would exceed it is done in smaller blocks, or is refused. A sum of terms with
            over 1,000 parameters gets a sparse result instead, whose error bounds may be wider.
        progress: Whether to show a progress bar. By default one appears after two seconds, at a
            terminal or in a notebook.
        checkpoint: A file in which to keep the function's values. If the call is interrupted,
            the same call resumes from it.""",
    "raises": """
        TypeError: If an argument, or what the function returns, is of the wrong type.
        ValueError: If an argument is out of range, the function is not finite at the given
            point, or the work would not fit in `max_memory`.""",
    "warns": """
        CovarianceWarning: If the result's `ok` is false. Its `diagnostics` give the cause.""",
}
# For the functions of a batch, these add to that text or take its place.
_BATCH_TEXT = _SHARED_TEXT | {
    "fun": """
        fun: `fun(params, *args)` returns minus the log-likelihood of one fit. It may be written in
            JAX or, more slowly, in anything that Python can call.""",
    "in_axes": """
        in_axes: For each of `args`, its axis of fits, as in `jax.vmap`. None marks an argument that
            all fits share.""",
    "start": """
        start: Where to begin: one start for all the fits, or one for each, with a leading axis of
            fits on every array. A start outside the bounds or the constraints is moved inside.""",
    "search_rtol": """
        rtol: The relative error wanted in the standard errors, and the distance from the minimum
            at which to stop, in standard errors. That distance is 1e-6 by default.""",
    "max_evals": """
        max_evals: The most calls to make for each fit. At the cap, the best point so far comes
            back with the diagnostic `not_converged`.""",
    "bounds": """
        bounds: As in `fit`, for all the fits; or a `scipy.optimize.Bounds` whose arrays have the
            shape (fits, parameters), for each its own. The function is never called outside
            them.""",
    "method": """
        method: `"adaptive"`, or Baker's `"standard"`, `"polish"` or `"quick"`.""",
    "returns": """
        A `Covariance` whose fields, `ok` among them, have a leading axis of fits. Index it for the
        result of one, or by a mask for a smaller batch. A fit that fails is flagged, and does not
        spoil the rest.""",
    "raises": """
        TypeError: If an argument, or what the function returns, is of the wrong type.
        ValueError: If the arrays do not agree on the number of fits, or the function is finite for
            none.""",
}

Public = TypeVar("Public", bound=Callable[..., Any])


def share_docs(function: Public, texts: Mapping[str, str] = _SHARED_TEXT) -> Public:
    """Replace each line of the docstring that is a name in braces by the shared text."""

    def expand(text: str) -> str:
        return re.sub(r"^( *)\{(\w+)\}$", replace, text, flags=re.MULTILINE)

    def replace(line: re.Match[str]) -> str:
        return textwrap.indent(expand(textwrap.dedent(texts[line[2]]).strip()), line[1])

    function.__doc__ = function.__doc__ and expand(function.__doc__)  # `python -OO` drops it
    return function


def share_options(options: Any, batch: bool = False) -> Callable[[Public], Public]:
    """As `share_docs`, for a function that ends in `**options`, of this TypedDict.

    All of them but the resources join the signature that `help` shows, and are described at the
    line `{options}` of the docstring.
    """
    texts = _BATCH_TEXT if batch else _SHARED_TEXT
    named = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name == "terms" else None,
            annotation=annotation.__forward_arg__,
        )
        for name, annotation in options.__annotations__.items()
        if name not in ResourceOptions.__annotations__
    ]
    described = "".join(texts[option.name] for option in named) + texts["further"]

    def decorate(function: Public) -> Public:
        signature = inspect.signature(function)
        *own, further = signature.parameters.values()
        further = further.replace(annotation="Unpack[ResourceOptions]")
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *named, further])
        return share_docs(function, texts | {"options": described})

    return decorate
