"""Compiled loops of the simulator. A slot takes constant time, by Walker's alias method.

State s has the ``entries[first[s]:first[s + 1]]``, one for each pair and successor. Pick one
uniformly, and take its own ``pair`` and ``successor`` with chance ``keep``, else its alias's. An
entry is one record, because a large model's time goes into waiting for memory.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined

ENTRY = np.dtype(
    [("keep", "f8"), *((name, "i4") for name in ("pair", "successor", "alias_pair", "alias"))]
)
Entries: TypeAlias = NDArray[Any]


@compiled
def fill_aliases(first: Ints, entries: Entries, stacks: Ints) -> None:
    """Turn the probabilities in ``keep`` into aliases, by Vose's pairing of small with large."""
    for state in range(len(first) - 1):
        small, large = 0, len(stacks)  # the two stacks grow towards each other
        for at in range(first[state], first[state + 1]):
            entry = entries[at]
            entry.keep *= first[state + 1] - first[state]
            entry.alias_pair, entry.alias = entry.pair, entry.successor
            if entry.keep < 1:
                stacks[small] = at
                small += 1
            else:
                large -= 1
                stacks[large] = at
        while small and large < len(stacks):
            taker, giver = entries[stacks[small - 1]], entries[stacks[large]]
            taker.alias_pair, taker.alias = giver.pair, giver.successor
            giver.keep -= 1 - taker.keep
            if giver.keep < 1:
                stacks[small - 1] = stacks[large]
                large += 1
            else:
                small -= 1


@inlined
def _step(first: Ints, entries: Entries, state: int, luck: float) -> tuple[int, int]:
    scaled = luck * (first[state + 1] - first[state])
    entry = entries[first[state] + int(scaled)]
    if scaled - int(scaled) < entry.keep:
        return entry.pair, entry.successor
    return entry.alias_pair, entry.alias


@compiled
def walk(
    first: Ints, entries: Entries, positions: Ints, lanes: Ints, luck: Floats, pairs: Ints
) -> None:
    """In each slot, move the walker ``positions[lanes[slot]]`` and note the pair that it took."""
    for slot in range(len(pairs)):
        lane = lanes[slot]
        pairs[slot], positions[lane] = _step(first, entries, positions[lane], luck[slot])


@compiled
def settle(
    first: Ints, entries: Entries, is_recurrent: Flags, walkers: Ints, done: int, luck: Floats
) -> int:
    """Move ``walkers[done:]``, one after another, to recurrent states; return the count there."""
    for slot in range(len(luck)):
        while done < len(walkers) and is_recurrent[walkers[done]]:
            done += 1
        if done == len(walkers):
            break
        walkers[done] = _step(first, entries, walkers[done], luck[slot])[1]
    return done
