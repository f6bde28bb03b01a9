"""Joins contracts, markets and trees to the backward induction."""
