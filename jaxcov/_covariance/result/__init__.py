"""Results as plain data. The public classes in `_fronts` add their methods."""
