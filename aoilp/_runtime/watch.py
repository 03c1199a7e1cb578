"""Progress, notices, the limits on time and memory, and Ctrl-C for long work.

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
def _using(watch: _Watch) -> Iterator[None]:
    token = _current.set(watch)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def limited(
    time_limit: float | None, memory_limit: float | str | None = None, whole_process: bool = False
) -> Iterator[None]:
    """Make checkpoints raise after so many seconds, or past so much memory. Outer limits stay.

    The memory is what the work adds to the process, or for a command that of the whole process.
    """
    watch = _current.get()
    if time_limit is not None:
        seconds = checks.positive("time_limit", time_limit)
        if seconds < remaining():
            watch = replace(watch, seconds=seconds, deadline=time.monotonic() + seconds)
    with _using(watch), memory.limited(memory_limit, whole_process):
        yield


@contextmanager
def unlimited() -> Iterator[None]:
    """Lift the limits, so as to keep what was found within them."""
    with _using(replace(_current.get(), seconds=math.inf, deadline=math.inf)), memory.unlimited():
        yield


@contextmanager
def reporting(
    on_progress: Callable[[str], None], on_notice: Callable[[str], None]
) -> Iterator[None]:
    """Pass on each word of progress, and each distinct notice."""
    said: set[str] = set()

    def once(text: str) -> None:
        if text not in said:
            said.add(text)
            on_notice(text)

    with _using(replace(_current.get(), on_progress=on_progress, on_notice=once)):
        yield


@contextmanager
def stage(describe: Callable[[], str]) -> Iterator[None]:
    """Report the progress of the whole in place of that of its parts."""
    watch = _current.get()
    if report := watch.on_progress:
        watch = replace(watch, on_progress=lambda _: report(describe()))
    with _using(watch):
        yield


def remaining() -> float:
    return _current.get().deadline - time.monotonic()


def solver_seconds() -> int:
    """Return the time limit for another library's solver: whole seconds, just after our own."""
    return math.ceil(min(max(remaining(), 0) + 0.1, _MOST_SOLVER_SECONDS))


def checkpoint(message: str = "") -> None:
    watch = _current.get()
    progress(message)
    if remaining() < 0:
        raise TimeLimitReached(
            f"stopped at the time limit of {watch.seconds:g} s; "
            "raise time_limit or make the model smaller"
        )
    memory.enforce()


def progress(message: str) -> None:
    if message and (report := _current.get().on_progress):
        report(message)


def notice(text: str) -> None:
    """Tell the user of a command why the work is held up."""
    if tell := _current.get().on_notice:
        tell(text)


def has_abandoned_solver(patience: float = 0.0) -> bool:
    """Say whether a solver that could not be cancelled runs on, having waited for it so long."""
    for thread in _abandoned:
        thread.join(patience)
    _abandoned[:] = [thread for thread in _abandoned if thread.is_alive()]
    return bool(_abandoned)


def interruptibly(work: Callable[[], Result], cancel: Callable[[], None] | None = None) -> Result:
    """Run a native solver in a thread, so that Ctrl-C and the time limit still reach this one."""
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
