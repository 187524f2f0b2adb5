"""The plain proposal, a skewed multivariate t: drawing from it, and fitting it to pilot draws."""
