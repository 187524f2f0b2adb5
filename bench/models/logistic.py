"""A logistic regression, with its optimum and Hessian in closed form."""

import jax
import numpy as np


def logistic_data(seed=0, cases=400, size=5):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(cases), rng.normal(size=(cases, size - 1))])
    eta = design @ rng.normal(0, 1 / np.sqrt(size), size)
    return design, (rng.logistic(size=cases) < eta).astype(float)


def logistic_terms(beta, design, y, xp=jax.numpy):
    eta = design @ beta
    return xp.logaddexp(0, eta) - y * eta


def logistic(beta, design, y):
    return logistic_terms(beta, design, y).sum()


def numpy_logistic(beta, design, y):
    return logistic_terms(np.asarray(beta), design, y, np).sum()


def logistic_fit(design, y):
    """The optimum and the Hessian in closed form, by iteratively reweighted least squares."""
    beta = np.zeros(design.shape[1])
    for _ in range(25):
        p = 1 / (1 + np.exp(-design @ beta))
        hessian = design.T * (p * (1 - p)) @ design
        beta = beta + np.linalg.solve(hessian, design.T @ (y - p))
    return beta, hessian
