"""The one way to a minimum."""

from jaxcov._differences.base_point import BasePoint
from jaxcov._methods.method import Method
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.newton import Minimum, settle


def minimise(start: BasePoint, method: Method) -> Minimum:
    """The local minimum reached from `start`, with its solution by `method`."""
    return settle(descend(start), method)
