"""Compiled loops over the shared queue's states, which `_numbering` identifies by rank.

A property test checks that these loops agree with the rules in `_model`. They share these
arguments:
    tables: (first, paths, younger) as in `Numbering`, then whether application packets can arrive,
        and whether one arrives in every slot.
    rules: (queue_size, max_age, max_attempts, max_updates, expensive_cost, p_arrival, p_success).
    age, attempt, queue, length: A state, whose packets are ``queue[:length]``, as in `QueueState`.
"""

from typing import Any, TypeAlias

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.compiled import compiled, inlined
from aoilp.shared_queue._numbering import AFTER_APP, AFTER_UPDATE, LEADING
from aoilp.shared_queue._parameters import APP, PREEMPT, SAMPLE, WAIT

Tables: TypeAlias = tuple[Ints, Ints, Ints, bool, bool]
Rules: TypeAlias = tuple[int, int, int, int, float, float, float]

_int64: Any = np.int64  # one integer type for all callers means one compilation

# A visited rank is marked with PAIR_UNIT * (its pairs) + (its transitions).
PAIR_UNIT = 16


@inlined
def _past_app(mode: int, top: int) -> tuple[int, int]:
    """Return the node's mode and top after an application packet."""
    if mode == LEADING:
        return LEADING, top
    return AFTER_APP, top - (mode == AFTER_APP)


@inlined
def _root(paths: Ints, age: int, attempt: int) -> int:
    """Return the top of the first node: the greatest age that a queued update may have."""
    return min(max(age - (attempt != age), 0), paths.shape[4] - 1)


@inlined
def _rank(tables: Tables, age: int, attempt: int, queue: Ints, length: int) -> int:
    """Return a state's rank. The module's docstring explains the arguments."""
    first, paths, younger, has_apps, always_apps = tables
    row = max(attempt, 1) - 1
    rank = first[age * paths.shape[0] + row]
    mode, top, updates = LEADING, _root(paths, age, row + 1), 0
    for place in range(length):
        packet = queue[place]
        app_mode, app_top = _past_app(mode, top)
        rank += 1
        if packet == APP:
            mode, top = app_mode, app_top
            continue
        if has_apps and app_top >= 0:
            rank += paths[row, place + 1, updates, app_mode, app_top]
        if mode == LEADING or not always_apps:
            rank += younger[row, place, updates, packet]
        mode, top = AFTER_UPDATE, packet - 1
        updates += paths.shape[2] > 1
    return rank


@inlined
def _unrank(tables: Tables, rank: int, queue: Ints) -> tuple[int, int, int]:
    """Fill ``queue``, and return the age, the attempt and the queue's length."""
    first, paths, younger, has_apps, always_apps = tables
    block, beyond = 0, len(first) - 1
    while beyond - block > 1:
        middle = (block + beyond) >> 1
        if first[middle] <= rank:
            block = middle
        else:
            beyond = middle
    age, row = divmod(block, paths.shape[0])
    rank -= first[block]
    mode, top, updates, place = LEADING, _root(paths, age, row + 1), 0, 0
    while rank > 0:
        rank -= 1
        app_mode, app_top = _past_app(mode, top)
        with_app = 0
        if has_apps and app_top >= 0:
            with_app = paths[row, place + 1, updates, app_mode, app_top]
        if rank < with_app:
            queue[place] = APP
            mode, top = app_mode, app_top
        else:
            rank -= with_app
            packet = top
            if mode == LEADING or not always_apps:
                while younger[row, place, updates, packet] > rank:
                    packet -= 1
                rank -= younger[row, place, updates, packet]
            queue[place] = packet
            mode, top = AFTER_UPDATE, packet - 1
            updates += paths.shape[2] > 1
        place += 1
    return age, row + 1 if place else 0, place


@inlined
def _actions(rules: Rules, age: int, queue: Ints, length: int) -> tuple[int, int]:
    """Return the allowed actions as the ends of a range."""
    queue_size, max_age, _, max_updates, _, _, _ = rules
    if age == max_age:
        return PREEMPT, PREEMPT + 1
    updates = 0
    for place in range(length):
        updates += queue[place] != APP
    return WAIT, SAMPLE + (length < queue_size and updates < max_updates)


