"""The plain pass and the search that leads to it: array code over an axis of fits.

All of it but L-BFGS is written once, for NumPy and JAX. Given NumPy it serves any function and
compiles nothing. Given JAX it is `covariance_fn`, and the blocks of a large batch.
"""
