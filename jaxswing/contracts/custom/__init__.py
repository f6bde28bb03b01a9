"""A contract of the user's own, from tables."""
