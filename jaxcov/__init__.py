"""Accurate covariance matrices of fitted parameters, with a statement of how far to trust them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcov._api.batches import covariance_batch, covariance_fn, fit_batch, least_squares_batch
    from jaxcov._api.fits import covariance, fit, hessian, least_squares
    from jaxcov._api.inference import compare, likelihood_ratio, sandwich
    from jaxcov._api.posterior import posterior
    from jaxcov._api.profiles import contour, profile, profile_batch
    from jaxcov._covariance.result.base import CovarianceWarning, Diagnostic
    from jaxcov._covariance.result.covariance import Covariance, Hessian
    from jaxcov._covariance.result.estimates import Derived
    from jaxcov._inference.profile.results import Contour, Profile
    from jaxcov._inference.results import Comparison, Test
    from jaxcov._plain.function import CovarianceArrays
    from jaxcov._posterior.result import Posterior
    from jaxcov._presentation.files import load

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

# Names load on first use, so that an executor's workers start without importing JAX, and a call
# imports little that it does not need.
_HOMES = {
    "_api.batches": ("covariance_batch", "covariance_fn", "fit_batch", "least_squares_batch"),
    "_api.fits": ("covariance", "fit", "hessian", "least_squares"),
    "_api.inference": ("compare", "likelihood_ratio", "sandwich"),
    "_api.posterior": ("posterior",),
    "_api.profiles": ("contour", "profile", "profile_batch"),
    "_covariance.result.base": ("CovarianceWarning", "Diagnostic"),
    "_covariance.result.covariance": ("Covariance", "Hessian"),
    "_covariance.result.estimates": ("Derived",),
    "_inference.profile.results": ("Contour", "Profile"),
    "_inference.results": ("Comparison", "Test"),
    "_plain.function": ("CovarianceArrays",),
    "_posterior.result": ("Posterior",),
    "_presentation.files": ("load",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
