"""The cores and the memory that this process may use."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import dials.util.mp
import psutil

# The files that hold a control group's limit, its use, and the cache that it would give up.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_cores() -> int:
    """Return the cores that dials.integrate would use."""
    try:
        from dials.util.system import CPU_COUNT
    except ImportError:
        return int(dials.util.mp.available_cores())
    return int(CPU_COUNT)


def cores_allowed(nproc: object) -> int:
    """Return the parameter `nproc` as a number: all the cores, if it is None or Auto."""
    return nproc if isinstance(nproc, int) else available_cores()


def available_memory() -> int:
    """Return the bytes left under the machine's, the control groups' and ulimit's limits."""
    left = [psutil.virtual_memory().available, *cgroup_room()]
    used = psutil.Process().memory_info()
    if sys.platform == "linux":
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - taken)
    return int(max(min(left), 0))


def cgroup_room(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Yield the room in each control group that holds this process, of version 1 or 2."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, path = line.split(":", 2)
        if (
            kind := "memory" if "memory" in controllers.split(",") else controllers
        ) in CGROUP_FILES:
            limit, use, cache = CGROUP_FILES[kind]
            for group in (Path(path), *Path(path).parents):
                folder = root / kind / group.relative_to("/")
                with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    counts = dict(
                        row.split() for row in (folder / "memory.stat").read_text().splitlines()
                    )
                    yield room + int(counts.get(cache, 0))
