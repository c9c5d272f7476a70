"""The folder of results, and the files in it."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from funcreg.data.messages import listing
from funcreg.errors import InputError
from funcreg.files import atomic_write
from funcreg.report.wording import printable

_LEDGER = ".funcreg-outputs"
_OURS = re.compile(
    r"(model\.funcreg|report\.html|summary\.txt|figure\.png|(coefficients|cv_results|excluded|fitted|regions)\.tsv"
    r"|(map|se|t|correlation)_.*\.nii\.gz|(test|confounding|accuracy)(_.*)?\.(txt|tsv|png|nii\.gz))",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+")


class Folder:
    """A folder of results. A ledger of the files written lets the next run remove those, and nothing else."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        """Find out now, before any work, whether the results can go here."""
        self.path, self._overwrite = Path(path).expanduser(), overwrite
        self._written: list[str] = []
        with _writing(self.path):
            nearest = next(place for place in (self.path, *self.path.parents) if os.path.lexists(place))
            tempfile.TemporaryFile(dir=nearest).close()
            present = sorted(filter(_OURS.fullmatch, os.listdir(self.path))) if nearest == self.path else []
        if present and not overwrite:
            raise InputError(
                f"{path} holds results already ({listing(present, 3, quote=False)}). Give another --out, or "
                "--overwrite to replace them."
            )

    def start(self) -> None:
        """Create the folder, and clear an earlier run's files, which would pass for this one's."""
        with _writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            if self._overwrite and (self.path / _LEDGER).is_file():
                earlier = set((self.path / _LEDGER).read_text(encoding="utf-8", errors="replace").splitlines())
                for name in filter(_OURS.fullmatch, earlier.intersection(os.listdir(self.path))):
                    (self.path / name).unlink()

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """A temporary path, which becomes the file of that name."""
        with atomic_write(self.path / name, self._overwrite) as temporary:
            yield temporary
        self._written.append(name)
        with atomic_write(self.path / _LEDGER, overwrite=True) as temporary:
            temporary.write_text("\n".join(self._written), encoding="utf-8")

    def text(self, name: str, content: object) -> None:
        with self.file(name) as path:
            path.write_text(f"{content}\n", encoding="utf-8")

    def table(self, name: str, table: pd.DataFrame) -> None:
        with self.file(name) as path:
            write_table(table, path)

    def image(self, name: str, image: Any) -> None:
        with self.file(name) as path:
            image.to_filename(path)

    def figure(self, name: str, figure: Any) -> None:
        from funcreg.report.canvas import png

        with self.file(name) as path:
            path.write_bytes(png(figure))


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Results cannot be written to {path}: {error.strerror}. Give --out a folder that you may write to."
        ) from error


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file by that extension, or else a TSV file, without the index."""
    safe = pd.DataFrame({at: column.astype(object).map(_as_text) for at, (_, column) in enumerate(table.items())})
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    header = [_as_text(str(name)) for name in table.columns]
    safe.to_csv(path, sep=separator, header=header, index=False, na_rep="n/a", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """Spreadsheets run a cell that starts with one of these signs, unless an apostrophe precedes it."""
    if not isinstance(cell, str):
        return cell
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell) else cell


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """A short, harmless part of a file name for each name, distinct even where case is ignored."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        plain = re.sub(r"[^\w-]+", "_", name.replace("[T.", "_")).strip("_-")
        stem = base = plain.encode()[:80].decode(errors="ignore") or "unnamed"
        copies = 1
        while stem.casefold() in taken:
            copies += 1
            stem = f"{base}-{copies}"
        stems[name] = stem
        taken.add(stem.casefold())
    return stems
