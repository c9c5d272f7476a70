"""Losses: half the unit deviance of a family under its link, and the robust and margin losses."""

from funcreg.losses.families import Huber, HuberizedHinge, OptimalScoring, resolve_family
from funcreg.losses.loss import Loss

__all__ = ["Huber", "HuberizedHinge", "Loss", "OptimalScoring", "resolve_family"]
