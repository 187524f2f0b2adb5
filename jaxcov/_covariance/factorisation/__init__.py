"""From a Hessian to a covariance: modes, polish and what they say of the fit."""
