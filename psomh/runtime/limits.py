"""The cores and the memory that this process may use, containers included."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")
_ASSUMED_MEMORY = 256 << 30  # where the system does not say: generous, so as to refuse little


def usable_cores() -> int:
    """The cores in this process's affinity mask, or fewer under a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    least = cores or 1
    for folder in _group_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            least = min(least, math.ceil(quota[0] / quota[1]))
    return least


def usable_memory() -> int:
    """The machine's memory in bytes, or less under a container's limit or the process's own."""
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, OSError, ValueError):
        sizes = [_ASSUMED_MEMORY]
    for folder in _group_folders("memory"):
        sizes += _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
    return min([*sizes, *_unmapped_bytes()])


def _unmapped_bytes() -> Iterator[int]:
    """What is left under `ulimit -v` and `ulimit -d`, which count libraries and stacks too."""
    try:
        import resource
    except ImportError:  # Windows
        return
    status = _text(_STATUS)
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            mapped = re.search(rf"{field}:\s*(\d+) kB", status)
            yield max(limit - (1024 * int(mapped[1]) if mapped else 0), 0)


def _group_folders(controller: str) -> Iterator[Path]:
    """This process's control group, of version 1 or 2, and those that contain it."""
    for line in _text(_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_ROOT / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. "max" and -1 both mean that there is no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
