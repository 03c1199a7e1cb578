"""Enforcing the time and memory limits on a whole command."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from aoilp._runtime import watch

# The overtime: how long a command may run past its time limit, to report and save its results.
_OVERTIME_SECONDS, _OVERTIME_SHARE = 3.0, 0.1
# In seconds. The system's timer overflows not far above this.
_LONGEST_ALARM = 1e8


@contextmanager
def limited(seconds: float | None, memory: str | None) -> Iterator[Callable[[], None]]:
    """Yield a function that starts the overtime, in which checkpoints no longer raise."""
    with ExitStack() as limits:
        limits.enter_context(watch.limited(seconds, memory, whole_process=True))
        with _alarm(seconds):
            yield lambda: limits.enter_context(watch.unlimited())


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """When the overtime ends, stop even code that has no checkpoints, such as a user's model."""
    is_main = threading.current_thread() is threading.main_thread()
    if not seconds or seconds > _LONGEST_ALARM or not is_main or not hasattr(signal, "setitimer"):
        yield
        return
    error, alarms = watch.time_limit_reached(seconds), []

    def on_alarm(*_: object) -> None:
        alarms.append(True)
        raise error

    before = signal.signal(signal.SIGALRM, on_alarm)
    overtime = max(_OVERTIME_SECONDS, _OVERTIME_SHARE * seconds)
    signal.setitimer(signal.ITIMER_REAL, seconds + overtime, 1.0)  # repeats, in case it is caught
    try:
        yield
    except Exception:
        if alarms:  # the interrupted code may have turned the error into another
            raise error from None
        raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
