"""Triangular factors of large symmetric matrices, and the parts of their inverses."""
