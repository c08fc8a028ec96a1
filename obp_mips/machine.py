"""The cores and the memory that this process may use, inside a container too."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_memory() -> float:
    """The machine's bytes or, if fewer, the container's or those left to this process."""
    limits = [psutil.virtual_memory().total]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - process.memory_info().vms)
    of_groups = _limits("memory", ["memory.max"], ["memory.limit_in_bytes"])
    return min([*limits, *(limit for (limit,) in of_groups)])


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


@cache
def _quota() -> float:
    limits = _limits("cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return min((time / period for time, period in limits), default=math.inf)


def _limits(controller: str, *versions: list[str]) -> Iterator[list[int]]:
    """The numbers in each version's files, for this process's control group and all above it."""
    lines = [""]
    with suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for controllers, _, path in (line.partition(":")[2].partition(":") for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        member_of = PurePosixPath(path.lstrip("/"))
        for group in (member_of, *member_of.parents):
            folder = MOUNT / (controllers and controller) / group
            for names in versions:
                with suppress(OSError, ValueError):  # No limit is "max", or -1.
                    words = " ".join((folder / name).read_text() for name in names).split()
                    if min(numbers := list(map(int, words))) > 0:
                        yield numbers
