"""The ways of running a function: compiled, serial, or pooled over an executor."""
