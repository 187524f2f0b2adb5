"""Minimises the function on its domain.

`minimum` descends and measures the Hessian by turns. In a `descent`, each step is proposed by BFGS,
or for a large sparse model by Newton's method, and the `line_search` chooses its length. Steps come
from a preconditioner, which is a positive definite approximation B of the Hessian. The length of a
move d is sqrt(d' B d), so that lengths are in standard errors, or nearly. n is the number of
coordinates.
"""
