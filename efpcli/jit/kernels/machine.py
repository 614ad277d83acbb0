"""What this process may use of the machine. Containers and schedulers grant less than it has."""

import contextlib
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil

from efpcli.errors import SettingError

CGROUPS = Path("/sys/fs/cgroup")
granted_memory: list[int] = []
"""What a Dask worker allows the process that it has started."""


def _container_limits() -> Iterator[int]:
    """Yield the limits on memory of this process's cgroup, and of every group above it."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for path in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((CGROUPS / path).read_text())


def available_cores() -> int:
    """Return the least of the affinity mask, the container's quota and the SLURM allocation."""
    import loky

    allocations = (os.environ.get(f"SLURM_CPUS_{name}", "") for name in ("PER_TASK", "ON_NODE"))
    return max(1, min([loky.cpu_count(), *map(int, filter(str.isdigit, allocations))]))


def available_memory() -> int:
    """Return the least of the physical memory and of the limits that were set on it, in bytes."""
    limits = [psutil.virtual_memory().total, *_container_limits(), *granted_memory]
    if psutil.LINUX:
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def require_memory(size: float, key: str, what: str) -> None:
    """Refuse, before anything is allocated, a setting that needs `size` bytes."""
    available = available_memory()
    if size > available:
        raise SettingError(
            key,
            f"{what} need about {size / 1e9:,.1f} GB of memory; {available / 1e9:,.1f} GB exist",
        )


def cpu_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
