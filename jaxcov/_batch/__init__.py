"""Batches of fits: the routes that they take, and the result that is put together from those."""
