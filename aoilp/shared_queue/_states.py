"""The shared queue's states, stored as ranks and decoded on demand."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp.mdp import CompactStates, States, distinct, joined_labels
from aoilp.shared_queue import _kernels as kernels
from aoilp.shared_queue._numbering import MOST_STATES, Numbering, number_states
from aoilp.shared_queue._parameters import APP, FEATURES, QueueParameters, QueueState, features

_STATES_PER_STEP = 1 << 14


def kernel_tables(model: QueueParameters, numbering: Numbering) -> kernels.Tables:
    # The counts at nodes that no state passes through may overflow a 64-bit integer.
    first, paths, younger = (
        np.minimum(table, 2.0**53).astype(np.int64)
        for table in (numbering.first, numbering.paths, numbering.younger)
    )
    return first, paths, younger, model.p_arrival > 0, model.p_arrival == 1


class QueueStates(CompactStates):
    def __init__(self, model: QueueParameters, tables: kernels.Tables, ranks: Ints) -> None:
        super().__init__(len(ranks))
        self._model = model
        self._tables = tables
        self._ranks = ranks
        self._places = tables[1].shape[1] - 1

    @classmethod
    def from_rows(cls, model: QueueParameters, rows: Ints) -> "QueueStates":
        """Undo `rows_of`; raise ValueError unless all rows are candidates of ``model``."""
        numbering = number_states(model)
        tables = numbering and numbering.size <= MOST_STATES and kernel_tables(model, numbering)
        ranks = _ranks_of(tables, rows.astype(np.int32, copy=False)) if tables else None
        if not tables or ranks is None:
            raise ValueError("these are not states of the model")
        return cls(model, tables, ranks)

    def at(self, numbers: Ints) -> list[Any]:
        return [_state(row) for row in self.rows_of(numbers).tolist()]

    def labels_of(self, numbers: Ints) -> list[str]:
        pieces = []
        for place, column in enumerate(self.rows_of(numbers).T):
            values, codes = distinct(column)
            pieces.append(([_piece(place, value) for value in values], codes))
        return joined_labels([*pieces, (["]"], np.zeros(len(numbers), dtype=np.intp))])

    def fields(self, numbers: Ints | None = None) -> dict[str, NDArray[Any]]:
        count = len(self) if numbers is None else len(numbers)
        table = np.zeros((len(FEATURES), count), dtype=np.int32)
        for begin in range(0, count, _STATES_PER_STEP):
            watch.checkpoint()
            part = slice(begin, begin + _STATES_PER_STEP)
            rows = self.rows_of(part if numbers is None else numbers[part]).T.copy()
            age, packets, updates, newest_age, attempt = table[:, part]
            age[:], newest_age[:], attempt[:] = rows[0], rows[0], rows[1]
            for packet in rows[2:]:
                packets += packet != 0
                updates += packet > 0
                np.copyto(newest_age, packet, where=packet > 0)
        return dict(zip(FEATURES, table, strict=True))

    def fields_of(self, state: Any) -> dict[str, Any]:
        return features(state)

    def stored(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        return {"queue": asdict(self._model)}, {"queue_states": self.rows_of()}

    def rows_of(self, numbers: Ints | slice = slice(None)) -> Ints:
        """Return a row (age, attempt, queue padded with zeros) for each state."""
        ranks = np.ascontiguousarray(self._ranks[numbers])
        rows = np.zeros((len(ranks), self._places + 2), dtype=np.int32)
        kernels.decode(self._tables, ranks, rows)
        return rows

    def ages(self, numbers: Ints | slice = slice(None)) -> Ints:
        first, paths = self._tables[:2]
        return np.searchsorted(first[:: len(paths)], self._ranks[numbers], side="right") - 1

    def oldest_first(self) -> Ints:
        """Return the order for sweeps, in which most states come after their successors.

        Most slots raise the age, and a slot that keeps the age leads to a lower rank.
        """
        first, paths = self._tables[:2]
        starts = np.searchsorted(self._ranks, first[:: len(paths)].astype(np.int32))
        return np.concatenate(np.split(np.arange(len(self), dtype=np.int32), starts)[::-1])

    @cached_property
    def _by_rank(self) -> Ints:
        """The number of the state with each rank, or -1."""
        numbers = np.full(self._tables[0][-1], -1, dtype=np.int32)
        numbers[self._ranks] = np.arange(len(self), dtype=np.int32)
        return numbers

    def find(self, state: Any) -> int | None:
        try:
            age, attempt, queue = state
            row = np.zeros((1, self._places + 2), dtype=np.int32)
            row[0, : len(queue) + 2] = age, attempt, *queue
        except (TypeError, ValueError, OverflowError):
            return None
        ranks = _ranks_of(self._tables, row)
        number = -1 if ranks is None else int(self._by_rank[ranks[0]])
        return number if number >= 0 and self[number] == (age, attempt, tuple(queue)) else None

    def same_as(self, other: States) -> bool:
        if isinstance(other, QueueStates) and other._places == self._places:
            return np.array_equal(self.rows_of(), other.rows_of())
        return super().same_as(other)


def _ranks_of(tables: kernels.Tables, rows: Ints) -> Ints | None:
    """Return the ranks of unchecked rows, or None if some row is not a candidate."""
    first, paths = tables[:2]
    attempts, places, counts, _, tops = paths.shape
    queues = rows[:, 2:]
    # The kernels do not check their indices.
    if (
        queues.shape[1] != places - 1
        or rows[:, :2].min() < 0
        or rows[:, 0].max() >= (len(first) - 1) // attempts
        or rows[:, 1].max() > attempts
        or queues.min() < APP
        or queues.max() >= tops
        or (counts > 1 and (queues > 0).sum(axis=1).max() >= counts)
    ):
        return None
    ranks = np.empty(len(rows), dtype=np.int64)
    kernels.encode(tables, rows, ranks)
    return ranks.astype(np.int32) if ranks.min() >= 0 and ranks.max() < first[-1] else None


def _state(row: list[int]) -> QueueState:
    return QueueState(row[0], row[1], tuple(packet for packet in row[2:] if packet))


def _piece(place: int, value: int) -> str:
    """Return the part of ``str(state)`` for one entry of a state's row."""
    if place < 2:
        return (f"age={value}", f" attempt={value} queue=[")[place]
    packet = "A" if value == APP else f"U{value}" if value else ""
    return f" {packet}" if packet and place > 2 else packet
