"""A policy's visits and values in a process that ends: over a horizon, or in a total.

Both solve the equations of the chain's transient states, (I - Q) x = b.
"""

import numpy as np

from aoilp._runtime.arrays import Floats, Sparse
from aoilp.chains._chain import Chain
from aoilp.chains._end_components import bare_mdp
from aoilp.chains._long_run import LongRun
from aoilp.chains._reachability import can_reach
from aoilp.chains.equations import _linear as linear
from aoilp.mdp import Clock


def visits_over_horizon(chain: Chain, clock: Clock, discount: float) -> Floats:
    """Return the probability of each state, times the discount factor of its slot."""
    return linear.solve_leaky(*_before_the_end(chain, clock, discount), chain.start, True)


def values_over_horizon(chain: Chain, clock: Clock, discount: float, cost: Floats) -> Floats:
    return linear.solve_leaky(*_before_the_end(chain, clock, discount), cost)


def total_values(chain: Chain, cost: Floats) -> Floats:
    """Return each state's expected total: infinite, or NaN, where it may accrue for ever.

    ``cost`` is given for the MDP's pairs.
    """
    long_run, values = LongRun(chain.matrix), np.zeros(len(chain.states))
    if len(passed := long_run.transient):
        within = linear.split(chain.matrix, passed)
        values[passed] = linear.solve_leaky(*within, chain.expected(cost)[passed])
    numbers = np.arange(len(values), dtype=np.int32)
    for sign in (1, -1):
        accrues = chain.expected((sign * cost > 0).astype(np.float64)) > 0
        accrues[passed] = False
        if accrues.any():
            with np.errstate(invalid="ignore"):
                values[can_reach(bare_mdp(numbers, chain.matrix, chain.start), accrues)] += (
                    sign * np.inf
                )
    return values


def _before_the_end(chain: Chain, clock: Clock, discount: float) -> tuple[Sparse, Floats]:
    kept = discount * (chain.states < clock.first_states[-2])
    matrix = chain.matrix.copy()
    matrix.data *= np.repeat(kept, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return matrix, 1 - kept
