"""What an exception means: an edge of the domain, a full device, or a fault to be shown."""

import re

# What Python, NumPy and SciPy raise outside a function's domain; LinAlgError is a ValueError.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)
# How JAX refuses to trace, transform, compile or run a program. Its own errors derive from these,
# and a rule that meets a case for which it was not written may fail an assertion.
JAX_REFUSALS = (TypeError, ValueError, RuntimeError, IndexError, OverflowError, AssertionError)
# Equinox's run-time checks, by which diffrax and optimistix report a solve that failed.
_FAILED_CHECK = "EquinoxRuntimeError"
# XLA's own failures begin with a status, and can arrive as ValueError or as JaxRuntimeError.
_STATUS = re.compile(
    r"(INTERNAL|UNKNOWN|INVALID_ARGUMENT|RESOURCE_EXHAUSTED|FAILED_PRECONDITION|UNIMPLEMENTED): "
)
# An exception in a callback reaches us as text: its frames, and then a line with its class.
_RAISED = re.compile(r'^  File ".*\n(?:    .*\n)*(?:[\w<>]+\.)*(\w+)(?::|$)', re.MULTILINE)


def is_domain_error(error: Exception) -> bool:
    if is_failed_check(error):
        return True
    if not _STATUS.match(str(error)):
        return isinstance(error, _DOMAIN_ERRORS)
    return any(_has_descendant(kind, _class_name(error)) for kind in _DOMAIN_ERRORS)


def is_xla_failure(error: Exception) -> bool:
    return bool(_STATUS.match(str(error)))


def is_failed_check(error: Exception) -> bool:
    return _class_name(error).endswith(_FAILED_CHECK)


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def _class_name(error: Exception) -> str:
    """That of the error, or of the one in a callback that it reports."""
    if not _STATUS.match(str(error)):
        return type(error).__name__
    return "".join(_RAISED.findall(str(error))[-1:])


def _has_descendant(kind: type[Exception], name: str) -> bool:
    return kind.__name__ == name or any(_has_descendant(k, name) for k in kind.__subclasses__())
