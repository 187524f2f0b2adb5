"""The evaluator of terms is opened in `routes`."""

from jaxcov._evaluation.routes import may_have_terms, open_terms

__all__ = ["may_have_terms", "open_terms"]
