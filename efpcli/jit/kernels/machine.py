"""What this process may use of the machine. Containers and schedulers grant less than it has."""

import contextlib
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path

from efpcli import system
from efpcli.errors import SettingError

CGROUPS = Path("/sys/fs/cgroup")
granted_memory: list[int] = []
"""What a Dask worker allows the process that it has started."""


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """Yield the words of a cgroup file, for this process's group and for every group above it."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            groups |= {group, *group.parents}
    for group in sorted(groups):
        with contextlib.suppress(OSError):
            yield (CGROUPS / controller / group / name).read_text().split()


def available_cores() -> int:
    """Return the least of the affinity mask, the cgroup quota and the SLURM allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    older = zip(
        _cgroup_values("cpu", "cpu.cfs_quota_us"),
        _cgroup_values("cpu", "cpu.cfs_period_us"),
        strict=False,
    )
    for words in (*_cgroup_values("", "cpu.max"), *(quota + period for quota, period in older)):
        if len(words) == 2 and words[0].isdigit():
            limits.append(int(words[0]) // int(words[1]))
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


def available_memory() -> float:
    """Return the memory that we may use, in bytes: the least of physical memory, the cgroup limit
    and the address-space limit.
    """
    limits = [*system.memory_limits(), *granted_memory]
    files = (*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes"))
    limits += [int(words[0]) for words in files if words and words[0].isdigit()]
    return min((limit for limit in limits if limit > 0), default=math.inf)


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
