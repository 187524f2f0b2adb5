"""Uniform numbers for the proposal: one for each draw's radius, and one for each coordinate."""

import warnings
from collections.abc import Callable

import numpy as np

from jaxcov._linalg.arrays import Array

# From a count: that many further rows of uniform numbers.
Stream = Callable[[int], Array]


def sobol_stream(dimension: int, generator: np.random.Generator) -> Stream:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension + 1, bits=30, rng=generator)

    def draw(count: int) -> Array:
        with warnings.catch_warnings():  # of counts that are not powers of two
            warnings.simplefilter("ignore", UserWarning)
            return engine.random(count) + 2.0**-31  # the middle of each cell, so never zero

    return draw


def random_stream(dimension: int, generator: np.random.Generator) -> Stream:
    return lambda count: generator.random((count, dimension + 1)).clip(2.0**-53, None)
