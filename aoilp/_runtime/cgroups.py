"""The memory limit and CPU quota of Linux's control groups, as in a container or a Slurm job.

A process belongs to one group in each hierarchy, and the limits of all parent groups apply too.
Version 2 has one hierarchy, and version 1 has one for each controller.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_OWN = Path("/proc/self")
# Version 1 writes "no limit" as a number near 2**63.
_UNLIMITED = 2**60


def memory_left() -> float:
    """Return the bytes still available. The file cache counts as free, as Linux can reclaim it."""
    left = math.inf
    for folder in _folders(_OWN, "memory"):
        limit = _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
        if limit and limit[0] < _UNLIMITED:
            used = dict(line.split()[:2] for line in _lines(folder / "memory.stat"))
            held = ("anon", "shmem") if "anon" in used else ("total_rss", "total_shmem")
            left = min(left, limit[0] - sum(int(used.get(kind, 0)) for kind in held))
    return left


def cpu_quota() -> float:
    """Return the CPU quota, as a number of cores."""
    quota = math.inf
    for folder in _folders(_OWN, "cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        times = [number for name in files for number in _numbers(folder / name)]
        if len(times) == 2 and min(times) > 0:
            quota = min(quota, times[0] / times[1])
    return quota


@cache
def _folders(process: Path, controller: str) -> list[Path]:
    """Return the folders of the process's groups, and of their parent groups."""
    folders: list[Path] = []
    for line in _lines(process / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for root, mount in _mounts(process, controller if controllers else None):
            # A container sees only its own part of the hierarchy.
            inside = PurePosixPath()
            with suppress(ValueError):
                inside = PurePosixPath(group).relative_to(root)
            folders += [mount / part for part in (inside, *inside.parents)]
    return folders


def _mounts(process: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Yield the root group and folder of each mount of ``controller``, or of version 2 if None."""
    for line in _lines(process / "mountinfo"):
        place, _, source = (part.split() for part in line.partition(" - "))
        has_controller = source[0] == "cgroup" and controller in source[-1].split(",")
        if has_controller if controller else source[0] == "cgroup2":
            yield place[3], Path(place[4])


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _numbers(file: Path) -> list[int]:
    """Return the integers in a file, or none if the file is missing or says "max"."""
    try:
        return [int(word) for line in _lines(file) for word in line.split()]
    except ValueError:
        return []
