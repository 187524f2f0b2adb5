"""The options that shape the problem."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of
from tests.helpers import codes, flagged

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
STDERR = stderr_of(HESSIAN)


def bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    "fixed", [[1, 3], ["b", "d"], np.array([False, True, False, True, False]), {-2, 1}]
)
@pytest.mark.parametrize("fun", [logistic, numpy_logistic])
def test_fixed(fixed, fun):
    result = jaxcov.covariance(fun, POINT, DATA, fixed=fixed, names=list("abcde"))
    free = np.ix_([0, 2, 4], [0, 2, 4])
    expected = np.zeros((5, 5))
    expected[free] = np.linalg.inv(HESSIAN[free])
    assert_allclose(result.cov, expected, rtol=1e-7, atol=1e-12)
    assert np.isfinite(result.corr).all() and not result.stderr_rel_error[[1, 3]].any()
    assert result.params.tolist() == POINT.tolist()


@pytest.mark.parametrize("method", ["adaptive", "gradient", "autodiff"])
def test_errordef(method):
    result = jaxcov.covariance(
        lambda x, *d: 2 * logistic(x, *d), POINT, DATA, errordef=1, method=method
    )
    assert_allclose(result.stderr, STDERR, rtol=1e-9)
    assert_allclose(result.hessian, 2 * HESSIAN, atol=1e-6)
    assert_allclose(result.value, 2 * numpy_logistic(POINT, *DATA))


@pytest.mark.parametrize(
    "bounds", [[(0, None), (0, 5)], {"x": (0, None)}, Bounds(0, np.inf), np.array([[0, 9], [0, 9]])]
)
def test_forms_of_bounds(bounds):
    result = flagged(jaxcov.covariance, lambda x: bowl(x + 1), [0, 0], bounds=bounds)
    assert codes(result) == {"at_bound"} and result.diagnostics[0].parameters == ("x[0]", "x[1]")


def test_equal_bounds_fix_a_parameter():
    assert_allclose(jaxcov.covariance(bowl, [0, 1], bounds=[None, (1, 1)]).stderr, [0.5**0.5, 0])


def test_shared_options_show_in_a_signature_and_their_defaults_change_nothing():
    shown = inspect.signature(jaxcov.covariance).parameters
    defaults = {name: p.default for name, p in shown.items() if p.kind is p.KEYWORD_ONLY}
    assert {"bounds", "constraints", "fixed", "names", "errordef", "terms"} < set(defaults)
    assert_allclose(jaxcov.covariance(bowl, [0, 0], **defaults).stderr, 0.5**0.5)


@pytest.mark.parametrize("option", [{"errordef": 1}, {"terms": True}])
def test_least_squares_takes_no_scale_and_no_terms(option):
    for function in (jaxcov.least_squares, jaxcov.least_squares_batch):
        assert not option.keys() & inspect.signature(function).parameters.keys()
        with pytest.raises(TypeError, match="see absolute_sigma"):
            function(lambda p: p - np.arange(3), [0.0], **option)
