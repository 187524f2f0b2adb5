"""Minimising the function on its domain."""
