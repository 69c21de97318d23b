"""The memory that this process can still take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files of the limit and the usage, and the prefix of the rows of statistics.
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_CGROUP_V2 = "memory.max", "memory.current", ""
_CACHE = "active_file", "inactive_file"  # counted as used, but would give way
OVERRIDE = "MNE_DYNAMICS_MEMORY_GB"


def available_memory() -> float:
    """Get the bytes that the machine, the rlimits and the control groups all leave."""
    if text := os.environ.get(OVERRIDE):
        with suppress(ValueError):
            if float(text) > 0:
                return 1e9 * float(text)
        raise ValueError(
            f"{OVERRIDE} must be a positive number of gigabytes or inf, got {text!r}."
        )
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
        limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controllers / group
            # A container hides some groups, and one without a limit says "max".
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text())
                room -= int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                stat = dict(zip(words[::2], words[1::2], strict=True))
                yield room + sum(int(stat.get(prefix + row, 0)) for row in _CACHE)
