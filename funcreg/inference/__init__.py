"""Tests, confounding and held-out accuracy, for any method."""
