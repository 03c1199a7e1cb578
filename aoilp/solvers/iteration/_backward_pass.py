"""One Bellman backup for each slot, from the last slot to the first."""

from collections.abc import Iterator

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp.mdp import MDP
from aoilp.solvers.iteration._bellman import BellmanOperator


def backward_pass(
    mdp: MDP, sizes: Ints, cost: Floats, discount: float, choices: Ints
) -> Iterator[Floats]:
    """Yield each slot's values, last slot first, and fill in its row of ``choices``.

    Slot t has the first ``sizes[t]`` states.
    """
    bellman, (values, next_values) = BellmanOperator(mdp), np.zeros((2, mdp.n_states))
    for slot in reversed(range(len(sizes))):
        watch.checkpoint(f"Solving: slot {slot:,}")
        values, next_values = next_values, values
        bellman.exact_backup(cost, discount, next_values, values[: sizes[slot]], choices[slot])
        yield values[: sizes[slot]]
