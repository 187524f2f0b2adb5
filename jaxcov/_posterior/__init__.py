"""The posterior mean and covariance by importance sampling.

A checkpoint knows a round of points only by a hash of their bits, and each round here depends on
those before it. So a change to a threshold, to the size of a block, or even to the rounding of a
pilot's weights or a grid's nodes makes a saved checkpoint lose every later value.
"""
