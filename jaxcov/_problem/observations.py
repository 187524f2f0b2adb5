"""The terms of `sandwich`: one for each observation, then any that belong to none."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.reader import Reader


@dataclass(frozen=True)
class _TermsThenCommon:
    """Calls `terms`, and gives them flat and followed by `common`."""

    terms: Reader
    common: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        terms = self.terms(*args)
        parts, points = [terms, self.common(*args)], terms.shape[: self.terms.leading]
        xp = next((p.__array_namespace__() for p in parts if not isinstance(p, np.ndarray)), np)
        return xp.concatenate([part.reshape(*points, -1) for part in parts], axis=-1)


def add_common(problem: Problem, common: Callable[..., Any] | None) -> Problem:
    """The problem with `common`, or its fitted object's common part, after its terms."""
    if common is not None and not callable(common):
        raise TypeError(f"common must be callable, not {type(common).__name__}")
    if common is not None and problem.provenance.common is not None:
        raise TypeError("an extended likelihood brings its own common part: give no common")
    if (common := problem.provenance.common if common is None else common) is None:
        return problem
    flat = problem.fun
    assert isinstance(flat, FlatFunction)
    joined = _TermsThenCommon(
        problem.call.reader, flat.with_function(common, "terms", "common").fun
    )
    return replace(problem, fun=replace(flat, fun=joined))
