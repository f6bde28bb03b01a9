"""Optimal quantization: finite grids that stand in for a probability law."""

from jaxswing.quantization.grid import Grid
from jaxswing.quantization.optimal import optimal_grid

__all__ = ["Grid", "optimal_grid"]
