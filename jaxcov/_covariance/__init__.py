"""The one pipeline: measure, hold, factorise, refine, diagnose and report."""
