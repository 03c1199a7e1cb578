"""Progress messages, notices, time and memory limits, and Ctrl-C during long computations.

Long loops call `checkpoint` between compiled steps of well under a second.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TypeVar

from aoilp._runtime import checks, memory
from aoilp._runtime.context import setting
from aoilp.errors import TimeLimitReached

Result = TypeVar("Result")

# GLPK counts milliseconds in 32 bits.
_MOST_SOLVER_SECONDS = 2_000_000


@dataclass(frozen=True)
class _Watch:
    seconds: float = math.inf
    deadline: float = math.inf
    on_progress: Callable[[str], None] | None = None
    on_notice: Callable[[str], None] | None = None


_current = ContextVar("watch", default=_Watch())  # noqa: B039 (it is immutable)
_abandoned: list[threading.Thread] = []


@contextmanager
def limited(
    time_limit: float | None, memory_limit: float | str | None = None, whole_process: bool = False
) -> Iterator[None]:
    """Make checkpoints raise an error past the time limit or the memory limit.

    Outer limits still apply. The memory limit covers what the block adds to the process, or with
    ``whole_process`` all of the process.
    """
    watch = _current.get()
    if time_limit is not None:
        seconds = checks.positive("time_limit", time_limit)
        if seconds < remaining():
            watch = replace(watch, seconds=seconds, deadline=time.monotonic() + seconds)
    with setting(_current, watch), memory.limited(memory_limit, whole_process):
        yield


@contextmanager
def unlimited() -> Iterator[None]:
    """Lift the limits, so that the results found so far can be finished and saved."""
    timeless = replace(_current.get(), seconds=math.inf, deadline=math.inf)
    with setting(_current, timeless), memory.unlimited():
        yield


@contextmanager
def at_least(seconds: float) -> Iterator[None]:
    """Put off the time limit, if less than ``seconds`` is left of it."""
    watch = _current.get()
    deadline = max(watch.deadline, time.monotonic() + seconds)
    with setting(_current, replace(watch, deadline=deadline)):
        yield


@contextmanager
def reporting(
    on_progress: Callable[[str], None], on_notice: Callable[[str], None]
) -> Iterator[None]:
    """Send every progress message to ``on_progress``, and each notice once to ``on_notice``."""
    said: set[str] = set()

    def once(text: str) -> None:
        if text not in said:
            said.add(text)
            on_notice(text)

    with setting(_current, replace(_current.get(), on_progress=on_progress, on_notice=once)):
        yield


@contextmanager
def stage(text: str | Callable[[], str]) -> Iterator[None]:
    """Report ``text``, or ``text()``, in place of every progress message from within the block."""
    watch = _current.get()
    if report := watch.on_progress:
        watch = replace(watch, on_progress=lambda _: report(text() if callable(text) else text))
    with setting(_current, watch):
        yield


def remaining() -> float:
    return _current.get().deadline - time.monotonic()


def solver_seconds() -> int:
    """Return the time limit for another library's solver: an integer just above our own."""
    return math.ceil(min(max(remaining(), 0) + 0.1, _MOST_SOLVER_SECONDS))


def checkpoint(message: str = "") -> None:
    progress(message)
    if remaining() < 0:
        raise time_limit_reached(_current.get().seconds)
    memory.enforce()


def time_limit_reached(seconds: float) -> TimeLimitReached:
    return TimeLimitReached(
        f"stopped at the time limit of {seconds:g} s; raise time_limit or make the model smaller"
    )


def progress(message: str) -> None:
    if message and (report := _current.get().on_progress):
        report(message)


def notice(text: str) -> None:
    """On the command line, tell the user why the work is delayed."""
    if tell := _current.get().on_notice:
        tell(text)


def has_abandoned_solver(patience: float = 0.0) -> bool:
    """Say whether an uncancellable solver is still running, after waiting ``patience`` seconds."""
    for thread in _abandoned:
        thread.join(patience)
    _abandoned[:] = [thread for thread in _abandoned if thread.is_alive()]
    return bool(_abandoned)


def interruptibly(work: Callable[[], Result], cancel: Callable[[], None] | None = None) -> Result:
    """Run a native solver in another thread, so that Ctrl-C and the time limit still work."""
    results: list[Result] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    thread = threading.Thread(target=run, name="aoilp solver", daemon=True)
    thread.start()
    try:
        while not done.wait(0.05):
            checkpoint()
    except BaseException:
        _abandoned.append(thread)
        if cancel:
            cancel()
            done.wait(0.5)
        raise
    if errors:
        raise errors[0]
    return results[0]
