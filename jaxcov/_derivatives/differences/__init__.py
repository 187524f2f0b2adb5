"""Differences along lines: steps, stencils, noise and extrapolation."""
