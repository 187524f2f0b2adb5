"""The Hessian of a sum from its terms: parameters that share no term are moved together."""
