import pytest

from funcreg.data.images import stacks
from funcreg.matrix.streamed import matrix
from funcreg.methods import ridge_space


@pytest.fixture
def make_large(monkeypatch):
    """Once this is called, any study takes the solvers of a large one."""

    def switch():
        monkeypatch.setattr(matrix, "is_large", lambda shape: True)
        monkeypatch.setattr(ridge_space, "MOST_COMPRESSED", 0)

    return switch


@pytest.fixture
def in_place(monkeypatch):
    """No array is so small that it is copied."""
    monkeypatch.setattr(stacks, "_WORTH_LEAVING", 0)
