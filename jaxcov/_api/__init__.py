"""The public functions, one to a file: the docstring, the checks, and the wiring."""
