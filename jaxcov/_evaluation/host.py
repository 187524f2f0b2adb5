"""The cores and the memory are described in `memory`."""

from jaxcov._evaluation.memory import cpu_count, host_memory, keep_freed_memory

__all__ = ["cpu_count", "host_memory", "keep_freed_memory"]
