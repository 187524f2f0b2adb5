"""The terms of `sandwich`: one for each observation, then any that belong to none."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._problem.problem import FlatFunction, Problem


class Observations:
    """`terms`, flat, followed by `common`. A call leaves the shape of the former in `shape`.

    `leading` is the number of axes that run over points: 1 for a vectorized function.
    """

    def __init__(
        self, terms: Callable[..., Any], common: Callable[..., Any] | None, leading: int
    ) -> None:
        self.terms, self.common, self.leading = terms, common, leading
        self.shape: tuple[int, ...] = ()

    def __call__(self, *args: Any) -> Any:
        terms = self.terms(*args)
        points, self.shape = np.shape(terms)[: self.leading], np.shape(terms)[self.leading :]
        if self.common is None:
            return terms
        parts = [_as_array(terms, "terms"), _as_array(self.common(*args), "common")]
        xp = next((p.__array_namespace__() for p in parts if not isinstance(p, np.ndarray)), np)
        return xp.concatenate([part.reshape(*points, -1) for part in parts], axis=-1)


def _as_array(values: Any, label: str) -> Any:
    if hasattr(values, "__array_namespace__") and not isinstance(values, np.generic):
        return values
    if (array := np.asarray(values)).dtype.kind not in "fiuc":
        raise TypeError(f"{label} must return real numbers, not {type(values).__name__}")
    return array


def observed(problem: Problem, common: Callable[..., Any] | None) -> tuple[Problem, Observations]:
    """The problem with `common` added to its terms, and the function that now gives them."""
    if common is not None and not callable(common):
        raise TypeError(f"common must be callable, not {type(common).__name__}")
    flat = problem.fun
    assert isinstance(flat, FlatFunction)
    observations = Observations(
        flat.fun,
        None if common is None else flat.alike(common).fun,
        int(problem.resources.backend == "vectorized"),
    )
    return replace(problem, fun=replace(flat, fun=observations)), observations
