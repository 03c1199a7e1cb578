"""Breadth-first search of the states of vectorised rules, in two passes.

The first pass finds the states and stores nothing else, so a model that is too large is refused
early. The second pass writes their rows, in batches that fit the processor's cache.

A *thin* chain of states, such as a growing age, gives the search only a few new states in each
batch. The search then departs from breadth-first order and jumps along the chain; see
`_progressions`.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp.errors import AoilpError, InvalidInput, ModelTooLarge
from aoilp.exploration._array_rules import NEAR_OVERFLOW, ArrayRules
from aoilp.exploration._dynamics import Dynamics
from aoilp.exploration._endless import EndlessFieldDetector
from aoilp.exploration._limits import Levels, with_self_loops
from aoilp.exploration._progressions import Progression, longest_progression
from aoilp.exploration._rule_errors import batch_note
from aoilp.mdp import (
    ABSENT,
    ArrayStates,
    Parts,
    SizeLimit,
    States,
    StateTable,
    StateType,
    advice,
    checked_metric,
    group_by_state,
    growth_in,
    label,
    no_action,
    require_metrics,
    start_distribution,
    stochastic,
    too_many_states,
)

_INTEGER_TYPES = (int, np.integer, np.bool_)
# The outcomes of one batch should stay in the processor's cache.
_OUTCOMES_PER_BATCH = 1 << 17
_BATCHES_PER_CHECKPOINT = 64
# After this many batches, or this many states, the search looks for an arithmetic progression.
_DEEP, _LARGE = 1000, 1 << 20
# A batch of fewer states is thin: it spends more time on calls than on arithmetic.
_THIN = 256
# Without max_states, a thin chain that never ends would take many minutes to fill the memory.
_MAX_THIN_BATCHES = 500_000
_INCONSISTENT = (
    "the rules gave a different result when they were called again for the same state; they must "
    "treat each state of a batch by itself (use np.minimum, not np.min), and must not draw random "
    "numbers"
)


def search_in_batches(
    start: Mapping[Hashable, float],
    dynamics: Dynamics,
    limit: SizeLimit,
    endless: EndlessFieldDetector,
    levels: Levels,
) -> Parts:
    state_type, first_rows = _typed(list(start))
    rules = ArrayRules(state_type, dynamics.actions, dynamics.transitions)
    last_rules = ArrayRules(state_type, dynamics.actions, with_self_loops(dynamics.transitions))
    search = _ArrayExploration(rules, limit)
    table = search.table
    table.add_all(first_rows)
    try:
        search.run(endless, levels, last_rules)
        states, count = search.states(), table.count
        writer = _RowWriter(table, search.pairs, search.transitions)
        last = min(levels.first_of_last_slot, count)
        for own, first, end in ((rules, 0, last), (last_rules, last, count)):
            for begin in range(first, end, search.batch_size):
                watch.checkpoint(f"Writing transitions: {begin:,} of {count:,} states")
                writer.write(own, begin, min(begin + search.batch_size, end))
    except (AoilpError, MemoryError):
        raise
    except Exception as error:
        suspect = search.done if search.done < table.count else 0  # the second pass starts again
        error.add_note(batch_note(error, rules, table.rows[: table.count], suspect, len(start)))
        raise
    weights = np.zeros(count)
    weights[: len(start)] = list(start.values())
    parts = writer.finish(states, start_distribution(weights, count))
    return replace(parts, order=_deepest_first(parts)) if search.has_jumped else parts


def _typed(states: list[Any]) -> tuple[StateType, Ints]:
    rows = [state if isinstance(state, tuple) else (state,) for state in states]
    for state, row in zip(states, rows, strict=True):
        is_integer = all(isinstance(f, _INTEGER_TYPES) and abs(int(f)) < NEAR_OVERFLOW for f in row)
        if not (row and is_integer and len(row) == len(rows[0])):
            raise InvalidInput(
                "with vectorized rules, the states must be integers, or flat tuples that all hold "
                f"the same number of integers, not {state!r}; encode other values as integers"
            )
    return StateType(states[0]), np.array(rows, dtype=np.int64)


class _ArrayExploration:
    """The first pass. The first ``done`` states have been expanded."""

    def __init__(self, rules: ArrayRules, limit: SizeLimit) -> None:
        self.rules, self.limit = rules, limit
        self.table = StateTable(len(rules.type.names))
        self.done = self.pairs = self.transitions = self.outcomes = 0
        self.metrics: set[str] = set()
        self.batch_size, self.has_jumped = _THIN, False

    def run(self, endless: EndlessFieldDetector, levels: Levels, last_rules: ArrayRules) -> None:
        table, batches, next_check, deep, large = self.table, 0, 0, _DEEP, _LARGE
        while self.done < table.count:
            end = levels.end_of_level(self.done, table.count)
            if self.done == levels.first_of_last_slot:
                self.rules = last_rules
            self._expand(min(table.count, self.done + self.batch_size, end))
            batches += 1
            if table.count >= endless.next_check and self.done < table.count:
                most = self.limit.tighter(self.limit.max_states, self._states_that_fit())
                endless.check(table.count, self._state_at, *most)
            if self.done >= next_check or batches % _BATCHES_PER_CHECKPOINT == 0:
                self._check(batches)
                next_check = self.done + min(self.done, _OUTCOMES_PER_BATCH)
                may_jump = self.done < table.count and not levels.horizon
                if (batches >= deep or table.count >= large) and may_jump:
                    deep = batches + (_BATCHES_PER_CHECKPOINT if self._jump() else batches)
                    large = max(large, 2 * table.count)
        self._check(0)

    def states(self) -> ArrayStates:
        rows = self.table.rows[: self.table.count]
        for name, column in zip(self.rules.type.names, rows.T, strict=True):
            if column.max() >= NEAR_OVERFLOW or column.min() <= -NEAR_OVERFLOW:
                raise ModelTooLarge(
                    f"the field {name} is too large for NumPy's 64-bit integers; "
                    "cap it in the model's rules"
                )
        return ArrayStates(self.rules.type.example, list(rows.T))

    def _state_at(self, number: int) -> Any:
        return self.rules.type.make(self.table.rows[number].tolist())

    def _expand(self, end: int) -> None:
        rules = self.rules
        rules.size = 0
        for action, _, rows, batch in rules.allowed(self.table.rows[self.done : end]):
            self.pairs += len(rows)
            for amounts in rules.collect(action, rows, batch):
                self.metrics.update(amounts)
        self.transitions += self.table.add(rules.successors, rules.probabilities, rules.size)
        self.outcomes += rules.size
        self.done = end

    def _states_that_fit(self) -> int:
        """Estimate how many states fit in memory, from the states expanded so far."""
        pairs, transitions = max(self.pairs / self.done, 1), self.transitions / self.done
        return self.limit.states_that_fit(pairs, transitions, len(self.metrics), 0)

    def _check(self, batches: int) -> None:
        count, most = self.table.count, self.limit.max_states
        if most is None and batches > _MAX_THIN_BATCHES and self.done < _THIN * batches:
            most = count - 1
        if count > min(self._states_that_fit(), most or count):
            states = self.states()
            raise self._refusal(most, states[count - 1], growth_in(states, count))
        self.batch_size = max(_OUTCOMES_PER_BATCH * self.done // (self.outcomes + 1), _THIN)
        watch.checkpoint(f"Exploring: {count:,} states")

    def _jump(self) -> bool:
        """Follow an arithmetic progression from the latest state, and say whether it was added.

        It is added if the search is thin. If it has more states than are allowed, the model is
        refused.
        """
        table, fitting = self.table, self._states_that_fit()
        most = min(fitting, self.limit.max_states or fitting)
        progression = longest_progression(self.rules, table.rows[table.count - 1].copy(), most)
        if progression.length >= most:
            raise self._refusal(self.limit.max_states, *self._end_of(progression))
        if table.count - self.done >= _THIN or progression.length < _THIN:
            return False
        table.add_all(progression.rows(1, progression.length + 1))
        self.has_jumped = True
        return True

    def _end_of(self, progression: Progression) -> tuple[Any, str]:
        last = (progression.origin + progression.length * progression.step).tolist()
        names = self.rules.type.names
        growing = {names[field]: last[field] for field in np.flatnonzero(progression.step)}
        return self.rules.type.make(last), advice(growing)

    def _refusal(self, most: int | None, latest: Any, growth: str) -> ModelTooLarge:
        if most is not None and most <= self._states_that_fit():
            return too_many_states(most, latest, growth)
        return self.limit.out_of_memory(self._states_that_fit(), growth)


def _deepest_first(parts: Parts) -> Ints:
    """Return the states in reverse breadth-first order, which jumps remove from the numbering."""
    from scipy.sparse.csgraph import breadth_first_order

    matrix, count = parts.transitions, len(parts.states)
    indptr = matrix.indptr[group_by_state(parts.pair_state, count)[0]]
    graph = sparse.csr_array((matrix.data, matrix.indices, indptr), shape=(count, count))
    reached = breadth_first_order(graph, 0, return_predecessors=False)
    is_left = np.ones(count, dtype=bool)
    is_left[reached] = False
    return np.concatenate([reached, np.flatnonzero(is_left)])[::-1].astype(np.int32)


class _RowWriter:
    """The second pass: it writes ``n_pairs`` pairs and at most ``n_transitions`` transitions."""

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
