"""Checks the call, and turns it into a function of one flat vector."""
