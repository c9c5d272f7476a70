"""Writing files so that none is overwritten silently or left half written."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from funcreg.errors import InputError


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place once the block has ended well.

    The temporary name ends as ``path`` does, for writers that choose a format by the extension.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a path. Give the name of the file to write.")
    # Through a link, it is the file that is replaced and not the link.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-50:]}")
    try:
        _check_target(target, path, overwrite)
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _check_target(target, path, overwrite)
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Give a place in a folder that exists, "
            "has room, and that you may write to."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _check_target(target: Path, given: str | os.PathLike[str], overwrite: bool) -> None:
    if not target.exists():
        return
    if not target.is_file():
        raise InputError(f"{given} is a folder or a device, not a file. Give the name of the file to write.")
    if not overwrite:
        raise InputError(f"{given} exists already. Give another path, or overwrite=True to replace it.")
