"""A hash table that numbers rows of integers in the order in which they first come."""

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.compiled import compiled

ABSENT = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ROWS_PER_STEP = 1 << 16


class StateTable:
    """``rows[:count]`` are the distinct rows so far."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self.rows = np.empty((0, width), dtype=np.int64)
        self._slots = np.full(1, ABSENT, dtype=np.int32)
        self._scratch = np.empty(0, dtype=np.int32)

    def add(self, rows: Ints, chances: Floats, size: int) -> int:
        """Add those of the first ``size`` rows whose chance is above 0; return their count."""
        if self.count + size > len(self.rows):
            self._enlarge(self.count + size)
        self.count, possible = _look_up(
            self._slots, self.rows, self.count, rows, chances, size, self._scratch
        )
        return possible

    def add_all(self, rows: Ints) -> None:
        sure = np.ones(min(len(rows), _ROWS_PER_STEP))
        for begin in range(0, len(rows), _ROWS_PER_STEP):
            part = np.ascontiguousarray(rows[begin : begin + _ROWS_PER_STEP], dtype=np.int64)
            self.add(part, sure, len(part))

    def find(self, rows: Ints, chances: Floats | None = None) -> Ints:
        """Return each row's number, or ABSENT if it has none or its chance is not above 0."""
        numbers = np.full(len(rows), ABSENT, dtype=np.int32)
        chances = np.ones(len(rows)) if chances is None else chances
        _look_up(self._slots, self.rows, self.count, rows, chances, len(rows), numbers)
        return numbers

    def _enlarge(self, least: int) -> None:
        known, capacity = self.rows[: self.count], 1 << max(least.bit_length(), 10)
        self.count, self.rows = 0, np.empty((capacity, known.shape[1]), dtype=np.int64)
        self._slots = np.full(2 * capacity, ABSENT, dtype=np.int32)
        self.add_all(known)


@compiled
def _look_up(
    slots: Ints, known: Ints, count: int, rows: Ints, chances: Floats, size: int, numbers: Ints
) -> tuple[int, int]:
    """Probe linearly. Fill ``numbers``, or if it is empty add the rows that are new."""
    width, last, possible = rows.shape[1], len(slots) - 1, 0
    for row in range(size):
        if not chances[row] > 0:
            continue
        possible += 1
        key = _MIXER
        for field in range(width):
            key = (key ^ np.uint64(rows[row, field])) * _MIXER
            key ^= key >> np.uint64(32)
        slot = int(np.int64(key)) & last
        while slots[slot] != ABSENT:
            same = 0
            while same < width and known[slots[slot], same] == rows[row, same]:
                same += 1
            if same == width:
                break
            slot = (slot + 1) & last
        if len(numbers):
            numbers[row] = slots[slot]
        elif slots[slot] == ABSENT:
            for field in range(width):
                known[count, field] = rows[row, field]
            slots[slot] = count
            count += 1
    return count, possible
