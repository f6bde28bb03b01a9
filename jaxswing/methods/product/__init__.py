"""The default tree: a product of optimal grids, whose nodes hold means over their cells."""

from jaxswing.methods.product.method import ProductTree

__all__ = ["ProductTree"]
