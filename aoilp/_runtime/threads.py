"""Running a compiled kernel over parts of a range, on several cores.

Plain threads are enough because kernels release the GIL. Unlike Numba's own pools, they are safe
after a fork and inside the threads of a Dask worker.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from aoilp._runtime import cgroups, watch
from aoilp._runtime.context import setting

Result = TypeVar("Result")

_PART = 1 << 16
_is_single_threaded = ContextVar("single threaded", default=False)


@cache
def cores() -> int:
    """Return the number of usable cores. Loky sees a container's CPU quota, but not nested ones."""
    from loky import cpu_count

    return math.ceil(min(cpu_count(), cgroups.cpu_quota()))


def single_threaded() -> AbstractContextManager[None]:
    """Use one core, as when other processes work beside this one."""
    return setting(_is_single_threaded, True)


def over_parts(work: Callable[[int, int], Result], size: int, message: str = "") -> list[Result]:
    """Return ``work(begin, end)`` for consecutive parts of ``range(size)``."""
    if size <= _PART:
        return [work(0, size)]
    pool = ThreadPoolExecutor(1 if _is_single_threaded.get() else cores())
    try:
        parts = [
            pool.submit(copy_context().run, work, at, min(at + _PART, size))
            for at in range(0, size, _PART)
        ]
        results: list[Result] = []
        for part in parts:
            watch.checkpoint(message and f"{message}: {len(results) / len(parts):.0%}")
            results.append(part.result())
        return results
    finally:
        pool.shutdown(cancel_futures=True)
