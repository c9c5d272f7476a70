"""The score statistics of the images, seen sharp and smoothed, with and without their strongest modes."""

from funcreg.inference.scoring.answers import ImageScores, answers, sample_columns, sampled

__all__ = ["ImageScores", "answers", "sample_columns", "sampled"]
