"""A quick, seeded version of benchmarks/calibration.py: it catches a level that is far off, or no power."""

import pytest
from scipy import stats

from benchmarks.calibration import CASES, rate

STUDIES = 30


@pytest.mark.parametrize("case", CASES)
def test_level_and_power(case):
    studies = 200 if case.startswith("response image") else STUDIES
    assert rate(case, 0.0, studies) <= stats.binom.ppf(0.999, studies, 0.05) / studies
    assert rate(case, 1.0, 5) >= 0.8
