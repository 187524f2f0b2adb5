"""The journal of finished values, and what ties it to one problem."""
