"""Compiled loops of the simulator. Each draw takes constant time, by Walker's alias method.

A ``table`` is (first, keep, own, other). To draw from row r, pick one of its entries
``first[r]:first[r + 1]`` uniformly, and give its ``own`` with chance ``keep``, else its ``other``.
"""

from typing import TypeAlias

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined

Table: TypeAlias = tuple[Ints, Floats, Ints, Ints]


@compiled
def fill_aliases(table: Table, stacks: Ints) -> None:
    """Turn the probabilities in ``keep`` into a table, by Vose's pairing of small with large."""
    first, keep, own, other = table
    for row in range(len(first) - 1):
        small, large = 0, len(stacks)  # the two stacks grow towards each other
        for entry in range(first[row], first[row + 1]):
            keep[entry] *= first[row + 1] - first[row]
            if keep[entry] < 1:
                stacks[small] = entry
                small += 1
            else:
                large -= 1
                stacks[large] = entry
        while small and large < len(stacks):
            taker, giver = stacks[small - 1], stacks[large]
            other[taker] = own[giver]
            keep[giver] -= 1 - keep[taker]
            if keep[giver] < 1:
                stacks[small - 1] = giver
                large += 1
            else:
                small -= 1


@inlined
def _draw(table: Table, row: int, luck: float) -> int:
    first, keep, own, other = table
    scaled = luck * (first[row + 1] - first[row])
    entry = first[row] + int(scaled)
    return own[entry] if scaled - int(scaled) < keep[entry] else other[entry]


@compiled
def walk(
    choices: Table, moves: Table, positions: Ints, lanes: Ints, luck: Floats, pairs: Ints
) -> None:
    """In each slot, move the walker ``positions[lanes[slot]]`` and note the pair that it took."""
    for slot in range(len(pairs)):
        pair = _draw(choices, positions[lanes[slot]], luck[slot, 0])
        positions[lanes[slot]] = _draw(moves, pair, luck[slot, 1])
        pairs[slot] = pair


@compiled
def settle(
    choices: Table,
    moves: Table,
    is_recurrent: Flags,
    walkers: Ints,
    done: int,
    luck: Floats,
) -> int:
    """Move ``walkers[done:]``, one after another, to recurrent states; return the count there."""
    for slot in range(len(luck)):
        while done < len(walkers) and is_recurrent[walkers[done]]:
            done += 1
        if done == len(walkers):
            break
        walkers[done] = _draw(moves, _draw(choices, walkers[done], luck[slot, 0]), luck[slot, 1])
    return done
