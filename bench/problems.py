"""The models and data that the benchmarks share, each at its optimum."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import basketball
import numpy as np
import ordinal

from bench import DATA
from bench.models.reference import newton, stderr_of


class Case(NamedTuple):
    title: str
    jax_fun: Callable[..., Any]
    numpy_fun: Callable[..., Any]
    data: Any
    point: np.ndarray
    stderr: np.ndarray


def _case(title: str, model: Any, data: Any, start: np.ndarray) -> Case:
    point, hessian = newton(model.nll, start, data)
    return Case(
        f"{title}, {len(point)} parameters",
        model.nll,
        model.numpy_nll,
        data,
        point,
        stderr_of(hessian),
    )


@cache
def league(quick: bool) -> Case:
    games = basketball.simulate(0, *((22, 220) if quick else (319, 3195)))
    return _case("simulated league", basketball, games, basketball.flat_start(games))


@cache
def burns() -> Case:
    return _case("simulated ordinal", ordinal, ordinal.simulate()[0], np.zeros(15))


@cache
def season() -> Case | None:
    if not DATA.is_dir():
        return None
    games = basketball.read_games(DATA / "basketball" / "games.csv")[0]
    return _case("2016-17 season", basketball, games, basketball.flat_start(games))


@cache
def gsoep() -> Case | None:
    if not DATA.is_dir():
        return None
    cases = ordinal.read_cases(DATA / "ordinal" / "gsoep.csv")[0]
    case = _case("GSOEP ordinal", ordinal, cases, np.zeros(14))
    # The raw Hessian is too ill-conditioned to judge by, so the truth is found on centred data.
    mean = cases.covariates.mean(axis=0)
    back = np.eye(14)
    back[0, 2:] = -mean
    hessian = newton(
        ordinal.nll,
        np.linalg.solve(back, case.point),
        cases._replace(covariates=cases.covariates - mean),
    )[1]
    return case._replace(stderr=np.sqrt(np.diag(back @ np.linalg.inv(hessian) @ back.T)))
