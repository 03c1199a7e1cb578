"""The CSV file of a sweep, which is also its record of progress.

The last cell of each row holds the format's version, the sweep's identity and a checksum of the
row. So a file alone tells whose it is, and whether a row was cut off or edited.
"""

import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from aoilp._runtime import values
from aoilp.errors import InvalidInput
from aoilp.io import (
    PathLike,
    as_cell,
    as_text,
    ending,
    read_table,
    read_text,
    unwritable,
    write_rows,
    writing_text,
)
from aoilp.studies._point import Row

VERSION = 1
_TAG = re.compile(r"aoilp(\d+)-(\w+)-(\w{8})")
_FIRST, _LAST = (
    ("policy", "objective", "status"),
    ("meets_bounds", "states", "gap", "note", "point"),
)
_TEXT = ("policy", "status", "note")


def columns_of(settings: Iterable[str], rows: Iterable[Row]) -> list[str]:
    present = dict.fromkeys(name for row in rows for name in row)
    middle = sorted(
        present, key=lambda name: (name.startswith("price_"), name.startswith("long_run_"))
    )
    first = [name for name in dict.fromkeys([*settings, *_FIRST, *middle]) if name not in _LAST]
    return first + [name for name in _LAST if name in present]


class SweepFile:
    def __init__(self, path: PathLike, identity: str, settings: Sequence[str]) -> None:
        ending(path, [".csv"])
        self._path, self._identity, self._settings = Path(path), identity, settings
        self._columns: list[str] = []

    def read(self) -> dict[int, list[Row]]:
        """Return the rows of each point that the file holds whole."""
        if not self._path.exists() or not self._path.stat().st_size:
            return {}
        try:
            table = list(read_table(self._path, ("policy", "status", "point", "sweep")))
        except InvalidInput:
            raise self._refusal("is not the file of a sweep") from None
        if table and not self._is_intact(table[-1].cells) and read_text(self._path)[-1] != "\n":
            table.pop()  # a crash cut it off
        points: dict[int, dict[str, Row]] = defaultdict(dict)
        for expected, row in enumerate(table, 2):
            if row.surplus or row.number != expected:
                raise self._refusal(f"was changed in row {expected} since the sweep wrote it")
            self._check(row.cells, row.number)
            parsed: Row = {
                name: as_text(cell) if name in _TEXT else values.read(name, as_text(cell))
                for name, cell in row.cells.items()
                if cell.strip() and name != "sweep"
            }
            points[parsed["point"]][parsed["policy"]] = parsed
        policies = {name for rows in points.values() for name in rows}
        return {n: list(rows.values()) for n, rows in points.items() if len(rows) == len(policies)}

    def add(self, rows: list[Row], points: Mapping[int, list[Row]]) -> None:
        """Save a point's ``rows``, which ``points`` already includes."""
        if not self._columns or any(name not in self._columns for row in rows for name in row):
            return self.rewrite(points)
        try:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                write_rows(file, map(self._cells, rows))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise unwritable(self._path, error) from None

    def rewrite(self, points: Mapping[int, list[Row]]) -> None:
        rows = [row for number in sorted(points) for row in points[number]]
        self._columns = columns_of(self._settings, rows)
        with writing_text(self._path) as file:
            write_rows(file, [[*self._columns, "sweep"], *map(self._cells, rows)])

    def _cells(self, row: Row) -> list[object]:
        checksum = _checksum({name: as_cell(value) for name, value in row.items()})
        return [*map(row.get, self._columns), f"aoilp{VERSION}-{self._identity}-{checksum}"]

    def _is_intact(self, cells: Mapping[str, str]) -> bool:
        return cells["sweep"].strip().lower().endswith(f"-{_checksum(cells)}")

    def _check(self, cells: Mapping[str, str], number: int) -> None:
        tag = _TAG.fullmatch(cells["sweep"].strip().lower())
        if tag and int(tag[1]) > VERSION:
            raise self._refusal(
                f"has format version {tag[1]}, newer than the {VERSION} of this aoilp"
            )
        if tag and tag[2] != self._identity:
            raise self._refusal("holds a different sweep (its model, axes or options differ)")
        if not self._is_intact(cells):
            raise self._refusal(f"was changed in row {number} since the sweep wrote it")

    def _refusal(self, reason: str) -> InvalidInput:
        return InvalidInput(
            f"{self._path} {reason}; it is left as it is. Move it, or choose another name"
        )


def _checksum(cells: Mapping[str, str]) -> str:
    filled = [(k, as_text(v).strip()) for k, v in cells.items() if k != "sweep" and v.strip()]
    return f"{zlib.crc32(chr(0).join(map('='.join, sorted(filled))).encode()):08x}"
