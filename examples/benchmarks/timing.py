"""Timing under a limit, and reporting to `run.py`, which starts a process for each measurement."""

import json
import resource
import signal
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

ACCURACY = 1e-8
MOST_RUNS, SECONDS_FOR_REPEATS = 9, 1.0


def peak_bytes() -> int:
    """On Linux, the other figure would include the peak of the process that started this one."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report(**facts) -> None:
    """Print the results so far; a later line replaces an earlier one."""
    print("\nRESULT", json.dumps({"peak_bytes": peak_bytes()} | facts), flush=True)


def timed(work: Callable, limit: float) -> tuple[float, object]:
    """After ``limit`` seconds SIGALRM ends the process, which works while native code runs too."""
    signal.setitimer(signal.ITIMER_REAL, limit)
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds, result


def median_time(prepare: Callable[[], Callable], limit: float, *known: float) -> float:
    """Repeat for a second, set-up included, and at least three times if a run takes less."""
    times, began = list(known) or [timed(prepare(), limit)[0]], time.perf_counter()
    while times[0] < SECONDS_FOR_REPEATS and len(times) < MOST_RUNS:
        if len(times) >= 3 and time.perf_counter() - began > SECONDS_FOR_REPEATS:
            break
        times.append(timed(prepare(), limit)[0])
    return statistics.median(times)
