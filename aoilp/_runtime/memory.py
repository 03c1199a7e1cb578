"""How much memory there is, and how sizes are read and written."""

import re
from pathlib import Path

import psutil

from aoilp._runtime import checks
from aoilp.errors import InvalidInput

_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def available() -> float:
    """Return the bytes free for this process, within its container's limit if it has one."""
    free = float(psutil.virtual_memory().available)
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            free = min(free, int(Path(name).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


def limit(memory_limit: float | str | None) -> float:
    """Return in bytes a limit such as ``"4GB"``; None means what is available."""
    if memory_limit is None:
        return available()
    if not isinstance(memory_limit, str):
        return checks.positive("memory_limit", memory_limit)
    match = re.fullmatch(r"(\d*\.?\d+) *([kmgt])(i?)b?", memory_limit.strip().lower())
    if not match:
        raise InvalidInput(
            f"memory_limit must be a size with a unit, such as 4GB or 500MB, not {memory_limit!r}"
        )
    size = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    return checks.positive("memory_limit", size)


def describe(size: float) -> str:
    units = {"MB": 1e6, "GB": 1e9, "TB": 1e12}
    unit = next((name for name, factor in units.items() if size < 999.5 * factor), "TB")
    return f"{size / units[unit]:.3g} {unit}"
