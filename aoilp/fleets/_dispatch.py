"""The greedy method for a multiple-choice knapsack, which picks all sources' actions in a slot.

Each source starts at its *base* pair, which uses least of the limits. Its other pairs are *offers*.
The offers of all sources are visited in order of rank. A source switches to an offer if that has a
lower score than its present pair and fits in the remaining capacity. Unlike the textbook knapsack
(Kellerer, Pferschy and Pisinger, "Knapsack Problems", 2004), this one may have several capacities.

A rule with `VirtualQueues` recomputes its scores and ranks in each slot. `run_slots` simulates a
rule for many slots.
"""

from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined

NO_OFFER = -1
# Where tie-breaking starts: at a source given by a hash of the states, the next in turn, or 0.
BY_STATES, IN_TURN, BY_NUMBER = range(3)
_LOW_BITS = (1 << 32) - 1


class Tables(NamedTuple):
    """A rule for the S states and L pairs of a `Stack`, as T tables of scores and ranks.

    In each slot, each source draws one of the tables at random.

    Attributes:
        first: Shape (S + 1,), where the pairs of each state begin.
        amounts: Shape (L, C), what each pair uses of each of C capacities.
        levels: Shape (C,), the capacity that each slot adds.
        n_limits: The number of leading capacities that are limits.
        n_strict: The number of leading capacities that expire with the slot. The rest carry over.
        least_steps: Shape (C,), the least capacity that any switch needs.
        bases: Shape (T, S), the base pair of each state.
        ranks: Shape (T, L); 0 is served first, and `NO_OFFER` never.
        scores: Shape (T, L); lower is better.
        ends: Shape (S, T - 1), the cumulative probabilities of the tables in each state.
        loads: Shape (L,), each pair's weighted use of all limits together.
        is_light: Shape (L,), whether a pair uses little enough to be a base.
        ties: `BY_STATES`, `IN_TURN` or `BY_NUMBER`.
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
    ends: Floats
    loads: Floats
    is_light: Flags
    ties: int


class VirtualQueues(NamedTuple):
    """D virtual queues, of which each of N sources feeds C. A queue is stored as an extra price.

    Attributes:
        places: Shape (N, C), the numbers of each source's queues.
        arrivals: Shape (L, C), what each pair adds to those queues.
        marginal_uses: Shape (L, C), what multiplies the extra price in each pair's score.
        targets: Shape (D,), what leaves each queue in a slot.
        slopes: Shape (D,), the step size: the rise in the extra price for each unit in the queue.
        least: Shape (D,), the lowest extra price.
        first: Shape (D,), the extra price at the start.
    """

    places: Ints
    arrivals: Floats
    marginal_uses: Floats
    targets: Floats
    slopes: Floats
    least: Floats
    first: Floats


NO_QUEUES = VirtualQueues(np.zeros((0, 0), dtype=np.int64), *np.zeros((2, 0, 0)), *np.zeros((4, 0)))


class Memory(NamedTuple):
    """The state that a rule carries from slot to slot, and its work arrays.

    Attributes:
        capacity: What remains of each capacity.
        extra_prices: The extra price of each virtual queue.
        turn: One number: the source that is next in turn.
        offers: Three rows: a heap of the offers, the source of each, and the pair of each.
        scores: Two rows: the score of each offer, and that of each source's present pair.
    """

    capacity: Floats
    extra_prices: Floats
    turn: Ints
    offers: Ints
    scores: Floats


def blank_memory(tables: Tables, queues: VirtualQueues, n_sources: int) -> Memory:
    most = n_sources * int(np.diff(tables.first).max())
    capacity, turn = np.zeros(len(tables.levels)), np.zeros(1, dtype=np.int64)
    offers, scores = np.empty((3, most), np.int64), np.empty((2, most))
    return Memory(capacity, queues.first.copy(), turn, offers, scores)


@compiled
def choose(
    rule: Tables,
    queues: VirtualQueues,
    memory: Memory,
    states: Ints,
    table_draws: Floats,
    chosen: Ints,
) -> bool:
    """Choose the pairs for one slot, update ``memory``, and return whether they meet the limits.

    Args:
        rule, queues, memory: See `Tables`, `VirtualQueues` and `Memory`.
        states: Each source's state, as the stack numbers it.
        table_draws: A uniform random number for each source, if the rule has several tables.
        chosen: Output: each source's pair.
    """
    count, amounts, capacity = len(states), rule.amounts, memory.capacity
    heap, sources, pairs = memory.offers[0], memory.offers[1], memory.offers[2]
    offered, held_scores = memory.scores[0], memory.scores[1]
    for column in range(len(capacity)):
        carried_over = capacity[column] if column >= rule.n_strict else 0.0
        capacity[column] = rule.levels[column] + carried_over
    turn = memory.turn[0] if rule.ties == IN_TURN else 0
    if rule.ties == BY_STATES:
        hashed = np.uint64(0)
        for source in range(count):
            hashed = (hashed + np.uint64(states[source] + 1)) * np.uint64(0x9E3779B97F4A7C15)
            hashed ^= hashed >> np.uint64(29)
        turn = np.int64((hashed >> np.uint64(32)) % np.uint64(count))

    size = 0
    for step in range(turn, turn + count):
        source = step if step < count else step - count
        state, table = states[source], 0
        for end in range(rule.ends.shape[1]):
            table += table_draws[source] >= rule.ends[state, end]
        base, begin = int(np.int64(rule.bases[table, state])), size
        least = rule.scores[table, base]
        for pair in range(rule.first[state], rule.first[state + 1]):
            sources[size], pairs[size], offered[size] = source, pair, rule.scores[table, pair]
            heap[size] = rule.ranks[table, pair]
            for column in range(queues.places.shape[1]):
                extra_price = memory.extra_prices[queues.places[source, column]]
                offered[size] += extra_price * queues.marginal_uses[pair, column]
            size += 1
        if len(queues.first):
            base, least = _rank_by_scores(rule, heap, pairs, offered, begin, size)
        chosen[source], held_scores[source] = base, least
        for column in range(len(capacity)):
            capacity[column] -= amounts[base, column]
    listed = size
    if _exceeds_a_limit(rule, capacity):
        _restore_feasibility(rule, memory, chosen, listed)

    size = 0
    for offer in range(listed):
        rank = heap[offer]
        heap[size] = (rank << 32) | offer
        size += rank != NO_OFFER
    for place in range(size // 2 - 1, -1, -1):
        _sift_down(heap, place, size)
    has_freed = False
    # Heapsort: popped offers collect at the end. If a switch frees capacity, a second pass follows.
    for step in range(2 * size):
        if step < size:
            place = size - 1 - step
            heap[0], heap[place] = heap[place], heap[0]
            _sift_down(heap, 0, place)
        elif has_freed:
            place = 2 * size - 1 - step
        else:
            break
        offer = heap[place] & _LOW_BITS
        source, pair = sources[offer], pairs[offer]
        held, fits, is_full = chosen[source], offered[offer] < held_scores[source], False
        for column in range(len(capacity)):
            extra = amounts[pair, column] - amounts[held, column]
            fits &= extra <= 0 or extra <= capacity[column]
            is_full |= rule.least_steps[column] > max(capacity[column], 0.0)
        if is_full:
            break
        if fits:
            for column in range(len(capacity)):
                capacity[column] -= amounts[pair, column] - amounts[held, column]
                has_freed |= amounts[pair, column] < amounts[held, column]
            chosen[source], held_scores[source] = pair, offered[offer]
            turn = source + 1 if source + 1 < count else 0
    memory.turn[0] = turn

    if len(queues.first):
        for source in range(count):
            for column in range(queues.places.shape[1]):
                queue = queues.places[source, column]
                arrival = queues.arrivals[chosen[source], column]
                memory.extra_prices[queue] += queues.slopes[queue] * arrival
        for queue in range(len(queues.first)):
            price = memory.extra_prices[queue] - queues.slopes[queue] * queues.targets[queue]
            memory.extra_prices[queue] = max(price, queues.least[queue])
    return not _exceeds_a_limit(rule, capacity)


@inlined
def _exceeds_a_limit(rule: Tables, capacity: Floats) -> bool:
    exceeds = False
    for column in range(rule.n_limits):
        exceeds |= capacity[column] < 0
    return exceeds


@inlined
def _rank_by_scores(
    rule: Tables, ranks: Ints, pairs: Ints, scores: Floats, begin: int, end: int
) -> tuple[int, float]:
    """Return one source's base pair and its score, and fill in the ranks of its other pairs.

    The source's offers are the entries [begin, end) of ``ranks``, ``pairs`` and ``scores``. They
    are ranked by the extra load for each unit of score that they save.
    """
    base, least = -1, np.inf
    for offer in range(begin, end):
        if rule.is_light[pairs[offer]] and (base < 0 or scores[offer] < least):
            base, least = pairs[offer], scores[offer]
    for offer in range(begin, end):
        saving, extra = least - scores[offer], rule.loads[pairs[offer]] - rule.loads[base]
        # Non-negative floats keep their order when their bits are read as integers.
        order = np.float32(extra / saving if extra > 0 else 0.0).view(np.int32)  # type: ignore[call-overload]
        ranks[offer] = order if saving > 0 else NO_OFFER
    return base, least


@inlined
def _sift_down(heap: Ints, place: int, size: int) -> None:
    key = heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if key < heap[child]:
            break
        heap[place], place = heap[child], child
    heap[place] = key


@compiled
def _restore_feasibility(rule: Tables, memory: Memory, chosen: Ints, count: int) -> None:
    """While the bases exceed a limit, make switches that reduce its use and violate no other.

    This can help only where every action of a state uses some limit. The switches that raise the
    score least come first. ``count`` is the number of offers in ``memory``.
    """
    capacity, sources, pairs = memory.capacity, memory.offers[1], memory.offers[2]
    offered, held_scores = memory.scores[0], memory.scores[1]
    losses = np.empty(count)
    for number in range(count):
        is_tied = offered[number] == held_scores[sources[number]]
        losses[number] = 0.0 if is_tied else offered[number] - held_scores[sources[number]]
    ranked, has_moved = np.argsort(losses, kind="mergesort"), True
    while has_moved and _exceeds_a_limit(rule, capacity):
        has_moved = False
        for offer in ranked:
            source, pair = sources[offer], pairs[offer]
            held, helps, harms = chosen[source], False, False
            for column in range(rule.n_limits):
                extra = rule.amounts[pair, column] - rule.amounts[held, column]
                helps |= extra < 0 and capacity[column] < 0
                harms |= extra > 0 and extra > capacity[column]
            if helps and not harms:
                for column in range(len(capacity)):
                    capacity[column] -= rule.amounts[pair, column] - rule.amounts[held, column]
                chosen[source], held_scores[source], has_moved = pair, offered[offer], True


class Tally(NamedTuple):
    """The sums that a simulation accumulates, with each slot weighted.

    Attributes:
        observed: Shape (L, M), the amounts to add up.
        sums: Shape (N, M), their sums for each source.
        visits: Shape (L,), the total weight of each pair.
        extra_prices: Shape (D,), the sum of each virtual queue's extra price.
    """

    observed: Floats
    sums: Floats
    visits: Floats
    extra_prices: Floats


@compiled
def run_slots(
    rule: Tables,
    queues: VirtualQueues,
    memory: Memory,
    moves: tuple[Ints, Ints, Floats, Ints],
    draws: tuple[Floats, Floats],
    restarts: Flags,
    weights: Floats,
    chosen: Ints,
    tally: Tally,
    trace: Floats,
) -> bool:
    """Simulate a slot for each of ``weights``, and return whether the limits were always met.

    Args:
        rule, queues, memory: See `Tables`, `VirtualQueues` and `Memory`.
        moves: The transitions in CSR form, and for each source the row of its start distribution.
        draws: For each slot and source, one random number for the transition and one for the table.
        restarts: The slots in which all sources, and the rule, start again.
        weights: Each slot's weight.
        chosen: Each source's pair in the previous slot. It is updated in place.
        tally: Output: the weighted sums.
        trace: Output: each slot's total of the first observed amount.
    """
    (indptr, indices, data, entries), (uniforms, table_draws) = moves, draws
    states, observed, sums = np.empty_like(chosen), tally.observed, tally.sums
    for slot in range(len(weights)):
        for source in range(len(chosen)):
            row = entries[source] if restarts[slot] else chosen[source]
            entry, last = np.int64(indptr[row]), np.int64(indptr[row + 1]) - 1
            rest = uniforms[slot, source] - data[entry]
            while entry < last and rest >= 0:
                entry += 1
                rest -= data[entry]
            states[source] = indices[entry]
        if restarts[slot]:
            memory.capacity.fill(0.0)
            memory.turn[0] = 0
            for queue in range(len(queues.first)):
                memory.extra_prices[queue] = queues.first[queue]
        own_draws = table_draws[min(slot, len(table_draws) - 1)]
        if not choose(rule, queues, memory, states, own_draws, chosen):
            return False
        total, weight = 0.0, weights[slot]
        for source in range(len(chosen)):
            total += observed[chosen[source], 0]
            tally.visits[chosen[source]] += weight
            for column in range(observed.shape[1] if weight else 0):
                sums[source, column] += weight * observed[chosen[source], column]
        for queue in range(len(queues.first)):
            tally.extra_prices[queue] += weight * memory.extra_prices[queue]
        trace[slot] = total
    return True
