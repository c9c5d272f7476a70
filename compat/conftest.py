import warnings
from pathlib import Path

import pytest

from compat.live import must_run, why_not


@pytest.fixture
def needs_r():
    """Call it with the R packages that a test needs. What is not run shows in the warnings and the skips."""

    def check(*packages):
        if reason := why_not(*packages):
            if must_run(*packages):
                pytest.fail(f"CI must run this test against R. {reason}")
            warnings.warn(f"LIVE COMPARISON WITH R NOT RUN. {reason}", stacklevel=1)
            pytest.skip(f"NOT COMPARED WITH R. {reason}")

    return check


@pytest.fixture
def shared():
    """Other people's data, which lies beside the checkout and is no part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder
