"""The user's process is left as it was. JAX is in 32-bit mode, in a process of its own."""

import json
from unittest.mock import ANY

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import jaxcov
from tests.helpers import finish, start_python

# Each case has its own array, so one process serves them all.
_SOURCE = """
    import contextlib, gc, json, weakref
    import equinox, jax, jax.numpy as jnp, numpy as np
    from jaxcov import covariance  # under JAX 0.12, importing jax.extend makes jits retrace once
    from tests.helpers import compilations

    def numpy_in_args(y):
        return lambda m, y: np.sum(np.cosh(y - m)), (y,)

    def numpy_closure(y):
        return lambda m: np.sum(np.cosh(y - m)), ()

    def jax_in_args(y):
        return lambda m, y: jnp.sum(jnp.cosh(y - m)), (y,)

    def jax_closure(y):
        return lambda m: jnp.sum(jnp.cosh(y - m)), ()

    def float32_closure(y):
        narrow = y.astype(np.float32)
        return lambda m: jnp.sum(jnp.cosh(narrow - m)), ()

    def jitted(y):
        return jax.jit(jax_closure(y)[0]), ()

    def around_jit(y):
        inner = jitted(y)[0]
        return lambda m: float(inner(m)), ()

    def around_jit_of_args(y):
        inner = jax.jit(jax_in_args(y)[0])
        return lambda m, y: float(inner(m, y)), (y,)

    def calling_jit(y):
        inner = jitted(y)[0]
        return lambda m: 2 * inner(m), ()

    def filter_jitted(y):
        return equinox.filter_jit(jax_closure(y)[0]), ()

    def loop(y):
        def fun(m, y):
            step = lambda i, total: total + jnp.sum(y * m) ** 2 + (m * y[i]) ** 2
            return jax.lax.fori_loop(0, 3, step, 0.0)
        return fun, (y,)

    def float32_loop(y):
        return lambda m: m * m * jax.lax.scan(
            lambda t, _: (t + 1 + m * m, None), jnp.float32(0), length=2)[0], ()

    def callback(y):
        cosh = lambda z: jax.pure_callback(np.cosh, z, z)
        return lambda m: jnp.sum(cosh(jnp.subtract(y, m))), ()

    def branching(y):
        return lambda m: jnp.where(m > -9, jnp.sum(jnp.cosh(y - m)), 0) if m < 9 else jnp.inf, ()

    def past_a_branch(y):
        inner = jitted(y)[0]
        return lambda m: inner(m) if m < 9 else jnp.inf, ()

    def indexing_loop(y):  # with NumPy's arrays it fails inside the body, which JAX never frees
        def fun(m, w):
            step = lambda i, total: total + jnp.sum(jnp.cosh(y * total * 0 + y - m)) * w[i]
            return jax.lax.fori_loop(0, 2, step, 0.0)
        return fun, (np.ones(2),)

    def raising(y):
        return lambda m: jnp.sum(y * m) + {}["mine"], ()

    def interrupted(y):
        def fun(m):
            total = jnp.sum(y * m)
            raise KeyboardInterrupt
        return fun, ()

    own, one = jax.jit(lambda x: 3 * x), jnp.ones(2)
    found = {}
    for name in CASES:
        y = np.array([-0.5, 0.0, 0.5])
        fun, args = globals()[name](y)
        own(one)
        result = None
        with contextlib.suppress(KeyError, KeyboardInterrupt):
            result = covariance(fun, 0.0, args)
        with compilations() as events:
            own(one)
        later = jax.jit(lambda x: jnp.sum(y * x))
        types = {str(value.dtype) for value in (jnp.sum(y), later(1.0))}
        held = weakref.ref(y)
        del y, fun, args, later
        gc.collect()
        found[name] = {
            "ok": result is None or result.ok, "types": sorted(types), "recompiled": len(events),
            "held": held() is not None, "x64": jax.config.jax_enable_x64,
        }
    print(json.dumps(found))
"""
CASES = [
    *("numpy_in_args", "numpy_closure", "jax_in_args", "jax_closure", "float32_closure", "jitted"),
    *("around_jit", "around_jit_of_args", "calling_jit", "loop", "float32_loop", "callback"),
    *("filter_jitted", "raising", "interrupted", "branching", "past_a_branch", "indexing_loop"),
]


@pytest.mark.slow
def test_nothing_leaks():
    found = json.loads(finish(start_python(_SOURCE.replace("CASES", repr(CASES)))))
    clean = {"ok": True, "types": ["float32"], "recompiled": 0, "held": False, "x64": False}
    expected = dict.fromkeys(CASES, clean)
    # A jitted function that we cannot reach holds the array, so JAX's caches have to be cleared.
    expected |= dict.fromkeys(
        ["around_jit", "calling_jit", "past_a_branch"], clean | {"recompiled": 1}
    )
    # So here. Whether the function is then kept is Equinox's affair, and varies with JAX's release.
    expected["filter_jitted"] = clean | {"recompiled": 1, "held": ANY}
    assert found == expected


def test_the_users_blas_threads_are_restored():
    scipy.linalg.norm([1])  # with its own BLAS loaded, that is limited too
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        jaxcov.covariance(lambda x: x @ x, np.zeros(40), backend="python")
        assert threadpool_info() == before
