"""The score statistics of the images, seen sharp and smoothed, with and without their strongest modes."""

from funcreg.inference.scoring.answers import ImageScores, answers

__all__ = ["ImageScores", "answers"]
