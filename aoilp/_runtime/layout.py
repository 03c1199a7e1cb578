"""Laying out prose and tables in lines of a given width.

Lines break only between words, so a number, a name or a path is never cut. If a table is too wide,
its titles are wrapped first, then its text cells, and then it is split into blocks of columns.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from rich.cells import cell_len

_GUTTER = "  "
# Prose in a narrower column is harder to read than a second block.
_NARROWEST_TEXT = 22
# Names such as long_run_age may be broken in a title, since nobody copies them from there.
_PIECE_OF_TITLE = re.compile(r" *[^ _.]*[_.]*")
_WORD = re.compile(r" *[^ ]+")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Style(NamedTuple):
    """How titles stand out: ``bold`` marks them, and ``rule`` draws a line under a table's."""

    bold: Callable[[str], str] = str
    rule: str = ""


_PLAIN = Style()


def escaped(value: object) -> str:
    """Escape the control characters in a model's names, which would move the cursor."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(value))


def wrapped(text: str, width: int, pieces: re.Pattern[str] = _WORD) -> list[str]:
    """Return the lines of ``text``. Each keeps the indent of the line that it continues."""
    lines = []
    for given in text.split("\n"):
        indent = line = " " * (len(given) - len(given.lstrip(" ")))
        for piece in filter(None, pieces.findall(given.strip(" "))):
            if line.strip() and cell_len(line + piece) > width:
                lines.append(line)
                line = indent + piece.lstrip(" ")
            else:
                line += piece
        lines.append(line)
    return lines


def fact_lines(facts: Mapping[str, str], width: int, style: Style = _PLAIN) -> list[str]:
    """Return each name, with its fact wrapped beside it."""
    facts = {escaped(name): escaped(fact) for name, fact in facts.items()}
    margin = max(map(cell_len, facts), default=0)
    return [
        style.bold(_padded(name if number == 0 else "", margin)) + _GUTTER + line
        for name, fact in facts.items()
        for number, line in enumerate(wrapped(fact, width - margin - len(_GUTTER)))
    ]


@dataclass
class _TableColumn:
    title: str
    cells: Sequence[str]
    is_text: bool

    def __post_init__(self) -> None:
        self._widest_cell = max(map(cell_len, self.cells), default=0)
        self.full = self.width = max(cell_len(self.title), self._widest_cell)

    def narrowest(self, wrap_cells: bool) -> int:
        cells = self._widest_cell
        if wrap_cells and self.is_text and cells > _NARROWEST_TEXT:
            cells = max(_widest(wrapped(cell, _NARROWEST_TEXT)) for cell in self.cells)
        return max(cells, _widest(wrapped(self.title, cells, _PIECE_OF_TITLE)))


def table_lines(
    cells: Sequence[Sequence[str]],
    text: Sequence[int],
    keys: int,
    width: int,
    style: Style = _PLAIN,
) -> list[str]:
    """Return a table whose first ``keys`` columns name the rows, and are repeated in each block."""
    header, *rows = cells
    columns = [
        _TableColumn(title, [row[n] if n < len(row) else "" for row in rows], n in text)
        for n, title in enumerate(header)
    ]
    lines: list[str] = []
    for block in _blocks(columns, keys, width):
        _fit(block, width)
        lines += [""] * bool(lines) + _block_lines(block, style)
    return lines


def _blocks(columns: list[_TableColumn], keys: int, width: int) -> list[list[_TableColumn]]:
    narrowest = {id(column): column.narrowest(wrap_cells=True) for column in columns}

    def fits(block: list[_TableColumn]) -> bool:
        return _span([narrowest[id(column)] for column in block]) <= width

    if fits(columns) or len(columns) <= keys + 1 <= 2:
        return [columns]
    repeated, rest = columns[:keys], columns[keys:]
    if not all(fits([*repeated, column]) for column in rest):
        numbers = _TableColumn("Row", [str(n) for n in range(1, len(columns[0].cells) + 1)], False)
        repeated, rest, narrowest[id(numbers)] = [numbers], columns, numbers.full
    blocks = [[*repeated, rest[0]]]
    for column in rest[1:]:
        if fits([*blocks[-1], column]):
            blocks[-1].append(column)
        else:
            blocks.append([*repeated, column])
    return blocks


def _fit(block: list[_TableColumn], width: int) -> None:
    """Narrow the columns until the block fits, starting with those that can shrink most."""
    for column in block:
        column.width = column.full
    for wrap_cells in (False, True):
        for column in sorted(block, key=lambda c: c.narrowest(wrap_cells) - c.width):
            excess = _span([other.width for other in block]) - width
            if excess > 0:
                column.width = max(column.narrowest(wrap_cells), column.width - excess)


def _block_lines(block: list[_TableColumn], style: Style) -> list[str]:
    def joined(parts: Sequence[str]) -> str:
        cells = (_padded(part, c.width, c.is_text) for part, c in zip(parts, block, strict=True))
        return _GUTTER.join(cells).rstrip()

    titles = [wrapped(column.title, column.width, _PIECE_OF_TITLE)[::-1] for column in block]
    lines = [style.bold(joined(parts)) for parts in zip_longest(*titles, fillvalue="")][::-1]
    if style.rule:
        lines.append(style.rule * _span([column.width for column in block]))
    for row in zip(*(column.cells for column in block), strict=True):
        cells = [
            wrapped(cell, column.width) if cell_len(cell) > column.width else [cell]
            for cell, column in zip(row, block, strict=True)
        ]
        lines += map(joined, zip_longest(*cells, fillvalue=""))
    return lines


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GUTTER) * (len(widths) - 1)


def _widest(lines: Sequence[str]) -> int:
    return max(map(cell_len, lines))


def _padded(text: str, width: int, flush_left: bool = True) -> str:
    padding = " " * (width - cell_len(text))
    return text + padding if flush_left else padding + text
