"""An evaluator of the terms whose sum is another evaluator's function."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from jaxcov._evaluators.engines.compiled import CompiledEngine
from jaxcov._evaluators.evaluator import Evaluator
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._evaluators.summands import summands
from jaxcov._problem.problem import FlatFunction, Problem

_CALL_NUMBERS = 2**17  # terms or coordinates in one call, which are allocated whole


def may_have_terms(whole: Evaluator) -> bool:
    """Whether the function of one fit was traced as a sum, or was given as terms."""
    problem = whole.problem
    if not problem.scalar or problem.per_fit is not None:
        return False
    if isinstance(whole.engine, CompiledEngine):
        return summands(whole.engine.program, problem.origin.shape[1]).shape != (1,)
    return isinstance(problem.fun, FlatFunction) and problem.fun.summed


@contextlib.contextmanager
def open_terms(whole: Evaluator) -> Iterator[Evaluator]:
    """Its calls count as those of `whole`, and go to the same checkpoint."""
    opening = _traced if isinstance(whole.engine, CompiledEngine) else _given
    problem = whole.problem
    silent = replace(problem, resources=replace(problem.resources, progress=False))
    whole.reserve(1)  # opening may call the function
    with opening(whole, silent) as evaluator, evaluator.charged_to(whole):
        yield evaluator


@contextlib.contextmanager
def _traced(whole: Evaluator, problem: Problem) -> Iterator[Evaluator]:
    assert isinstance(whole.engine, CompiledEngine)
    size = problem.origin.shape[1]
    problem = problem.vector_valued(problem.fun, problem.label)
    engine = CompiledEngine(problem, summands(whole.engine.program, size))
    # Each point has a direction of its own, and a long value. The block is the one that passed
    # the check against direct calls.
    points = max(_CALL_NUMBERS // max(size, *engine.shape), 1)
    block = min(whole.engine.sizes.block, points)
    blocks = points // block
    table = 2 * blocks * block * len(engine.placement.devices)
    engine.sizes = engine.sizes._replace(block=block, blocks=blocks, table=table)
    with contextlib.closing(engine), contextlib.closing(Evaluator(problem, engine)) as evaluator:
        yield evaluator


def _given(whole: Evaluator, problem: Problem) -> contextlib.AbstractContextManager[Evaluator]:
    problem = problem.unsummed()
    if problem.resources.backend == "auto":  # tracing has been tried
        problem = replace(problem, resources=replace(problem.resources, backend="python"))
    return open_evaluator(problem, finite=False)
