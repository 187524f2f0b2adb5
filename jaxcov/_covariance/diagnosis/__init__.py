"""From measurements to named findings."""
