"""The CSV file of a sweep, which is also its record of progress.

The last cell of each row holds the format's version, the sweep's identity and a checksum of the
row. So the file itself shows which sweep wrote it, and whether a row was cut off or edited.
"""

import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from aoilp._runtime import values, watch
from aoilp.errors import InvalidInput
from aoilp.io import (
    PathLike,
    WriteLock,
    as_cell,
    as_text,
    ending,
    read_table,
    unwritable,
    write_rows,
    writing_text,
)
from aoilp.studies._grid import OPTIMAL, Grid, Row

VERSION = 1
_TAG = re.compile(r"aoilp(\d+)-(\w+)-(\w{8})")
_FIRST = ("policy", "objective", "status")
_LAST = ("meets_bounds", "states", "gap", "note", "rates_note", "point")
_TEXT = ("policy", "status", "note", "rates_note")


def columns_of(settings: Iterable[str], rows: Iterable[Row]) -> list[str]:
    present = dict.fromkeys(name for row in rows for name in row)
    middle = sorted(present, key=lambda n: (n.startswith("price_"), n.startswith("long_run_")))
    first = [name for name in dict.fromkeys([*settings, *_FIRST, *middle]) if name not in _LAST]
    return first + [name for name in _LAST if name in present]


class SweepFile:
    """A sweep's table on disk. It holds a lock, so no other run can write it until `close`."""

    def __init__(self, path: PathLike, grid: Grid) -> None:
        ending(path, [".csv"])
        self.path, self._grid, self._identity = Path(path), grid, grid.identity()
        self._columns: list[str] = []
        self._lock = WriteLock(path)
        self._expected_state = self._state()

    def close(self) -> None:
        self._lock.release()

    def read(self) -> dict[int, list[Row]]:
        """Return the rows of each point that is complete in the file."""
        points: dict[int, dict[str, Row]] = defaultdict(dict)
        has_content = self._expected_state and self._expected_state[1]
        for cells in self._intact_rows() if has_content else ():
            parsed: Row = {
                name: as_text(cell) if name in _TEXT else values.read(name, as_text(cell))
                for name, cell in cells.items()
                if cell.strip() and name != "sweep"
            }
            points[parsed["point"]][parsed["policy"]] = parsed
        policies, complete = {name for rows in points.values() for name in rows}, {}
        for number, rows in points.items():
            point = self._grid[number]
            # Some baselines are known only after a build, and the last point may be cut off. In
            # those cases, expect every policy that occurs in the file.
            known = point.family.baseline_names(point.parameters)
            others = policies if not known or number == next(reversed(points)) else ()
            if {OPTIMAL, *known, *others} <= rows.keys():
                complete[number] = [row | dict(point.settings) for row in rows.values()]
        return complete

    def add(self, rows: list[Row], points: Mapping[int, list[Row]]) -> None:
        """Save a point's ``rows``, which ``points`` already includes."""
        self._require_unchanged()
        if not self._state() or any(name not in self._columns for row in rows for name in row):
            return self._rewrite(points)
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                write_rows(file, map(self._cells, rows))
                file.flush()
                os.fsync(file.fileno())
        except (OSError, UnicodeEncodeError) as error:
            raise unwritable(self.path, error) from None
        self._expected_state = self._state()

    def sort(self, points: Mapping[int, list[Row]]) -> None:
        """Sort the points if possible. If not, as on a full disk, the file is still complete."""
        if self._columns and list(points) != sorted(points):
            with suppress(InvalidInput):
                self._require_unchanged()
                self._rewrite(points)

    def _rewrite(self, points: Mapping[int, list[Row]]) -> None:
        rows = [row for number in sorted(points) for row in points[number]]
        self._columns = columns_of(self._grid[0].settings, rows)
        with watch.unlimited(), writing_text(self.path, self._lock) as file:
            write_rows(file, chain([[*self._columns, "sweep"]], map(self._cells, rows)))
        self._expected_state = self._state()

    def _require_unchanged(self) -> None:
        """Detect other writers: editors ignore the lock, and some file systems have no locks."""
        if self._state() not in (None, self._expected_state):
            raise self._refusal("was written by another program while the sweep ran")

    def _state(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = self.path.stat()
            return status.st_ino, status.st_size
        return None

    def _intact_rows(self) -> Iterator[Mapping[str, str]]:
        table = self._table()
        for expected, row in enumerate(table, 2):
            if not self._is_intact(row.cells) and self._is_cut_off() and not next(table, None):
                return
            if row.surplus or row.number != expected:
                raise self._refusal(f"was changed in row {expected} since the sweep wrote it")
            self._check(row.cells, row.number)
            yield row.cells

    def _table(self) -> Iterator[Any]:
        try:
            yield from read_table(self.path, ("policy", "status", "point", "sweep"))
        except InvalidInput:
            raise self._refusal("is not the file of a sweep") from None

    def _is_cut_off(self) -> bool:
        """Say whether the last row lacks a line ending (in any encoding), as after a crash."""
        with self.path.open("rb") as file:
            file.seek(-2, os.SEEK_END)
            return not file.read().endswith((b"\n", b"\r", b"\n\0", b"\r\0"))

    def _cells(self, row: Row) -> list[object]:
        checksum = _checksum({name: as_cell(value) for name, value in row.items()})
        return [*map(row.get, self._columns), f"aoilp{VERSION}-{self._identity}-{checksum}"]

    def _is_intact(self, cells: Mapping[str, str]) -> bool:
        return cells["sweep"].strip().lower().endswith(f"-{_checksum(cells)}")

    def _check(self, cells: Mapping[str, str], number: int) -> None:
        tag = _TAG.fullmatch(cells["sweep"].strip().lower())
        if tag and int(tag[1]) > VERSION:
            raise self._refusal(
                f"has format version {tag[1]}, newer than this aoilp's version {VERSION}"
            )
        if tag and tag[2] != self._identity:
            raise self._refusal("holds a different sweep (its model, axes or options differ)")
        if not self._is_intact(cells):
            raise self._refusal(f"was changed in row {number} since the sweep wrote it")

    def _refusal(self, reason: str) -> InvalidInput:
        return InvalidInput(
            f"{self.path} {reason}; it will not be overwritten. Move it, or choose another name"
        )


def _checksum(cells: Mapping[str, str]) -> str:
    filled = [(k, as_text(v).strip()) for k, v in cells.items() if k != "sweep" and v.strip()]
    return f"{zlib.crc32(chr(0).join(map('='.join, sorted(filled))).encode()):08x}"
