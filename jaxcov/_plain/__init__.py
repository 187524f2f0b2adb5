"""The covariance as one JAX program, which certifies the plain case and diagnoses nothing."""
