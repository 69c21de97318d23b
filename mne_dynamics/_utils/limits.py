"""Refusing a request that exceeds the memory left, with a size that would do."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files of the limit and the usage, and the prefix of the rows of statistics.
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_CGROUP_V2 = "memory.max", "memory.current", ""
_CACHE = "active_file", "inactive_file"  # counted as used, but would give way
OVERRIDE = "MNE_DYNAMICS_MEMORY_GB"

# However much memory there is, more than these take hours and serve no analysis.
MAX_COUNT = 1_000_000  # of frequencies, lags of a response, surrogates or resamples
MAX_ORDER = 5_000  # of an autoregression
MAX_ROUNDS = 100  # of a search that ends by itself long before
# A suggestion leaves room for what the process takes before it is tried.
_SUGGESTED_SHARE = 0.8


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


class TooLargeError(ValueError, MemoryError):
    """A request that is refused for its size, before any memory has run out."""


def check_size(
    name: str,
    count: int,
    n_bytes: Callable[[float], float],
    *,
    most: int | None = None,
    seconds: Callable[[int], float] | None = None,
    remedy: str = "",
) -> None:
    """Refuse a count that is above a fixed limit or needs too much memory.

    Parameters
    ----------
    name : str
        The argument that sets the count, as the user knows it.
    count : int
        What was asked for.
    n_bytes : callable
        The peak memory for any count. It must not fall as the count grows.
    most : int | None
        A limit that holds whatever the memory.
    seconds : callable | None
        For an argument that is a time, its value at a count.
    remedy : str
        A sentence on other ways to make the request smaller.
    """

    def setting(n: int) -> str:
        return f"{name} = {n}" if seconds is None else f"{name} = {seconds(n):.8g} s"

    available = available_memory()
    if most is not None and count > most:
        problem = "is above the limit"
    elif (needed := n_bytes(float(count))) > available:
        problem = (
            f"would need {needed / 1e9:.3g} GB of memory, but only "
            f"{available / 1e9:.3g} GB is available"
        )
        remedy = f"{remedy} If there is more, set {OVERRIDE}.".lstrip()
    else:
        return
    fits = largest_fit(min(count, most or count), n_bytes)
    advice = f"{setting(fits)} would fit." if fits else "No smaller value would fit."
    raise TooLargeError(f"{setting(count)} {problem}. {advice} {remedy}".rstrip())


def largest_fit(count: int, n_bytes: Callable[[float], float]) -> int:
    """Find the count to suggest, up to the given one. 0 means that none fits."""
    counts = range(1, min(count, 2**62) + 1)
    room = _SUGGESTED_SHARE * available_memory()
    return bisect_right(counts, room, key=lambda n: n_bytes(float(n)))


def check_duration(
    name: str, n_times: int, sfreq: float, bytes_each: float, remedy: str = ""
) -> None:
    """Refuse a length of time whose samples need too much memory."""
    check_size(
        name,
        n_times,
        lambda n: n * bytes_each,
        seconds=lambda n: n / sfreq,
        remedy=remedy,
    )
