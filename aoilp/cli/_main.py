"""The entry point, which turns any error into a one-line message and an exit code.

It imports very little at the top, so that Ctrl-C is handled from the start.
"""

import _thread
import functools
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from aoilp._runtime import signals
from aoilp.cli._streams import discard, tell
from aoilp.errors import AoilpError, Infeasible, InvalidInput, ModelTooLarge

_LONGEST_ERROR = 600


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    try:
        from aoilp.cli._commands import dispatch

        return dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except (InvalidInput, ModelTooLarge) as error:
        return _fail(str(error), 2)
    except Infeasible as error:
        return _fail(str(error), 3)
    except AoilpError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; make the model smaller", 2)
    except (OverflowError, FloatingPointError):
        return _fail("a number is too large for double precision; choose larger units", 2)
    except KeyboardInterrupt as error:
        return _fail(str(error) or "interrupted", 1)


def main() -> NoReturn:
    """Run as a process of its own. Under ``python -X dev``, a bug shows its traceback."""
    # Importing Numba and SciPy makes many objects and no garbage.
    gc.set_threshold(100_000)
    interrupts = _Interrupts()
    tell_once = functools.cache(tell)
    warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
    with signals.cleanly_terminated():
        try:
            code = run()
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            code = _fail("interrupted" if interrupts.seen else _described(error), 1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            if sys.stdout is not None:
                sys.stdout.flush()
        except OSError:
            discard(sys.stdout)
    watch = sys.modules.get("aoilp._runtime.watch")
    if watch and watch.has_abandoned_solver():
        os._exit(code)  # a native solver that is still running would crash a normal shutdown
    gc.freeze()  # skips the final garbage collection
    sys.exit(code)


class _Interrupts:
    """Keeps Ctrl-C from being lost in native code, which may swallow it or raise another error."""

    def __init__(self) -> None:
        self.seen = False
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._interrupt)
        sys.unraisablehook = self._swallowed

    def _interrupt(self, *_: object) -> None:
        self.seen = True
        raise KeyboardInterrupt

    def _swallowed(self, unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            again = threading.Timer(0.05, _thread.interrupt_main)
            again.daemon = True
            with suppress(RuntimeError):
                again.start()
        elif sys.flags.dev_mode:
            sys.__unraisablehook__(unraisable)


def _described(error: Exception) -> str:
    """Return a one-line message for an unexpected error."""
    last_line = str(error).strip().rpartition("\n")[2]  # NumPy puts the cause last
    summary = f"{type(error).__name__}: {last_line}"
    may_be_memory = isinstance(error, ImportError | OSError | RuntimeError | SystemError)
    if may_be_memory and _has_address_space_limit():
        return f"the memory limit (ulimit -v) is probably too low; raise it ({summary})"
    if isinstance(error, ImportError):
        return f"a library could not be loaded; install aoilp again ({summary})"
    if isinstance(error, OSError):
        return summary
    return (
        f"unexpected {summary}; for a traceback, run 'python -X dev -m aoilp' with the same flags"
    )


def _has_address_space_limit() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def _fail(message: str, code: int) -> int:
    if len(message) > _LONGEST_ERROR:  # it quotes a huge input; keep the remedy at its end
        message = f"{message[: _LONGEST_ERROR // 2]} ... {message[-_LONGEST_ERROR // 2 :]}"
    tell(f"error: {message}")
    return code
