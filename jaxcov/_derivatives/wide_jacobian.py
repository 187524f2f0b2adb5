"""The former home of two functions of `jacobian`."""

from jaxcov._derivatives.jacobian import largest_change, wide_jacobian

__all__ = ["largest_change", "wide_jacobian"]
