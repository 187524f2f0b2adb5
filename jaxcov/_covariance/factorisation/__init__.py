"""From a Hessian to a covariance, by eigenvectors, a Cholesky factor or a sparse L D L'."""
