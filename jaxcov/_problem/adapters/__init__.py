"""Fitted objects of other packages, in place of a function and a point. None is imported."""
