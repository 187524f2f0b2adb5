"""Accurate covariance matrices of fitted parameters, with a statement of how far to trust them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcov._api.batches import covariance_batch as covariance_batch
    from jaxcov._api.batches import covariance_fn as covariance_fn
    from jaxcov._api.batches import fit_batch as fit_batch
    from jaxcov._api.batches import least_squares_batch as least_squares_batch
    from jaxcov._api.fits import covariance as covariance
    from jaxcov._api.fits import fit as fit
    from jaxcov._api.fits import hessian as hessian
    from jaxcov._api.fits import least_squares as least_squares
    from jaxcov._api.inference import compare as compare
    from jaxcov._api.inference import likelihood_ratio as likelihood_ratio
    from jaxcov._api.inference import sandwich as sandwich
    from jaxcov._api.posterior import posterior as posterior
    from jaxcov._api.profiles import contour as contour
    from jaxcov._api.profiles import profile as profile
    from jaxcov._api.profiles import profile_batch as profile_batch
    from jaxcov._covariance.result.base import CovarianceWarning as CovarianceWarning
    from jaxcov._covariance.result.base import Diagnostic as Diagnostic
    from jaxcov._covariance.result.covariance import Covariance as Covariance
    from jaxcov._covariance.result.covariance import Hessian as Hessian
    from jaxcov._covariance.result.estimates import Derived as Derived
    from jaxcov._inference.results import Comparison as Comparison
    from jaxcov._inference.results import Contour as Contour
    from jaxcov._inference.results import Profile as Profile
    from jaxcov._inference.results import Test as Test
    from jaxcov._plain.function import CovarianceArrays as CovarianceArrays
    from jaxcov._posterior.result import Posterior as Posterior
    from jaxcov._presentation.files import load as load

__version__ = "0.2.0"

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
    "_inference.results": ("Comparison", "Contour", "Profile", "Test"),
    "_plain.function": ("CovarianceArrays",),
    "_posterior.result": ("Posterior",),
    "_presentation.files": ("load",),
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
