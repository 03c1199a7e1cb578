"""Holding a whole command to its time and memory limits."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from aoilp._runtime import watch
from aoilp.errors import TimeLimitReached

# Past the limit, a command has this long to report and save what it has found.
_OVERTIME_SECONDS, _OVERTIME_SHARE = 3.0, 0.1
# The timer cannot hold much more than this.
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
    """End code that meets no checkpoint, such as a model's own, when the overtime is over."""
    is_main = threading.current_thread() is threading.main_thread()
    if not seconds or seconds > _LONGEST_ALARM or not is_main or not hasattr(signal, "setitimer"):
        yield
        return
    error = TimeLimitReached(
        f"stopped at the time limit of {seconds:g} s; raise time_limit or make the model smaller"
    )
    rings = []

    def ring(*_: object) -> None:
        rings.append(True)
        raise error

    before = signal.signal(signal.SIGALRM, ring)
    overtime = max(_OVERTIME_SECONDS, _OVERTIME_SHARE * seconds)
    signal.setitimer(signal.ITIMER_REAL, seconds + overtime, 1.0)  # again, if it is swallowed
    try:
        yield
    except Exception:
        if rings:  # whatever the code that was stopped made of it
            raise error from None
        raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
