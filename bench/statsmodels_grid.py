"""Fitted objects of statsmodels, through every public function, against independent fits."""

import contextlib
import io
import warnings
from collections import Counter
from typing import Any

import numpy as np

import jaxcov
from bench.markdown import prose, table
from bench.models import statsmodels_grid

_SEED = 1000  # the tests use another sample
_REGRESSIONS = 200  # cells of the grid, taken at random, since all would take many minutes
_OUTCOMES = ("right", "flagged", "refused", "wrong")


def run(quick: bool) -> dict[str, Any]:
    data, generator = statsmodels_grid.Sample(_SEED), np.random.default_rng(_SEED)
    grid, likelihoods = statsmodels_grid.regressions(), list(statsmodels_grid.likelihoods())
    chosen = generator.permutation(len(grid))[: 10 if quick else _REGRESSIONS]
    groups = {
        "linear models and GLMs": [grid[i] for i in chosen],
        "other classes": likelihoods[:5] if quick else likelihoods,
    }
    outcomes = {
        group: {str(case): _outcome(case, data) for case in cases}
        for group, cases in groups.items()
    }
    return {
        "cells": len(grid),
        "counts": {group: Counter(found.values()) for group, found in outcomes.items()},
        "others": {k: v for found in outcomes.values() for k, v in found.items() if v != "right"},
    }


def _outcome(case: Any, data: statsmodels_grid.Sample) -> str:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", jaxcov.CovarianceWarning)
        try:
            case.check(data)
        except jaxcov.CovarianceWarning:
            return "flagged"
        except AssertionError:
            return "wrong"
        except ValueError:
            return "refused"
    return "right"


def describe(figures: dict[str, Any]) -> list[str]:
    rows = (
        [group, *(counts.get(outcome, 0) for outcome in _OUTCOMES)]
        for group, counts in figures["counts"].items()
    )
    others = "; ".join(f"{case} ({outcome})" for case, outcome in figures["others"].items())
    return [
        "## Fitted objects of statsmodels",
        prose(f"""Each model goes through `covariance` or `fit`, a restricted fit, `profile`,
            `sandwich`, `likelihood_ratio` and `aic`. It is right if all of them agree with
            statsmodels' fit of the narrower model, or with SciPy on the model's own likelihood.
            The linear models and GLMs are drawn from a grid of {figures["cells"]:,} combinations of
            family, weights, offset, scale and restriction."""),
        table(("Models", *(outcome.capitalize() for outcome in _OUTCOMES)), rows),
        *([prose(f"Those that were not right: {others}.")] if others else []),
    ]
