"""Where a command's results go: a report or JSON to standard output, and files.

A failure loses nothing that was already found. The report is printed before any file is written,
every file is tried even if another fails, and the first error is raised at the end.
"""

import errno
import json
import math
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, redirect_stdout
from functools import partial
from types import GeneratorType
from typing import Any, Self, TypeVar

import click

from aoilp._runtime import layout, watch
from aoilp._runtime.report import Report
from aoilp.cli._streams import discard, tell
from aoilp.errors import AoilpError, InvalidInput, ModelTooLarge, TimeLimitReached

Result = TypeVar("Result")

_PIPE_WIDTH = 100
_STYLE = layout.Style(partial(click.style, bold=True), "─")
_SHARE = re.compile(r"(?P<done>\d[\d,.]*)(%| of (?P<total>\d[\d,]*))")
# A task must run this long before its speed predicts the time left.
_SECONDS_TO_JUDGE_PACE = 1.0


class Output:
    """Collects a report as text, and the same results in ``data`` for --json."""

    def __init__(self, as_json: bool) -> None:
        self.data: dict[str, Any] = {}
        self._as_json = as_json
        self._width = _screen_width()
        self._lines: list[str] = []
        self._has_printed = False
        self._written: list[str] = []
        self._failure: BaseException | None = None
        self._progress = Progress()
        self._stack = ExitStack()
        self._later_failures: list[BaseException] = []
        self._is_cut_short = False
        self.on_overtime: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        self._stack.enter_context(watch.reporting(self._progress.show, on_notice=self.note))
        self._stack.callback(self._progress.stop)
        self._progress.start()
        if self._as_json:  # print calls in a user's model would corrupt the JSON
            self._stack.enter_context(redirect_stdout(sys.stderr))
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._stack.close()
        if self._written:
            self.say(f"Wrote {', '.join(self._written)}")
        if not self._as_json:
            self._flush()
        elif self.data:
            if cause := error or self._failure:
                self.data["error"] = str(cause) or "interrupted"
            self._print(json.dumps(_plain(self.data), indent=2, default=str))
        for other in self._later_failures + [self._failure] * bool(error and self._failure):
            if str(other) != str(error):
                tell(f"error: {str(other) or 'interrupted'}")
        if self._failure and not error:
            raise self._failure

    def show(self, report: Report, spaced: bool = False) -> None:
        """Add a report, and its values to the JSON. ``spaced`` sets every note apart."""
        width = self._width or _PIPE_WIDTH
        self._lines += layout.fact_lines(report.facts, width, _STYLE)
        if report.listing:
            self._lines += ["", *report.listing]
        for table in report.tables.values():
            if table.caption:
                self.say("", table.caption)
            grid = layout.table_lines(table.cells(), table.text, table.keys, width, _STYLE)
            self._lines += ["", *grid]
            self.say(*table.footnotes)
        self.data |= report.data  # so that it survives a check that fails
        notes = report.sentences(lambda check: self.optional(*check) or Report())
        self.data |= report.data
        for number, note in enumerate(notes):
            if spaced or number == 0:
                self.say("")
            self.say(note)

    def say(self, *paragraphs: str) -> None:
        """Add prose. It is wrapped on a terminal, but not in a pipe."""
        for text in map(layout.escaped, paragraphs):
            self._lines += layout.wrapped(text, self._width) if self._width else [text]

    def write(self, path: str | None, writer: Callable[[str], object]) -> None:
        """Print the report so far, and then call ``writer(path)``, if there is a path."""
        if not path:
            return
        if not self._as_json and self._lines:
            self._progress.stop()
            self._flush()
            self._progress.start()
        self._progress.show(f"Writing {path}")
        try:
            writer(path)
        except (TimeLimitReached, ModelTooLarge) as error:
            self.fail(type(error)(f"could not finish {path}: {error}"))
        except AoilpError as error:
            self.fail(error)
        else:
            self.wrote(path)

    def wrote(self, *paths: object) -> None:
        """Add files to the report's last line, which lists all that were written."""
        self._written += [str(path) for path in paths if path]

    def fail(self, error: BaseException) -> None:
        """Raise ``error`` later, after the command has reported and saved its results."""
        if self._failure is None:
            self._failure = error
        elif str(error) != str(self._failure):
            self._later_failures.append(error)

    def cut_short(self, error: BaseException) -> None:
        """Like `fail`, but also skip the optional work, and lift the limits to save the results."""
        self.fail(error)
        self._is_cut_short = True
        self.on_overtime()

    def optional(self, what: str, work: Callable[[], Result]) -> Result | None:
        """Return ``work()``, or None if it fails, so that the rest of the report still appears."""
        try:
            return None if self._is_cut_short else work()
        except (TimeLimitReached, KeyboardInterrupt) as error:
            self.cut_short(error)
        except InvalidInput as error:
            self.fail(error)
        except (AoilpError, MemoryError) as error:
            self.note(f"{what} could not be computed: {str(error) or 'out of memory'}")
        return None

    def note(self, text: str) -> None:
        """Print a remark on standard error, apart from the results."""
        tell(text)

    def _flush(self) -> None:
        text, self._lines = "\n".join(self._lines), []
        if text.strip():
            self._print(text.rstrip("\n") if self._has_printed else text.strip("\n"))

    def _print(self, text: str) -> None:
        self._has_printed = True
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        if not encoding.lower().startswith("utf"):
            text = text.replace("─", "-")
        try:
            click.echo(text.encode(encoding, "replace").decode(encoding))
        except OSError as error:
            discard(sys.stdout)
            # A reader such as head has closed the pipe. Windows reports that as EINVAL.
            is_closed = error.errno == errno.EINVAL and sys.platform == "win32"
            if not (is_closed or isinstance(error, BrokenPipeError)):
                self.fail(AoilpError(f"cannot print the report: {error.strerror or error}"))


def _screen_width() -> int | None:
    is_screen = sys.stdout is not None and sys.stdout.isatty()
    return shutil.get_terminal_size().columns if is_screen or os.environ.get("COLUMNS") else None


def _plain(value: Any) -> Any:
    """Return the value in the types of JSON. Infinities and NaN, which it lacks, become None."""
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | GeneratorType):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Progress:
    """The progress line. It shows only if standard error is a terminal, and leaves no trace."""

    def __init__(self) -> None:
        self._status: Any = None
        self._clock = TimeLeft()

    def start(self) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            from rich.console import Console

            self._status = Console(stderr=True).status("Working")
            self._status.start()

    def stop(self) -> None:
        if self._status:
            self._status.stop()
            self._status = None

    def show(self, message: str) -> None:
        if self._status:
            from rich.text import Text

            self._status.update(Text(self._clock.added_to(message, time.monotonic())))


class TimeLeft:
    """Estimates the time left from messages such as "Reading: 37%" or "Sweep: 3 of 8 points"."""

    def __init__(self) -> None:
        self._task = ""
        self._began = self._first_share = self._last_share = 0.0

    def added_to(self, message: str, now: float) -> str:
        if not (match := _SHARE.search(message)) or message.endswith("left"):
            return message
        done, total = (float(text.replace(",", "")) for text in (match[1], match["total"] or "100"))
        task, share = message[: match.start()], done / (total or 1)
        if task != self._task or share < self._last_share:
            self._task, self._began, self._first_share = task, now, share
        self._last_share = share
        if now - self._began < _SECONDS_TO_JUDGE_PACE or not self._first_share < share < 1:
            return message
        seconds = (now - self._began) * (1 - share) / (share - self._first_share)
        return f"{message}, about {_duration(seconds)} left"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
