import os

# Test workers share the cores, and spinning BLAS threads would fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# They share any GPU too, of which the first to start would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import basketball
import numpy as np
import ordinal
import pytest
from hypothesis import settings

from bench.models.reference import newton, stderr_of
from tests.accelerator import Accelerator
from tests.helpers import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data sets are not beside this checkout, in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def league():
    """The simulated league, its optimum, and the standard errors from autodiff."""
    games = basketball.simulate(0)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    return games, point, stderr_of(hessian)


@pytest.fixture(scope="session")
def burns():
    """The simulated ordinal cases, their optimum, and the Hessian from autodiff."""
    cases, _ = ordinal.simulate()
    return cases, *newton(ordinal.nll, np.zeros(15), cases)


@pytest.fixture(scope="session")
def gsoep(data):
    """The raw cases, with the optimum and errors of a standardised fit mapped back to them."""
    cases, _ = ordinal.read_cases(data / "ordinal" / "gsoep.csv")
    mean, deviation = cases.covariates.mean(axis=0), cases.covariates.std(axis=0)
    standard = cases._replace(covariates=(cases.covariates - mean) / deviation)
    point, hessian = newton(ordinal.nll, np.zeros(14), standard)
    back = np.diag(np.r_[1, 1, 1 / deviation])
    back[0, 2:] = -mean / deviation
    return cases, back @ point, np.sqrt(np.diag(back @ np.linalg.inv(hessian) @ back.T))


@pytest.fixture
def accelerator():
    """The test runs on the stand-in for a GPU."""
    with Accelerator() as stand_in:
        yield stand_in


@pytest.fixture
def compiled(monkeypatch):
    """Sends even a small batch to compiled blocks."""
    for name in ("MIN_COMPILED_FITS", "MIN_COMPILED_LARGE_FITS", "_MIN_COMPILED_NUMBERS"):
        monkeypatch.setattr(f"jaxcov._plain.rounds.{name}", 0)


@pytest.fixture(params=["host", pytest.param("compiled", marks=pytest.mark.slow)])
def place(request):
    """Runs a test of a small batch on the host, and again in compiled blocks."""
    if request.param == "compiled":
        request.getfixturevalue("compiled")
    return request.param
