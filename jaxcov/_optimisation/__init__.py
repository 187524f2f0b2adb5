"""Minimises the function on its domain.

`minimum` descends and measures the Hessian by turns. `descent` is the one loop of steps: a descent
proposes each step, and a line search chooses its length. Steps come from a preconditioner, which is
a positive definite approximation B of the Hessian. The length of a move d is sqrt(d' B d), so that
lengths are in standard errors, or nearly. n is the number of coordinates.
"""
