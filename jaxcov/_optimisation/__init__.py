"""Minimising the function on its domain.

The work is done in a frame: a matrix whose columns are moves of about one standard error, in
which the Hessian is near the identity. Lengths and slopes are in its units unless they say so.
"""
