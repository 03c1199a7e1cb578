"""The shared queue's states, kept as ranks and spelt out on demand."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp.mdp import States
from aoilp.shared_queue import _kernels as kernels
from aoilp.shared_queue._model import APP, QueueState, SharedQueue
from aoilp.shared_queue._numbering import Numbering, number_states

_BATCH = 4096


def kernel_tables(model: SharedQueue, numbering: Numbering) -> kernels.Tables:
    # Nodes that no state passes through may count beyond any integer.
    first, paths, younger = (
        np.minimum(table, 2.0**53).astype(np.int64)
        for table in (numbering.first, numbering.paths, numbering.younger)
    )
    return first, paths, younger, model.p_arrival > 0, model.p_arrival == 1


class QueueStates(States):
    def __init__(self, tables: kernels.Tables, ranks: Ints) -> None:
        super().__init__(range(len(ranks)))
        self._tables = tables
        self._ranks = ranks
        self._places = tables[1].shape[1] - 1

    @classmethod
    def from_rows(cls, model: SharedQueue, rows: Ints) -> "QueueStates":
        """Undo `rows_of`; raise ValueError unless all rows are candidates of ``model``."""
        numbering = number_states(model)
        tables = numbering and kernel_tables(model, numbering)
        ranks = _ranks_of(tables, rows.astype(np.int32, copy=False)) if tables else None
        if not tables or ranks is None:
            raise ValueError("these are not states of the model")
        return cls(tables, ranks)

    def __getitem__(self, index: Any) -> Any:
        numbers = self._items[index]
        if isinstance(index, slice):
            return [_state(row) for row in self.rows_of(np.array(numbers, dtype=int)).tolist()]
        return _state(self.rows_of(np.array([numbers]))[0].tolist())

    def __iter__(self) -> Iterator[QueueState]:
        for begin in range(0, len(self), _BATCH):
            yield from self[begin : begin + _BATCH]

    def rows_of(self, numbers: Ints | slice = slice(None)) -> Ints:
        """Return a row (age, attempt, queue padded with zeros) for each state."""
        ranks = np.ascontiguousarray(self._ranks[numbers])
        rows = np.zeros((len(ranks), self._places + 2), dtype=np.int32)
        kernels.decode(self._tables, ranks, rows)
        return rows

    def ages(self, numbers: Ints | slice = slice(None)) -> Ints:
        first, paths = self._tables[:2]
        return np.searchsorted(first[:: len(paths)], self._ranks[numbers], side="right") - 1

    def age_starts(self) -> Ints:
        """The number of the first state of each age."""
        first, paths = self._tables[:2]
        return np.searchsorted(self._ranks, first[:: len(paths)].astype(np.int32))

    @cached_property
    def _by_rank(self) -> Ints:
        """The number of the state with each rank, or -1."""
        numbers = np.full(self._tables[0][-1], -1, dtype=np.int32)
        numbers[self._ranks] = np.arange(len(self), dtype=np.int32)
        return numbers

    def _find(self, state: Any) -> int | None:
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
    """Return the ranks of rows from outside, or None unless all are candidates."""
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
