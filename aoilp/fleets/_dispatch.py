"""Compiled loops that choose every source's action in a slot, and that run many slots.

Each source begins at its *base* pair, which asks least of the limits. Its other pairs are offers.
All offers are taken in order of rank: a source switches to one if its score is lower than that of
the pair it has, and there is room. This is the greedy method for a multiple-choice knapsack.
"""

from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined

NO_OFFER = -1
_LOW_BITS = (1 << 32) - 1


class Tables(NamedTuple):
    """A rule for a stack's S states and L pairs: T tables, between which each source draws lots.

    Attributes:
        amounts: Shape (L, C), what each pair takes of each kind of room.
        levels: Shape (C,), the room that each slot brings.
        n_limits: The first so many kinds of room are limits.
        n_strict: The first so many lapse with the slot, and the others are saved up.
        least_steps: Shape (C,), the least that any switch takes.
        bases: Shape (T, S).
        ranks: Shape (T, L); 0 is served first.
        scores: Shape (T, L).
        takes_turns: Equal ranks are served from the source after the one served last. Otherwise
            they are served from a source that the states pick, which needs no memory.
    """

    first: Ints
    amounts: Floats
    levels: Floats
    n_limits: int
    n_strict: int
    least_steps: Floats
    bases: Ints
    ranks: Ints
    scores: Floats
    takes_turns: bool


def workspace(tables: Tables, n_sources: int) -> Ints:
    """Return room for a heap of offers, and for the source and the pair of each."""
    return np.empty((3, n_sources * int(np.diff(tables.first).max())), dtype=np.int64)


@compiled
def choose(
    rule: Tables, states: Ints, lots: Ints, room: Floats, turn: int, chosen: Ints, work: Ints
) -> int:
    """Fill ``chosen`` with pairs, take their amounts off ``room``, and return the next turn."""
    count, amounts = len(states), rule.amounts
    heap, sources, pairs = work[0], work[1], work[2]
    if not rule.takes_turns:
        mixed = np.uint64(0)
        for source in range(count):
            mixed = (mixed + np.uint64(states[source] + 1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        turn = int((mixed >> np.uint64(32)) % np.uint64(count))
    size = 0
    for step in range(turn, turn + count):
        source = step if step < count else step - count
        state, table = states[source], lots[source]
        chosen[source] = base = rule.bases[table, state]
        for column in range(len(room)):
            room[column] -= amounts[base, column]
        for pair in range(rule.first[state], rule.first[state + 1]):
            rank = rule.ranks[table, pair]
            heap[size], sources[size], pairs[size] = (np.int64(rank) << 32) | size, source, pair
            size += rank != NO_OFFER
    _make_room(rule, states, room, chosen)

    for place in range(size // 2 - 1, -1, -1):
        _sink(heap, place, size)
    has_freed = False
    # Offers leave the heap for its end. If a switch frees room, they are all made a second time.
    for step in range(2 * size):
        if step < size:
            place = size - 1 - step
            heap[0], heap[place] = heap[place], heap[0]
            _sink(heap, 0, place)
        elif has_freed:
            place = 2 * size - 1 - step
        else:
            break
        offer = heap[place] & _LOW_BITS
        source, pair = sources[offer], pairs[offer]
        held, table = chosen[source], lots[source]
        fits, is_full = rule.scores[table, pair] < rule.scores[table, held], False
        for column in range(len(room)):
            extra = amounts[pair, column] - amounts[held, column]
            fits &= extra <= 0 or extra <= room[column]
            is_full |= rule.least_steps[column] > max(room[column], 0.0)
        if is_full:
            break
        if fits:
            for column in range(len(room)):
                room[column] -= amounts[pair, column] - amounts[held, column]
                has_freed |= amounts[pair, column] < amounts[held, column]
            chosen[source] = pair
            turn = source + 1 if source + 1 < count else 0
    return turn


@inlined
def _sink(heap: Ints, place: int, size: int) -> None:
    key = heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if key < heap[child]:
            break
        heap[place], place = heap[child], child
    heap[place] = key


@inlined
def _make_room(rule: Tables, states: Ints, room: Floats, chosen: Ints) -> None:
    """While the bases pass some limit, move sources to pairs that pass it less and no other more.

    That can only help where every action of a state uses one limit or another.
    """
    has_moved = False
    for column in range(rule.n_limits):
        has_moved |= room[column] < 0
    while has_moved:
        has_moved = False
        for source in range(len(states)):
            for pair in range(rule.first[states[source]], rule.first[states[source] + 1]):
                held, helps, harms = chosen[source], False, False
                for column in range(rule.n_limits):
                    extra = rule.amounts[pair, column] - rule.amounts[held, column]
                    helps |= extra < 0 and room[column] < 0
                    harms |= extra > 0 and extra > room[column]
                if helps and not harms:
                    for column in range(len(room)):
                        room[column] -= rule.amounts[pair, column] - rule.amounts[held, column]
                    chosen[source], has_moved = pair, True


@compiled
def run_slots(
    rule: Tables,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    entries: Ints,
    observed: Floats,
    uniforms: Floats,
    lots: Ints,
    restarts: Flags,
    weights: Floats,
    chosen: Ints,
    room: Floats,
    turn: int,
    work: Ints,
    trace: Floats,
    sums: Floats,
    visits: Floats,
) -> int:
    """Go on from the pairs ``chosen`` last; return the next turn, or -1 if a limit was passed.

    The rows ``entries`` of the transitions give each source's first state. ``sums`` gains each
    source's weighted ``observed`` amounts, and ``trace`` each slot's total of the first of them.
    ``visits`` gains the weight of each pair that is taken.
    """
    states = np.empty_like(chosen)
    for slot in range(len(weights)):
        for source in range(len(chosen)):
            row = entries[source] if restarts[slot] else chosen[source]
            entry, last = np.int64(indptr[row]), np.int64(indptr[row + 1]) - 1
            rest = uniforms[slot, source] - data[entry]
            while entry < last and rest >= 0:
                entry += 1
                rest -= data[entry]
            states[source] = indices[entry]
        for column in range(len(room)):
            is_saved = column >= rule.n_strict and not restarts[slot]
            room[column] = rule.levels[column] + (room[column] if is_saved else 0.0)
        turn = choose(rule, states, lots[min(slot, len(lots) - 1)], room, turn, chosen, work)
        for column in range(rule.n_limits):
            if room[column] < 0:
                return -1
        total, weight = 0.0, weights[slot]
        for source in range(len(chosen)):
            total += observed[chosen[source], 0]
            visits[chosen[source]] += weight
            for column in range(observed.shape[1] if weight else 0):
                sums[source, column] += weight * observed[chosen[source], column]
        trace[slot] = total
    return turn
