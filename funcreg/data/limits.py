"""The limits on input, and the memory that this process can still take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from funcreg.errors import InputError

FORMULA_CHARACTERS = 20_000
NESTING = 30
EXPANSION = 20_000
INTERACTION_ORDER = 6
DESIGN_COLUMNS = 2_000
SPLINE_COLUMNS = 200
DEGREE = 20
TABLE_CELLS = 50_000_000

# Asking the system costs more than an allocation this small.
_NEGLIGIBLE_BYTES = 32 * 2**20
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_memory() -> int:
    """Bytes left under the tightest of the machine's memory, a container's limit and ``ulimit -v``."""
    import psutil

    room = [psutil.virtual_memory().available, *cgroup_room()]
    with contextlib.suppress(ImportError):  # Windows has no resource module.
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - psutil.Process().memory_info().vms)
    return max(0, min(room))


def cgroup_room(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Bytes left in this process's control group and in each above it, for versions 1 and 2."""
    try:
        memberships = [line.split(":", 2) for line in own.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        controller = "memory" if "memory" in controllers.split(",") else controllers
        if controller not in _CGROUP_FILES:
            continue
        limit_file, usage_file, prefix = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (root / controller / part for part in (group, *group.parents)):
            try:
                room = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
            except (OSError, ValueError):  # No such group here, or its limit is "max".
                continue
            with contextlib.suppress(OSError, ValueError, KeyError):
                # The kernel gives up file cache before it kills anything.
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room += int(usage[f"{prefix}inactive_file"]) + int(usage[f"{prefix}active_file"])
            yield room


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of ``size`` bytes that cannot succeed."""
    if size > _NEGLIGIBLE_BYTES and size > (available := available_memory()):
        raise InputError(
            f"{what} would take {size / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}"
        )
