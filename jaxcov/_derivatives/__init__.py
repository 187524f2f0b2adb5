"""Derivatives from function values, from the terms of a sum, or by autodiff."""
