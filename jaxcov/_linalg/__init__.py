"""Array helpers, and triangular factors of dense and sparse symmetric matrices."""
