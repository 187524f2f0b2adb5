import contextlib
import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxcov

ROOT = Path(__file__).parent.parent


def codes(result):
    return {diagnostic.code for diagnostic in result.diagnostics}


def routes(batch):
    """The count of a batch's fits on each route that any took."""
    names = ("compiled", "together", "alone", "left", "no value")
    return {name: int(count) for name, count in zip(names, np.bincount(batch._routes)) if count}


def diagnostic(result, code):
    return next(d for d in result.diagnostics if d.code == code)


def flagged(function, *args, **options):
    """Call a function whose result must not be ok, with exactly one warning."""
    with pytest.warns(jaxcov.CovarianceWarning) as caught:
        result = function(*args, **options)
    assert [w.category for w in caught].count(jaxcov.CovarianceWarning) == 1
    assert not np.all(result.ok)
    return result


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxcov.CovarianceWarning)
        return function(*args, **options)


def as_huge(function, *args, **options):
    """Call a function as if the model had many thousands of parameters, given a `max_memory`.

    A small one shows that nothing falls back on dense matrices. With none, the call is as usual.
    """
    if options.get("max_memory") is None:
        return function(*args, **options)
    with mock.patch.multiple("jaxcov._evaluation.memory", _LARGE=0, _HUGE=0):
        return function(*args, **options)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration_secs, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(source, *arguments, **environment):
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "examples")))
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return output


def assert_within_bound(result, truth, reference_error=1e-13):
    """The one rule for "within the bound", for the standard errors that `truth` has.

    The bound is an estimate that should cover 99% of errors. So one error in a hundred may
    exceed it, and none may reach twice it. `reference_error` is the relative error of `truth`.
    """
    truth = np.broadcast_to(truth, result.stderr.shape)
    known = np.isfinite(truth) & (truth > 0)
    error = np.abs(result.stderr[known] / truth[known] - 1)
    ratio = error / (result.stderr_rel_error[known] + reference_error)
    assert ratio.max() <= 2, f"an error is {ratio.max():.3g} times its bound"
    assert np.sum(ratio > 1) <= -(-ratio.size // 100), f"{np.sum(ratio > 1)} exceed their bounds"
