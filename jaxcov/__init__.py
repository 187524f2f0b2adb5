"""Accurate covariance matrices of fitted parameters, with a statement of how far to trust them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcov._api.compare import compare
    from jaxcov._api.contour import contour
    from jaxcov._api.covariance import covariance
    from jaxcov._api.covariance_batch import covariance_batch
    from jaxcov._api.covariance_fn import covariance_fn
    from jaxcov._api.fit import fit
    from jaxcov._api.fit_batch import fit_batch
    from jaxcov._api.hessian import hessian
    from jaxcov._api.least_squares import least_squares
    from jaxcov._api.least_squares_batch import least_squares_batch
    from jaxcov._api.likelihood_ratio import likelihood_ratio
    from jaxcov._api.load import load
    from jaxcov._api.posterior import posterior
    from jaxcov._api.profile import profile
    from jaxcov._api.profile_batch import profile_batch
    from jaxcov._api.sandwich import sandwich
    from jaxcov._covariance.result.base import CovarianceWarning, Diagnostic
    from jaxcov._covariance.result.covariance import Covariance, Hessian
    from jaxcov._covariance.result.estimates import Derived
    from jaxcov._inference.profile.results import Contour, Profile
    from jaxcov._inference.results import Comparison, Test
    from jaxcov._plain.function import CovarianceArrays
    from jaxcov._posterior.result import Posterior

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "Contour",
    "Covariance",
    "CovarianceArrays",
    "CovarianceWarning",
    "Derived",
    "Diagnostic",
    "Hessian",
    "Posterior",
    "Profile",
    "Test",
    "compare",
    "contour",
    "covariance",
    "covariance_batch",
    "covariance_fn",
    "fit",
    "fit_batch",
    "hessian",
    "least_squares",
    "least_squares_batch",
    "likelihood_ratio",
    "load",
    "posterior",
    "profile",
    "profile_batch",
    "sandwich",
]

# Names load on first use, so that an executor's workers start without importing JAX. A function
# lives in the file of `_api` that has its name, and a class in the first of these that has it.
_CLASS_HOMES = (
    "_covariance.result.base",
    "_covariance.result.estimates",
    "_covariance.result.covariance",
    "_inference.results",
    "_inference.profile.results",
    "_posterior.result",
    "_plain.function",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        homes = [f"_api.{name}"] if name.islower() else _CLASS_HOMES
        modules = (import_module(f"{__name__}.{home}") for home in homes)
        globals()[name] = next(vars(module)[name] for module in modules if name in vars(module))
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
