"""The curved proposal, which follows funnels and ridges, and the search that calls for it."""
