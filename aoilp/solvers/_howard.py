"""Howard's policy iteration with exact evaluation: slower than sweeping, but it always ends.

Under the average criterion it is the multichain form (Puterman, Markov Decision Processes,
section 9.2): improve the gain where possible, and otherwise the bias.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp.chains import Values, values_of
from aoilp.errors import SolverFailed
from aoilp.mdp import MDP, layout_of

_MOST_ROUNDS = 10_000
_GAIN_NOISE = 1e-12
_VALUE_NOISE = 4e-15


def least_per_state(mdp: MDP, per_pair: Floats) -> Floats:
    return np.minimum.reduceat(
        per_pair[layout_of(mdp).pairs], layout_of(mdp).first[:-1].astype(np.intp)
    )


def best_pairs(mdp: MDP, scores: Floats) -> Ints:
    """Return the first pair of least score in each state."""
    is_least = scores == least_per_state(mdp, scores)[mdp.pair_state]
    numbers = np.where(is_least, np.arange(mdp.n_pairs), np.inf)
    return least_per_state(mdp, numbers).astype(np.int32)


def gain_changes(mdp: MDP, cost: Floats, gain: Floats) -> tuple[Floats, float]:
    """Return P g - g for each pair, and how much of that may be rounding."""
    changes = mdp.transitions @ gain - gain[mdp.pair_state]
    return changes, _GAIN_NOISE * largest(gain) + _VALUE_NOISE * largest(cost)


def advantages(mdp: MDP, cost: Floats, discount: float, values: Values) -> Floats:
    """Return how much each pair costs beyond its state's value; infinite if it raises the gain."""
    excess = cost + discount * (mdp.transitions @ values.relative)
    excess -= (values.relative + values.gain)[mdp.pair_state]
    if isinstance(values.gain, np.ndarray):
        changes, noise = gain_changes(mdp, cost, values.gain)
        excess[changes > noise] = np.inf
    return excess


def iterate_policies(
    mdp: MDP, cost: Floats, discount: float, choice: Ints, guess: Floats
) -> Values:
    """Improve ``choice`` in place until it is optimal in every state, and return its values."""
    seen: set[int] = set()
    for round_number in range(_MOST_ROUNDS):
        watch.checkpoint(f"Policy iteration: round {round_number + 1}")
        values = values_of(mdp, choice, cost, discount, guess)
        guess = values.relative
        # Rounding can lead back to an earlier policy. The certificate then has the last word.
        if (key := hash(choice.tobytes())) in seen:
            return values
        seen.add(key)
        gain = values.gain
        if isinstance(gain, np.ndarray) and _switch(mdp, choice, *gain_changes(mdp, cost, gain)):
            continue
        size = np.abs(cost[choice]) + np.abs(guess) + np.abs(values.gain)
        scores = advantages(mdp, cost, discount, values)
        noise = _VALUE_NOISE * size + 4 * largest(scores[choice])
        if not _switch(mdp, choice, scores, noise):
            return values
    raise SolverFailed(f"policy iteration did not settle in {_MOST_ROUNDS:,} rounds")


def _switch(mdp: MDP, choice: Ints, scores: Floats, noise: float | Floats) -> bool:
    best = best_pairs(mdp, scores)
    better = scores[best] < scores[choice] - noise
    choice[better] = best[better]
    return bool(better.any())
