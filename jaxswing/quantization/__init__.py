"""Optimal grids for probability laws. This package knows nothing of finance."""
