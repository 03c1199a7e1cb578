"""The second pass over vectorised rules: writing the MDP's rows, once its states are known."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp.errors import InvalidInput
from aoilp.exploration._array_rules import NEAR_OVERFLOW, ArrayRules
from aoilp.mdp import (
    ABSENT,
    Parts,
    States,
    StateTable,
    checked_metric,
    label,
    no_action,
    require_metrics,
    stochastic,
)

_INCONSISTENT = (
    "the rules gave a different result when they were called again for the same state; they must "
    "treat each state of a batch by itself (use np.minimum, not np.min), and must not draw random "
    "numbers"
)


class RowWriter:
    """Fills arrays for ``n_pairs`` pairs and at most ``n_transitions`` transitions."""

    def __init__(self, table: StateTable, n_pairs: int, n_transitions: int) -> None:
        self._table, self._pairs_done = table, 0
        self._codes: dict[Hashable, int] = {}
        self._pair_state, self._pair_action = (np.empty(n_pairs, np.int32) for _ in range(2))
        self._indptr = np.zeros(n_pairs + 1, dtype=np.int32)
        self._indices = np.empty(n_transitions, np.int32)
        self._probabilities = np.empty(n_transitions)
        self._metrics: dict[str, Floats] = {}

    def write(self, rules: ArrayRules, begin: int, end: int) -> None:
        """Write the pairs of states ``begin`` to ``end``, which follow those written before."""
        self._rules, states = rules, self._table.rows[begin:end]
        allowed = list(rules.allowed(states))
        owners = [np.arange(len(states)) if where is None else where for _, where, _, _ in allowed]
        free, first_pair = self._first_pairs(states, owners), self._pairs_done
        lines: list[Ints] = [np.empty(0, dtype=np.int64)]
        rules.size, seen = 0, set()
        for (action, _, rows, batch), places in zip(allowed, owners, strict=True):
            if action in seen:
                raise InvalidInput(
                    f"state {rules.label(rows[0])} has action {label(action)} twice; "
                    "list each action once"
                )
            seen.add(action)
            pairs = free[places]
            free[places] += 1
            self._pair_state[pairs] = begin + places
            self._pair_action[pairs] = self._codes.setdefault(action, len(self._codes))
            expected: dict[str, Any] = {}
            for amounts in rules.collect(action, rows, batch):
                lines.append(pairs)
                self._add_amounts(expected, amounts, action, rows)
            for name, column in expected.items():
                if name not in self._metrics:
                    self._metrics[name] = np.zeros(len(self._pair_state))
                self._metrics[name][pairs] = column
        self._pairs_done = int(free[-1])

        def describe(pair: int) -> str:
            action = list(self._codes)[self._pair_action[first_pair + pair]]
            return rules.describe(self._table.rows[self._pair_state[first_pair + pair]], action)

        count = self._pairs_done - first_pair
        self._append(self._matrix(np.concatenate(lines) - first_pair, count, describe), first_pair)
        for name, column in self._metrics.items():
            checked_metric(name, column[first_pair : self._pairs_done], count, describe)

    def finish(self, states: States, start: Floats) -> Parts:
        if self._pairs_done != len(self._pair_state):
            raise InvalidInput(_INCONSISTENT)
        require_metrics(self._metrics)
        used = self._indptr[-1]
        layout = (self._probabilities[:used], self._indices[:used], self._indptr)
        return Parts(
            states=states,
            actions=tuple(self._codes),
            pair_state=self._pair_state,
            pair_action=self._pair_action.astype(np.min_scalar_type(-len(self._codes))),
            transitions=sparse.csr_array(layout, shape=(self._pairs_done, len(states))),
            metrics=self._metrics,
            start=start,
        )

    def _first_pairs(self, states: Ints, owners: list[Ints]) -> Ints:
        """Return the number of each state's first pair."""
        counts = np.zeros(len(states), dtype=np.int64)
        for places in owners:
            counts[places] += 1
        if not counts.all():
            raise no_action(self._rules.label(states[counts.argmin()]))
        if self._pairs_done + counts.sum() > len(self._pair_state):
            raise InvalidInput(_INCONSISTENT)
        return self._pairs_done + counts.cumsum() - counts

    def _add_amounts(
        self, expected: dict[str, Any], amounts: Mapping[str, Any], action: Hashable, rows: Ints
    ) -> None:
        """Add the amounts of the latest outcome, each times its probability."""
        rules = self._rules
        probabilities = rules.probabilities[rules.size - len(rows) : rules.size]
        is_possible = probabilities != 0
        for name, amount in amounts.items():
            values = np.asarray(float(amount) if type(amount) is int else amount)
            shapes = (), (1,), probabilities.shape
            if values.dtype.kind not in "biuf" or values.shape not in shapes:
                raise InvalidInput(
                    f"{rules.describe(rows[0], action)}: metric {name!r} must be a number, or an "
                    f"array with one for each state, not {values.dtype} of shape {values.shape}"
                )
            if values.dtype.kind in "iu":
                is_huge = (values >= NEAR_OVERFLOW) | (values <= -NEAR_OVERFLOW)
                for at in np.flatnonzero(is_huge & is_possible)[:1]:
                    raise InvalidInput(
                        f"{rules.describe(rows[at], action)}: metric {name!r} is too large for "
                        "NumPy's 64-bit integers; compute it in floats, as in 2.0 ** age"
                    )
            term = np.multiply(probabilities, values, out=np.zeros(len(rows)), where=is_possible)
            expected[name] = expected[name] + term if name in expected else term

    def _matrix(self, pairs: Ints, count: int, describe: Callable[[int], str]) -> Sparse:
        rules = self._rules
        probabilities = rules.probabilities[: rules.size]
        numbers = self._table.find(rules.successors[: rules.size], probabilities)
        for line in np.flatnonzero((numbers == ABSENT) & (probabilities > 0))[:1]:
            raise InvalidInput(f"{describe(pairs[line])}: {_INCONSISTENT}")
        # An outcome whose probability is not positive has no successor. It goes to column 0, and
        # `stochastic` then drops it or reports it.
        places = (pairs.astype(np.int32), np.maximum(numbers, 0))
        entries = sparse.coo_array((probabilities, places), shape=(count, self._table.count))
        return stochastic(entries, describe)

    def _append(self, matrix: Sparse, first_pair: int) -> None:
        begin = int(self._indptr[first_pair])
        if begin + matrix.nnz > len(self._probabilities):
            raise InvalidInput(_INCONSISTENT)
        self._indptr[first_pair : self._pairs_done + 1] = begin + matrix.indptr
        self._indices[begin : begin + matrix.nnz] = matrix.indices
        self._probabilities[begin : begin + matrix.nnz] = matrix.data
