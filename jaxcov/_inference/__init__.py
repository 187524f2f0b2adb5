"""What is built on a covariance: fitting, robust errors, profiles and derived quantities."""
