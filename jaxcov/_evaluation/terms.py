"""An evaluator of the terms whose sum is another evaluator's function."""

import contextlib
from collections.abc import Iterator

from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._evaluation.summands import has_terms, terms_engine
from jaxcov._problem.problem import FlatFunction


def may_have_terms(whole: Evaluator) -> bool:
    """Whether the function of one fit was traced as a sum, or was given as terms."""
    if isinstance(whole.engine, CompiledEngine):
        return has_terms(whole.engine)
    fun = whole.problem.fun
    return whole.problem.per_fit is None and isinstance(fun, FlatFunction) and fun.summed


@contextlib.contextmanager
def open_terms(whole: Evaluator) -> Iterator[Evaluator]:
    """It shares the budget of `whole`, and so its count, cap, progress bar and checkpoint."""
    problem, budget = whole.problem, whole.budget
    if isinstance(whole.engine, CompiledEngine):
        problem = problem.vector_valued(problem.fun, problem.label)
        evaluator = Evaluator(problem, terms_engine(whole.engine), budget)
        if whole.section is not None:
            evaluator.section = whole.section + b"terms"
        yield evaluator
        return
    with open_evaluator(problem.unsummed(), budget, finite=False) as evaluator:
        yield evaluator
