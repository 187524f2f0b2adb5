"""An evaluator of the terms whose sum is another evaluator's function."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.summands import has_terms, terms_engine
from jaxcov._problem.problem import FlatFunction, Problem


def may_have_terms(whole: Evaluator) -> bool:
    """Whether the function of one fit was traced as a sum, or was given as terms."""
    if isinstance(whole.engine, CompiledEngine):
        return has_terms(whole.engine)
    fun = whole.problem.fun
    return whole.problem.per_fit is None and isinstance(fun, FlatFunction) and fun.summed


@contextlib.contextmanager
def open_terms(whole: Evaluator) -> Iterator[Evaluator]:
    """Its calls count as those of `whole`, and go to the same checkpoint."""
    opening = _traced if isinstance(whole.engine, CompiledEngine) else _given
    problem = whole.problem
    silent = replace(problem, resources=replace(problem.resources, progress=False))
    whole.reserve(1)  # opening may call the function
    with opening(whole, silent) as evaluator, evaluator.charged_to(whole):
        yield evaluator


def _traced(whole: Evaluator, problem: Problem) -> contextlib.AbstractContextManager[Evaluator]:
    assert isinstance(whole.engine, CompiledEngine)
    problem = problem.vector_valued(problem.fun, problem.label)
    return contextlib.closing(Evaluator(problem, terms_engine(whole.engine)))


def _given(whole: Evaluator, problem: Problem) -> contextlib.AbstractContextManager[Evaluator]:
    problem = problem.unsummed()
    if problem.resources.backend == "auto":  # tracing has been tried
        problem = replace(problem, resources=replace(problem.resources, backend="python"))
    return open_evaluator(problem, finite=False)
