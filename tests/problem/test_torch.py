"""Functions written in PyTorch. It is in no extra, so these run only where it is installed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic_data, logistic_fit
from tests.helpers import codes

torch = pytest.importorskip("torch")

DESIGN, Y = logistic_data(size=3)
POINT, HESSIAN = logistic_fit(DESIGN, Y)
ERRORS = np.sqrt(np.diag(np.linalg.inv(HESSIAN)))


def terms(beta, dtype=torch.float64):
    """They require grad, as the loss of a module does."""
    beta = torch.as_tensor(beta, dtype=dtype).requires_grad_()
    eta, y = torch.tensor(DESIGN, dtype=dtype) @ beta, torch.tensor(Y, dtype=dtype)
    return torch.nn.functional.binary_cross_entropy_with_logits(eta, y, reduction="none")


def gradient(beta):
    beta = torch.tensor(beta, requires_grad=True)
    return torch.autograd.grad(terms(beta).sum(), beta, create_graph=True)[0]


def test_a_loss_its_terms_and_its_gradient():
    start = torch.zeros(3, requires_grad=True)
    by_gradient = jaxcov.fit(lambda beta: terms(beta).sum(), start, grad=gradient)
    assert by_gradient.method == "gradient"
    for result in (by_gradient, jaxcov.fit(terms, start, terms=True)):
        assert_allclose(result.stderr, ERRORS, rtol=1e-6)
    scores = DESIGN * (Y - 1 / (1 + np.exp(-DESIGN @ POINT)))[:, None] @ np.linalg.inv(HESSIAN)
    assert_allclose(jaxcov.sandwich(terms, POINT).cov, scores.T @ scores, rtol=1e-6)


def test_single_precision_is_noted():
    result = jaxcov.covariance(lambda beta: terms(beta, torch.float32).sum(), POINT)
    assert "low_precision" in codes(result)
    assert_allclose(result.stderr, ERRORS, rtol=1e-2)


def test_residuals_and_a_derived_quantity():
    design = torch.tensor(DESIGN, requires_grad=True)
    result = jaxcov.least_squares(
        lambda b: ((1 + 1j) * (torch.tensor(Y) - design @ torch.as_tensor(b))).conj(),
        np.zeros(3),
        absolute_sigma=True,
    )
    cov = np.linalg.inv(2 * DESIGN.T @ DESIGN)
    assert_allclose(result.cov, cov, rtol=1e-6)
    derived = result.propagate(lambda b: {"fitted": design[:2] @ torch.as_tensor(b)})
    assert derived.names == ("fitted[0]", "fitted[1]")
    assert_allclose(derived.cov, DESIGN[:2] @ cov @ DESIGN[:2].T, rtol=1e-6)
