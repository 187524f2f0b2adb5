"""Each test here makes one call twice: with a GPU as JAX's default device, and with the CPU."""

import contextlib
import os

import jax
import pytest

from tests.accelerator import Accelerator


@pytest.fixture(scope="session")
def gpu():
    if jax.default_backend() == "cpu" and not os.environ.get("JAXCOV_TEST_WITHOUT_GPU"):
        pytest.skip("JAX has no GPU; set JAXCOV_TEST_WITHOUT_GPU=1 to use the stand-in for one")
    return jax.devices()[0]


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def x64(request):
    """JAX's default mode, in which the user's own JAX arrays are float32, and its 64-bit mode."""
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture
def both(gpu, x64):
    def on_each(call):
        stand_in = Accelerator() if gpu.platform == "cpu" else contextlib.nullcontext()
        with jax.default_device(gpu), stand_in:
            ours = call()
        with jax.default_device(jax.devices("cpu")[0]):
            return ours, call()

    return on_each
