"""Progress, time limits and Ctrl-C for long work.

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

from aoilp._runtime import checks
from aoilp.errors import TimeLimitReached

Result = TypeVar("Result")

SOLVER_THREAD = "aoilp solver"


@dataclass(frozen=True)
class _Watch:
    seconds: float = math.inf
    deadline: float = math.inf
    on_progress: Callable[[str], None] | None = None
    on_compile: Callable[[], None] | None = None


_current = ContextVar("watch", default=_Watch())  # noqa: B039 (it is immutable)


@contextmanager
def _using(watch: _Watch) -> Iterator[None]:
    token = _current.set(watch)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def limited(time_limit: float | None) -> Iterator[None]:
    """Make checkpoints raise after so many seconds, unless an outer limit ends sooner."""
    watch = _current.get()
    if time_limit is not None:
        seconds = checks.positive("time_limit", time_limit)
        if seconds < remaining():
            watch = replace(watch, seconds=seconds, deadline=time.monotonic() + seconds)
    with _using(watch):
        yield


@contextmanager
def reporting(on_progress: Callable[[str], None], on_compile: Callable[[], None]) -> Iterator[None]:
    with _using(replace(_current.get(), on_progress=on_progress, on_compile=on_compile)):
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


def checkpoint(message: str = "") -> None:
    watch = _current.get()
    if message and watch.on_progress:
        watch.on_progress(message)
    if remaining() < 0:
        raise TimeLimitReached(
            f"stopped at the time limit of {watch.seconds:g} s; "
            "raise time_limit or make the model smaller"
        )


def compiling() -> None:
    if notify := _current.get().on_compile:
        notify()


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

    threading.Thread(target=run, name=SOLVER_THREAD, daemon=True).start()
    try:
        while not done.wait(0.05):
            checkpoint()
    except BaseException:
        if cancel:
            cancel()
            done.wait(0.5)
        raise
    if errors:
        raise errors[0]
    return results[0]
