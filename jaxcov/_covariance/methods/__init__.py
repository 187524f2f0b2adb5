"""The methods: each turns an evaluator into a Hessian, a covariance and findings."""