@inlined
def _outcomes(
    tables: Tables,
    rules: Rules,
    age: int,
    attempt: int,
    queue: Ints,
    length: int,
    action: int,
    after: Ints,
    ranks: Ints,
    probabilities: Floats,
) -> tuple[int, float, float]:
    """List the successors of a state under ``action``.

    Their ranks go into ``ranks`` in ascending order, with their ``probabilities``. ``after`` is
    workspace for the next queue, and the module's docstring explains the other arguments. Return
    the number of successors, the expected next age and the expected ``app_lost``.
    """
    queue_size, _, max_attempts, _, _, p_arrival, p_success = rules
    preempt = action == PREEMPT
    head = queue[0] if length else 0
    p_sent = p_success if length and not preempt else 0.0
    count, mean_age, lost = 0, 0.0, 0.0
    for failure in range(2):
        p_link = 1 - p_sent if failure else p_sent
        if p_link == 0:
            continue
        leaves = length > 0 and (not failure or preempt or attempt == max_attempts)
        new_age = 1 if preempt else head + 1 if head > 0 and not failure else age + 1
        kept = 0
        for place in range(1 if leaves else 0, length):
            if queue[place] == APP or not preempt:
                after[kept] = APP if queue[place] == APP else queue[place] + 1
                kept += 1
        if action == SAMPLE:
            after[kept] = 1
            kept += 1
        rank = _rank(tables, new_age, attempt + 1 if length and not leaves else 1, after, kept)
        mean_age += p_link * new_age
        full = kept == queue_size
        lost += p_link * (p_arrival * full + (head == APP and leaves and failure == 1))
        p_joins = 0.0 if full else p_arrival
        for joins in range(2):
            p_traffic = p_joins if joins else 1 - p_joins
            if p_traffic == 0:
                continue
            at = 0
            while at < count and ranks[at] < rank + joins:
                at += 1
            if at == count or ranks[at] != rank + joins:
                for later in range(count, at, -1):
                    ranks[later], probabilities[later] = ranks[later - 1], probabilities[later - 1]
                ranks[at], probabilities[at] = rank + joins, 0.0
                count += 1
            probabilities[at] += p_link * p_traffic
    return count, mean_age, lost


@compiled
def visit(
    tables: Tables, rules: Rules, marks: Ints, found: Ints, done: int, count: int, stop: int
) -> tuple[int, int]:
    """Continue a breadth-first search, and return the new ``done`` and ``count``.

    ``found[:count]`` lists the ranks found so far, of which the first ``done`` have been expanded.
    The search pauses when ``done`` reaches ``stop``. ``marks`` is nonzero for each rank found; see
    `PAIR_UNIT`.
    """
    queue, after = np.empty(rules[0], np.int64), np.empty(rules[0], np.int64)
    ranks, probabilities = np.empty(4, np.int64), np.empty(4)
    while done < min(count, stop):
        age, attempt, length = _unrank(tables, _int64(found[done]), queue)
        mark = 0
        low, high = _actions(rules, age, queue, length)
        for action in range(low, high):
            outcomes, _, _ = _outcomes(
                tables, rules, age, attempt, queue, length, action, after, ranks, probabilities
            )
            mark += PAIR_UNIT + outcomes
            for at in range(outcomes):
                if not marks[ranks[at]]:
                    marks[ranks[at]] = 1
                    found[count] = ranks[at]
                    count += 1
        marks[found[done]] = mark
        done += 1
    return done, count


@compiled
def fill(
    tables: Tables,
    rules: Rules,
    state_ranks: Ints,
    numbers: Ints,
    begin: int,
    end: int,
    pair: int,
    entry: int,
    pair_state: Ints,
    pair_action: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    amounts: Floats,
    events: Ints,
) -> None:
    """Write the MDP's rows for the states from ``begin`` to before ``end``.

    Args:
        state_ranks, numbers: The rank of each state, and the state number of each rank.
        pair, entry: The first row, and the first matrix entry, to write.
        pair_state, pair_action: Outputs: each pair's state and action.
        indptr, indices, data: Outputs: the transitions in CSR form.
        amounts: Output: a row for each of cost, age, app_delivered and app_lost.
        events: Output: a row for each of expensive, sampling and transmissions.
    """
    queue, after = np.empty(rules[0], np.int64), np.empty(rules[0], np.int64)
    ranks, probabilities = np.empty(4, np.int64), np.empty(4)
    _, _, _, _, expensive_cost, _, p_success = rules
    for state in range(begin, end):
        age, attempt, length = _unrank(tables, _int64(state_ranks[state]), queue)
        low, high = _actions(rules, age, queue, length)
        for action in range(low, high):
            outcomes, mean_age, lost = _outcomes(
                tables, rules, age, attempt, queue, length, action, after, ranks, probabilities
            )
            for at in range(outcomes):
                indices[entry], data[entry] = numbers[ranks[at]], probabilities[at]
                entry += 1
            sends = length > 0 and action != PREEMPT
            amounts[0, pair] = expensive_cost if action == PREEMPT else mean_age
            amounts[1, pair] = mean_age
            amounts[2, pair] = p_success if sends and queue[0] == APP else 0.0
            amounts[3, pair] = lost
            events[0, pair] = action == PREEMPT
            events[1, pair] = action == SAMPLE
            events[2, pair] = sends
            pair_state[pair], pair_action[pair] = state, action
            pair += 1
            indptr[pair] = entry


@compiled
def decode(tables: Tables, ranks: Ints, rows: Ints) -> None:
    """Write (age, attempt, queue) for each rank into rows of zeros."""
    for at in range(len(ranks)):
        rows[at, 0], rows[at, 1], _ = _unrank(tables, _int64(ranks[at]), rows[at, 2:])


@compiled
def encode(tables: Tables, rows: Ints, ranks: Ints) -> None:
    """Undo `decode`."""
    for at in range(len(ranks)):
        length = 0
        while length + 2 < rows.shape[1] and rows[at, length + 2] != 0:
            length += 1
        ranks[at] = _rank(tables, _int64(rows[at, 0]), _int64(rows[at, 1]), rows[at, 2:], length)
