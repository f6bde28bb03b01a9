"""Nodes and a conditional expectation for each date, from a model and grids."""
