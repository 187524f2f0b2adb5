"""The function's own gradient, where there is one to be had cheaply."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxcov._derivatives.autodiff import gradient_evaluator
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.gradient import terms_gradient
from jaxcov._derivatives.transforms import value_and_gradient
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array

_AUTODIFF_SIZE = 64  # with fewer parameters, compiling a gradient costs more than it saves


def cheap_gradient(base: BasePoint) -> Callable[[Array], Array] | None:
    """By autodiff, or else from the terms of a sum."""
    evaluator, start = base.evaluator, base.origin[0]
    both = value_and_gradient(evaluator, start) if len(start) >= _AUTODIFF_SIZE else None
    if both is None:
        return terms_gradient(base)

    def gradient(x: Array) -> Array:
        evaluator.reserve(1)
        return both(x)[1]

    return gradient


@contextlib.contextmanager
def users_gradient(
    evaluator: Evaluator, grad: Callable[..., object] | None
) -> Iterator[Callable[[Array], Array] | None]:
    """`grad` in the coordinates. Each call of it counts as one evaluation."""
    if grad is None:
        yield None
        return
    with gradient_evaluator(evaluator.problem, grad) as own:

        def gradient(x: Array) -> Array:
            evaluator.reserve(1)
            evaluator.n_evals += 1
            return np.asarray(own.at(x[None])[0])

        yield gradient
