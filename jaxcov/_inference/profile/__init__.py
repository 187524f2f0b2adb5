"""Profile likelihoods: the interval of one parameter, and the region of two."""
