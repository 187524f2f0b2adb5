"""Steps, stencils, extrapolation and error estimates, as array code over whole stages."""
