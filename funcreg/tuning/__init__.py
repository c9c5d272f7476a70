"""Folds, and the search over candidates: one implementation for every method."""

from funcreg.tuning.folds import CV, Folding
from funcreg.tuning.plan import Plan, Tuned

__all__ = ["CV", "Folding", "Plan", "Tuned"]
