"""Gradients and Hessian products by autodiff."""
