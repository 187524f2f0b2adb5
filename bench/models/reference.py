"""Reference answers from autodiff."""

import jax
import numpy as np


def exact_hessian(fun, x, *args):
    with jax.enable_x64(True):
        args = jax.tree.map(np.array, args)
        return np.array(jax.jit(jax.hessian(fun))(np.array(x, dtype=float), *args))


def stderr_of(hessian):
    scale = np.sqrt(np.diag(hessian))
    return np.sqrt(np.diag(np.linalg.inv(hessian / np.outer(scale, scale)))) / scale


def newton(fun, start, *args):
    """The minimum by damped Newton steps, and the Hessian there."""
    with jax.enable_x64(True):
        args = jax.tree.map(np.array, args)
        value, gradient, hessian = (jax.jit(f) for f in (fun, jax.grad(fun), jax.hessian(fun)))
        x = np.array(start, dtype=float)
        for _ in range(50):
            slope = np.array(gradient(x, *args))
            values, vectors = np.linalg.eigh(np.array(hessian(x, *args)))
            step = vectors @ (vectors.T @ slope / np.abs(values))
            while step @ slope > 1e-6 and not value(x - step, *args) < value(x, *args):
                step /= 2
            x = x - step
            if step @ slope < 1e-16:
                break
        return x, np.array(hessian(x, *args))


def g_percent(stderr, truth):
    """The paper's G: the mean percentage error of the standard errors."""
    return 100 * np.mean(np.abs(stderr / truth - 1))
