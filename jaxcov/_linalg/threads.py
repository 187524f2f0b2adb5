"""Keeps small factorisations on one thread.

NumPy and SciPy each bring a BLAS, whose idle threads spin. Woken for a millisecond's work, they
take the cores from each other and from the evaluations that follow.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_MAX_ROWS = 600  # beyond this, a factorisation lasts long enough for threads to pay
_lock = threading.RLock()  # two overlapping limits would not restore the user's setting


@contextlib.contextmanager
def threads_for(rows: int) -> Iterator[None]:
    if rows > _MAX_ROWS:
        yield
        return
    with _lock, _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # only a library that is loaded can be found
    return ThreadpoolController()
