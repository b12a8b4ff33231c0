"""The cores and the memory that this process may use, within any container's limits."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *_quotas()])


@functools.cache  # every solve asks
def _quotas() -> list[int]:
    """The CPU quotas of this process's control groups, rounded up to whole cores."""
    pairs = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2]


def memory_bytes() -> int | None:
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [n for folder in _folders("memory") for name in names for n in _numbers(folder / name)]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=None)


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux cgroups, version 1 or 2, and of their ancestors."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, path = _GROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / part for part in (path, *path.parents))


def _numbers(path: Path) -> list[int]:
    """The limits in a cgroup file, skipping `max` and -1, which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
