"""From the user's function to a program, and the check that the two agree."""
