"""Calling vectorised rules, and checking the form of what they return.

In a long chain of states, a batch may hold only one state. So this code makes few NumPy calls.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.errors import InvalidInput
from aoilp.mdp import StateType, hashable, label

# An integer this large has probably overflowed, or is about to.
NEAR_OVERFLOW = 2**62


class ArrayRules:
    """Vectorised rules, whose outcomes collect in ``successors`` and ``probabilities``.

    The first ``size`` rows of both arrays are in use.
    """

    def __init__(
        self,
        state_type: StateType,
        actions: Callable[[Any], Any],
        transitions: Callable[[Any, Any], Any],
    ) -> None:
        self.type, self._actions, self._transitions = state_type, actions, transitions
        self.size = 0
        self.successors = np.empty((0, len(state_type.names)), dtype=np.int64)
        self.probabilities = np.empty(0)
        self._columns: list[Ints] = []

    def allowed(self, rows: Ints) -> Iterator[tuple[Hashable, Ints | None, Ints, Any]]:
        """Yield each action with the states that allow it.

        Each item has the action, those states' indices in ``rows`` (None for all), their rows, and
        the same states as a batch.
        """
        batch = self.type.batch(rows)
        answer = self._actions(batch)
        if type(answer) in (list, tuple) or not isinstance(answer, Mapping):
            if isinstance(answer, str) or not isinstance(answer, Iterable):
                raise self._bad_actions(rows, f"it returned {answer!r}")
            for action in answer.tolist() if isinstance(answer, np.ndarray) else answer:
                yield hashable("an action", action), None, rows, batch
            return
        for action, mask in answer.items():
            flags = np.asarray(mask)
            if flags.shape not in ((), (len(rows),)) or flags.dtype.kind not in "biu":
                raise self._bad_actions(rows, f"the mask of {label(action)} is {_shown(mask)}")
            if (count := np.count_nonzero(flags)) == flags.size:
                yield action, None, rows, batch
            elif count:
                places = flags.nonzero()[0]
                some: Ints = np.asarray(rows.take(places, axis=0))
                yield action, places, some, self.type.batch(some)

    def collect(self, action: Hashable, rows: Ints, batch: Any) -> Iterator[Mapping[str, Any]]:
        """Append each outcome of an action, with a row for each state, and yield its amounts."""
        outcomes, count = self._transitions(batch, action), len(rows)
        # The rules run outside the try, so that an error in them keeps its own traceback.
        for outcome in outcomes if isinstance(outcomes, Iterable) else [outcomes]:
            begin, end = self.size, self.size + count
            if end > len(self.probabilities):
                self._enlarge(2 * end)
            try:
                probability, successor, amounts = outcome
                self.probabilities[begin:end] = probability
                fields = self.type.split(successor)
                for column, field in zip(self._columns, fields, strict=True):
                    if type(field) is not int and np.asarray(field).dtype.kind not in "iub":
                        probabilities = self.probabilities[begin:end]
                        field = self._as_integers(field, probabilities, action, rows)
                    column[begin:end] = field
                amounts.items()
            except InvalidInput:
                raise
            except (TypeError, ValueError, AttributeError, OverflowError):
                raise InvalidInput(
                    f"{self.describe(rows[0], action)}: transitions must yield (probability, next "
                    f"state like {self.type.example!r}, {{metric: amount}}), in which each number "
                    "is a scalar or an array with one entry for each state; "
                    f"it gave {_shown(outcome)}"
                ) from None
            self.size = end
            yield amounts

    def outcomes(
        self, rows: Ints, only: Collection[Hashable] | None = None
    ) -> Iterator[tuple[Hashable, Ints, Floats, Ints, Mapping[str, Any]]]:
        """Yield the outcomes of all actions, or of those in ``only``. Each overwrites the last.

        An item has the action, the indices in ``rows`` of the states that allow it, and their
        probabilities, successors and amounts.
        """
        for action, places, some, batch in self.allowed(rows):
            if only is None or action in only:
                places, self.size = np.arange(len(rows)) if places is None else places, 0
                for amounts in self.collect(action, some, batch):
                    count, self.size = self.size, 0
                    probabilities, successors = self.probabilities[:count], self.successors[:count]
                    yield action, places, probabilities, successors, amounts

    def describe(self, row: Ints, action: Hashable) -> str:
        return f"state {self.label(row)}, action {label(action)}"

    def label(self, row: Ints) -> str:
        return label(self.type.make(row.tolist()))

    def _as_integers(self, field: Any, probabilities: Any, action: Hashable, rows: Ints) -> Ints:
        if np.asarray(field).dtype.kind != "f":
            raise TypeError
        values = np.where(probabilities > 0, np.broadcast_to(field, len(rows)), 0.0)
        for at in np.flatnonzero(~(abs(values) < NEAR_OVERFLOW) | (values != values.round()))[:1]:
            raise InvalidInput(
                f"{self.describe(rows[at], action)}: a field of the next state is {values[at]}; "
                "with vectorized rules it must be an integer"
            )
        return values.astype(np.int64)

    def _bad_actions(self, rows: Ints, detail: str) -> InvalidInput:
        return InvalidInput(
            f"state {self.label(rows[0])}: actions must list the actions, or return "
            f"{{action: mask}} with a boolean for each state; {detail}"
        )

    def _enlarge(self, capacity: int) -> None:
        successors = np.empty((capacity, self.successors.shape[1]), dtype=np.int64)
        probabilities = np.empty(capacity)
        successors[: self.size] = self.successors[: self.size]
        probabilities[: self.size] = self.probabilities[: self.size]
        self.successors, self.probabilities = successors, probabilities
        self._columns = list(successors.T)


def _shown(value: Any) -> str:
    with np.printoptions(threshold=4, edgeitems=2):
        return " ".join(repr(value).split())[:200]
