"""The CPUs and memory that this process may use: the job's allocation, not the host's."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")


def available_cpus() -> int:
    """How many CPUs the scheduler, the container and the affinity mask allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [count for name in _CPU_VARIABLES if (count := _variable(name))][:1]
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # versions 2 and 1
        limits += [math.ceil(quota / period) for quota, period in _cgroup_numbers(*names)]
    return min(limits)


def available_memory_gb() -> float:
    """How much memory the scheduler, the container and the host allow."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    ]
    if megabytes := _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * available_cpus():
        limits.append(megabytes * 2**20)
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] for numbers in _cgroup_numbers(name)]
    return min(limits) / 2**30


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _cgroup_numbers(*names: str) -> Iterator[list[int]]:
    """The limits in these files of our control groups and of those above them. max and -1 are none."""
    try:
        groups = [line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for controllers, group in groups:
        # Version 1 mounts some controllers together, and links each one's own name to the pair.
        for mount, folder in product(
            {controllers, *controllers.split(",")}, (Path(group), *Path(group).parents)
        ):
            try:
                place = _CGROUPS / mount / folder.relative_to("/")
                words = [word for name in names for word in (place / name).read_text().split()]
            except (OSError, ValueError):
                continue
            if words and all(word.isdecimal() for word in words):
                yield list(map(int, words))
