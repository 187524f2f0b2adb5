"""Fitted results of statsmodels: which function each minimised, and over what."""
