"""Where a command's words go: text or JSON to standard output, progress to standard error."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

import click

from aoilp._runtime import watch

_PIPE_WIDTH = 100


class Output:
    """Gathers a report, and prints it when the command has ended well."""

    def __init__(self, as_json: bool) -> None:
        self.data: dict[str, Any] = {}
        self._as_json = as_json
        self._parts: list[Any] = []
        self._stack = ExitStack()
        self._status: Any = None
        self._said_compiling = False

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console

            self._status = self._stack.enter_context(Console(stderr=True).status("Starting"))
        self._stack.enter_context(watch.reporting(self._progress, self._compiling))
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._stack.close()
        if error_type is not None:
            return
        if self._as_json:
            click.echo(json.dumps(_finite(self.data), indent=2, default=str))
            return
        from rich.console import Console

        console = Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = _PIPE_WIDTH
        with console.capture() as captured:
            for part in self._parts:
                console.print(part, soft_wrap=isinstance(part, str) and not console.is_terminal)
        text = "\n".join(line.rstrip() for line in captured.get().strip("\n").split("\n"))
        click.echo(text.encode(console.encoding, "replace").decode(console.encoding))

    def say(self, text: str = "") -> None:
        self._parts.append(text)

    def facts(self, facts: Mapping[str, str]) -> None:
        from rich.table import Table

        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="bold", no_wrap=True)
        grid.add_column(overflow="fold")
        for name, fact in facts.items():
            grid.add_row(name, fact)
        self._parts.append(grid)

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], text: Sequence[int] = (0,)
    ) -> None:
        """Add a table in which the columns numbered in ``text`` are set flush left."""
        from rich import box
        from rich.table import Table

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for number, title in enumerate(header):
            table.add_column(title, justify="left" if number in text else "right", overflow="fold")
        for row in rows:
            table.add_row(
                *(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
            )
        self._parts += ["", table]

    def wrote(self, *paths: object) -> None:
        if written := [str(path) for path in paths if path]:
            self.say(f"Wrote {', '.join(written)}")

    def note(self, text: str) -> None:
        print(text, file=sys.stderr)  # Rich keeps this clear of the progress line

    def _progress(self, message: str) -> None:
        if self._status:
            self._status.update(message)

    def _compiling(self) -> None:
        if not self._said_compiling:
            self._said_compiling = True
            self.note("Compiling for this machine; later runs skip this.")


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {str(key): _finite(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
