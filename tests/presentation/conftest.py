"""One result of each kind."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from bench.models.logistic import logistic
from tests.helpers import quietly
from tests.presentation.cases import DATA, NAMES, POINT


@pytest.fixture(scope="session")
def results():
    fitted = jaxcov.covariance(logistic, POINT, DATA, names=NAMES)
    return {
        "covariance": fitted,
        "hessian": jaxcov.hessian(logistic, POINT, DATA, names=NAMES),
        "posterior": jaxcov.posterior(logistic, POINT, DATA, names=NAMES, draws=2048),
        "profile": jaxcov.profile(logistic, POINT, DATA, names=NAMES),
        "derived": fitted.propagate(jnp.exp, names=NAMES, method="simulation", draws=100),
        "singular": quietly(
            jaxcov.covariance,
            lambda x: (x[0] + x[1]) ** 2 + x[2] ** 2 + x[3] ** 2,
            np.zeros(5),
            names=NAMES,
            fixed=4,
        ),
        "batch": jaxcov.covariance_batch(
            logistic, np.tile(POINT, (2, 1)), DATA, in_axes=None, names=NAMES
        ),
        "comparison": jaxcov.compare(
            logistic, POINT, DATA, names=NAMES, methods=["quick", "autodiff"]
        ),
    }
