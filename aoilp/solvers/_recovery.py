"""From an occupation measure back to a stationary policy."""

from collections.abc import Iterator

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp.chains import LongRun, Occupation, chain_of
from aoilp.mdp import MDP, Policy, unchecked_policy
from aoilp.solvers._columns import Mixture

# Occupation below these may be a solver's noise. The cleanest policy that certifies is returned.
_NOISE_LEVELS = (1e-9, 1e-12, 0.0)


def policy_from(mdp: MDP, choice: Ints, *flows: Occupation) -> Policy:
    """Act in proportion to the first of ``flows`` that uses a state, or else by ``choice``."""
    probabilities = np.zeros(mdp.n_pairs)
    settled = np.zeros(mdp.n_states, dtype=bool)
    for flow in flows:
        used = flow.only((flow.weights > 0) & ~settled[mdp.pair_state[flow.pairs]])
        states, where = np.unique(mdp.pair_state[used.pairs], return_inverse=True)
        probabilities[used.pairs] = used.weights / np.bincount(where, used.weights)[where]
        settled[states] = True
    probabilities[choice[~settled]] = 1.0
    return unchecked_policy(mdp, probabilities)


def candidates(mdp: MDP, choice: Ints, flow: Occupation, *others: Occupation) -> Iterator[Policy]:
    """Yield policies for ``flow`` in which rarely used pairs give way to the priced ``choice``."""
    tried = -1
    for noise in _NOISE_LEVELS:
        kept = flow.weights > noise
        if kept.sum() > tried:
            tried = int(kept.sum())
            yield policy_from(mdp, choice, flow.only(kept), *others)


def transient_visits(mdp: MDP, choice: Ints, mixture: Mixture) -> Occupation:
    """Return how a mixture's policies pass through transient states."""
    parts = []
    for share, column in mixture.parts:
        own = choice.copy()
        own[mdp.pair_state[column.occupation.pairs]] = column.occupation.pairs
        chain = chain_of(mdp, own)
        parts.append(
            (share, Occupation.on(chain, LongRun(chain.matrix).transient_visits(chain.start)))
        )
    return Occupation.mixed(parts)
