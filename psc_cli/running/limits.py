"""The cores and the memory that a process may use: the machine's, or less in a container or a batch job."""

import math
import os
from contextlib import suppress
from pathlib import Path

_SYSTEM = Path("/")


def available_bytes(root: Path = _SYSTEM) -> float:
    """The machine's memory, or the lowest limit of the process's control groups."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    mount = root / "sys/fs/cgroup"
    for group in _control_groups(root):
        for path in mount / group / "memory.max", mount / "memory" / group / "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(float(path.read_text()))
    return min(limits)


def available_cores(root: Path = _SYSTEM) -> int:
    """The cores that the process may run on, or as many as its quota of processor time can keep busy."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    mount = root / "sys/fs/cgroup"
    for group in _control_groups(root):
        first_version = [mount / "cpu" / group / name for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
        for paths in [mount / group / "cpu.max"], first_version:
            with suppress(OSError, ValueError):  # without a limit, the quota is `max` or -1
                quota, period = (int(word) for path in paths for word in path.read_text().split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _control_groups(root: Path) -> set[Path]:
    """The process's own and all that enclose them, since each one's limits hold."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            path = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {path, *path.parents}
    return groups
