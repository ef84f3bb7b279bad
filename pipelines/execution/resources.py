"""Find the CPUs and memory that this process may use, which on a cluster are less than the host has."""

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
    """Return the number of CPUs that the scheduler, the container and the affinity mask all allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [count for name in _CPU_VARIABLES if (count := _integer_variable(name))][:1]
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # cgroup v2, then v1
        limits += [math.ceil(quota / period) for quota, period in _cgroup_numbers(*names)]
    return min(limits)


def available_memory_gb() -> float:
    """Return the memory, in GiB, that the scheduler, the container and the host all allow."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    ]
    if (
        megabytes := _integer_variable("SLURM_MEM_PER_NODE")
        or _integer_variable("SLURM_MEM_PER_CPU") * available_cpus()
    ):
        limits.append(megabytes * 2**20)
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] for numbers in _cgroup_numbers(name)]
    return min(limits) / 2**30


def _integer_variable(name: str) -> int:
    """Return an environment variable as an integer, or 0 if it is unset or is not one."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _cgroup_numbers(*names: str) -> Iterator[list[int]]:
    """Yield the numbers in the named limit files, for each control group of this process and its parents.

    A group is skipped if it lacks the files, or if they contain ``max`` or -1, which mean no limit.
    """
    try:
        groups = [line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for controllers, group in groups:
        # cgroup v1 mounts some controllers together, as cpu,cpuacct, and links each name to that folder.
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
