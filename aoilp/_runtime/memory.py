"""The available memory, and the memory limit.

The limit is enforced in two ways. Work whose size is known calls `require` before it allocates.
Other work is stopped by `enforce`, which every checkpoint calls, once the process is too large.
"""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import psutil

from aoilp._runtime import cgroups, checks
from aoilp._runtime.context import setting
from aoilp.errors import InvalidInput, ModelTooLarge

if sys.platform != "win32":
    import resource

# The bytes that Python and the libraries use once loaded: resident memory, and address space.
LIBRARIES, _LIBRARIES_ADDRESSES = 2e8, 6e8
# Loading and compiling take up to this many bytes, which do not count against a call's limit.
_LOADING = 4e8
_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


@dataclass(frozen=True)
class _Limit:
    size: float = math.inf  # the limit as the user gave it
    ceiling: float = math.inf  # the largest resident size allowed for the process
    earlier_peak: float = 0.0
    source: str = "memory_limit"


_current = ContextVar("memory limit", default=_Limit())  # noqa: B039 (it is immutable)


@contextmanager
def limited(memory_limit: float | str | None, whole_process: bool = False) -> Iterator[None]:
    """Limit the memory that the block adds, or that of the whole process. Outer limits apply."""
    outer, size = _current.get(), math.inf if memory_limit is None else limit(memory_limit)
    if whole_process:
        # A command run from within a larger program is not charged for that program's memory.
        ceiling = min(size + max(resident() - LIBRARIES, 0), resident() + cgroups.memory_left())
    else:
        ceiling = size if memory_limit is None else resident() + size + _LOADING
    inner = _Limit(min(size, outer.size), min(ceiling, outer.ceiling), _peak(), outer.source)
    with setting(_current, inner if whole_process or memory_limit is not None else outer):
        yield


def shared(share: float, ceiling: float, source: str) -> AbstractContextManager[None]:
    """Limit the block to ``share`` bytes, and the process that it shares to ``ceiling``."""
    return setting(_current, _Limit(share, ceiling, _peak(), source))


def unlimited() -> AbstractContextManager[None]:
    return setting(_current, _Limit())


def available() -> float:
    """Return the bytes that the work may still take."""
    free = float(psutil.virtual_memory().available)
    return max(min(free, _left_by_limit(), _left_by_hard_limits()), 0.0)


def room(memory_limit: float | str | None) -> float:
    """Like `available`, with a further limit. An explicit limit may exceed the free RAM (swap)."""
    if memory_limit is None:
        return available()
    return max(min(limit(memory_limit), _left_by_limit(), _left_by_hard_limits()), 0.0)


def obstacle(memory_limit: float | str | None = None) -> str:
    """Return a clause that says what restricts `room`, to follow "would need about 5 GB, but"."""
    size = min(_current.get().size, math.inf if memory_limit is None else limit(memory_limit))
    left = room(memory_limit)
    if not left:
        return "Python and its libraries alone fill the memory allowed, so raise that limit first"
    if size == math.inf or left < min(size, _left_by_limit()) * 0.99:
        return f"{describe(left)} is available"
    words = f"the limit is {describe(size)} ({_current.get().source})"
    if left < size * 0.75:
        words += f", of which {describe(left)} is not yet in use"
    return words


def require(need: float, what: str, advice: str = "make the model smaller") -> None:
    """Raise `ModelTooLarge` unless ``need`` more bytes are available."""
    if need > available():
        raise ModelTooLarge(f"{what} would need about {describe(need)}, but {obstacle()}; {advice}")


def enforce() -> None:
    current = _current.get()
    if current.ceiling == math.inf or (peak := _peak()) <= current.ceiling:
        return
    taken = peak if peak > current.earlier_peak else resident()
    if taken > current.ceiling:
        cause = (
            f"the limit of {describe(current.size)} ({current.source}); raise it, or"
            if current.size < math.inf
            else "the memory available to it;"
        )
        raise ModelTooLarge(
            f"stopped as the process grew to {describe(taken)}, past {cause} make the model smaller"
        )


def resident() -> float:
    return float(psutil.Process().memory_info().rss)


def _peak() -> float:
    """Return the peak resident size, which is far quicker to read than the current one."""
    if sys.platform == "win32":
        held = psutil.Process().memory_info()  # psutil 8 renamed the field
        return float(held.peak_rss if hasattr(held, "peak_rss") else held.peak_wset)
    unit = 1.0 if sys.platform == "darwin" else 1024.0
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _left_by_limit() -> float:
    current = _current.get()
    return min(current.size, current.ceiling - max(resident(), LIBRARIES))


def _left_by_hard_limits() -> float:
    """Return the bytes left under the control groups, ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform != "linux":
        return math.inf
    held = psutil.Process().memory_info()
    left = cgroups.memory_left() - max(LIBRARIES - held.rss, 0)
    for kind, used in (
        (resource.RLIMIT_AS, max(held.vms, _LIBRARIES_ADDRESSES)),
        (resource.RLIMIT_DATA, max(held.data, LIBRARIES)),
    ):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, most - used)
    return float(left)


def limit(memory_limit: float | str | None) -> float:
    """Return in bytes a limit such as ``"4GB"``; None means what is available."""
    if memory_limit is None:
        return available()
    if not isinstance(memory_limit, str):
        return checks.positive("memory_limit", memory_limit)
    match = re.fullmatch(r"(\d+|\d*\.\d+) *([kmgt])(i?)b?", memory_limit.strip().lower())
    if not match:
        raise InvalidInput(
            "memory_limit must be a size with a unit, such as 4GB or 500MB, not "
            + checks.shown(memory_limit)
        )
    size = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    return checks.positive("memory_limit", size)


def describe(size: float) -> str:
    units = {"MB": 1e6, "GB": 1e9, "TB": 1e12}
    unit = next((name for name, factor in units.items() if size < 999.5 * factor), "TB")
    return f"{size / units[unit]:.3g} {unit}"
