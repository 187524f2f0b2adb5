"""From weighted draws to moments, their errors, and a verdict on them."""
