"""Accurate covariance matrices of fitted parameters, with a statement of how far to trust them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcov._api.compare import compare
    from jaxcov._api.contour import contour
    from jaxcov._api.covariance import covariance
    from jaxcov._api.covariance_batch import covariance_batch
    from jaxcov._api.fit import fit
    from jaxcov._api.fronts import (
        Comparison,
        Contour,
        Covariance,
        Derived,
        Hessian,
        Posterior,
        Profile,
        Test,
    )
    from jaxcov._api.hessian import hessian
    from jaxcov._api.least_squares import least_squares
    from jaxcov._api.likelihood_ratio import likelihood_ratio
    from jaxcov._api.load import load
    from jaxcov._api.posterior import posterior
    from jaxcov._api.profile import profile
    from jaxcov._api.sandwich import sandwich
    from jaxcov._covariance.result.diagnostic import CovarianceWarning, Diagnostic

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Contour",
    "Covariance",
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
    "fit",
    "hessian",
    "least_squares",
    "likelihood_ratio",
    "load",
    "posterior",
    "profile",
    "sandwich",
]

# Names load on first use, so that an executor's workers start without importing JAX.
_HOMES = {
    "_api.compare": ("compare",),
    "_api.contour": ("contour",),
    "_api.covariance": ("covariance",),
    "_api.covariance_batch": ("covariance_batch",),
    "_api.fit": ("fit",),
    "_api.hessian": ("hessian",),
    "_api.least_squares": ("least_squares",),
    "_api.likelihood_ratio": ("likelihood_ratio",),
    "_api.posterior": ("posterior",),
    "_api.profile": ("profile",),
    "_api.sandwich": ("sandwich",),
    "_api.load": ("load",),
    "_api.fronts": (
        "Comparison",
        "Contour",
        "Covariance",
        "Derived",
        "Hessian",
        "Posterior",
        "Profile",
        "Test",
    ),
    "_covariance.result.diagnostic": ("CovarianceWarning", "Diagnostic"),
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
