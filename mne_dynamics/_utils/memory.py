"""The memory that this process can still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the usage, and the part of that which is a cache that would give way.
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
_CGROUP_V2 = "memory.max", "memory.current", "inactive_file"


def available_memory() -> float:
    """Get the bytes that the machine, the rlimits and the control groups all leave."""
    rooms = psutil.virtual_memory().available, *_rlimit_rooms(), *_cgroup_rooms()
    return max(min(rooms), 0)


def _rlimit_rooms() -> Iterator[float]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # on the systems that enforce these
        used = process.memory_info()
        usage = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}
        for kind, taken in usage.items():
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _cgroup_rooms() -> Iterator[float]:
    """Give the room in each control group of the process, and in those above it."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controllers / group
            # A container hides some groups, and one without a limit says "max".
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text())
                room -= int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                yield room + int(words[words.index(cache) + 1])
