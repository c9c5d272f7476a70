"""Results that are shared among the views of the same rows, for as long as one of those views lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self
from weakref import WeakKeyDictionary, WeakValueDictionary, ref

from funcreg.matrix.base import ImageMatrix
from funcreg.matrix.passes import Request, together


class _Shelf(dict[tuple, Any]):
    """Unlike a plain dict, it can be referred to weakly."""


# A matrix never changes, so nothing here goes stale. Only its views keep a shelf alive.
_BY_VIEW: WeakKeyDictionary[ImageMatrix, _Shelf] = WeakKeyDictionary()
_BY_ROWS: WeakValueDictionary[tuple, _Shelf] = WeakValueDictionary()


def once(images: ImageMatrix, key: tuple, compute: Callable[[], Any]) -> Any:
    """``compute()``, which must depend on nothing but these rows and ``key``, and must not hold the images."""
    if (shelf := _BY_VIEW.get(images)) is None:
        origin, rows = images.origin()
        shelf = _BY_VIEW[images] = _BY_ROWS.setdefault((ref(origin), rows.tobytes()), _Shelf())
    return shelf[key] if key in shelf else _Shelving(shelf, key, compute).answer()


@dataclass(frozen=True, eq=False)
class _Shelving(Request):
    """Tasks that share passes would otherwise each compute it, side by side."""

    shelf: _Shelf
    key: tuple
    compute: Callable[[], Any]

    @classmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        distinct = {(id(one.shelf), one.key): one for one in requests if one.key not in one.shelf}.values()
        calls = [one.compute for one in distinct]
        for one, result in zip(
            distinct, together(calls) if len(calls) > 1 else (call() for call in calls), strict=True
        ):
            one.shelf[one.key] = result
        return [one.shelf[one.key] for one in requests]

    @property
    def kind(self) -> None:
        return None
