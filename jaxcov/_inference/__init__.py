"""What is built on a covariance: robust errors, profiles, derived quantities, comparisons."""
