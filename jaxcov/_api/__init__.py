"""The public functions, by subject: their docstrings, their checks, and the wiring."""
