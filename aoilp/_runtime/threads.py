"""Running a compiled kernel over parts of a range, on several cores.

Plain threads serve because kernels release the GIL. Unlike Numba's own pools, they are safe
after a fork and inside the threads of a Dask worker.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from aoilp._runtime import watch

Result = TypeVar("Result")

_PART = 1 << 16
_alone = ContextVar("alone", default=False)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one core, as when other processes work beside this one."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def over_parts(work: Callable[[int, int], Result], size: int, message: str = "") -> list[Result]:
    """Return ``work(begin, end)`` for consecutive parts of ``range(size)``."""
    if size <= _PART:
        return [work(0, size)]
    pool = ThreadPoolExecutor(1 if _alone.get() else cores())
    try:
        parts = [pool.submit(work, at, min(at + _PART, size)) for at in range(0, size, _PART)]
        results: list[Result] = []
        for part in parts:
            watch.checkpoint(message and f"{message}: {len(results) / len(parts):.0%}")
            results.append(part.result())
        return results
    finally:
        pool.shutdown(cancel_futures=True)
