"""The posterior mean and covariance by importance sampling."""
