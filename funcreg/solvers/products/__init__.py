"""Solvers for large studies, which ask nothing of the images but their products with vectors."""

from funcreg.solvers.products.loss import ProductLoss
from funcreg.solvers.products.path import ProductTerm

__all__ = ["ProductLoss", "ProductTerm"]
