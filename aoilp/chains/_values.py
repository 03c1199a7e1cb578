"""Policy evaluation: the values of a policy in every state, discounted or average.

They solve  gain + h = cost + discount P h,  which at a discount of 1 is the Poisson equation.
`_linear` has the solvers, and `_long_run` treats chains with several recurrent classes.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.chains._chain import chain_of
from aoilp.chains._long_run import LongRun
from aoilp.chains.equations import _linear as linear
from aoilp.mdp import MDP, Policy, layout_of


def effective_horizon(discount: float) -> float:
    """Return the factor from a rate to an objective."""
    return 1 / (1 - discount) if discount < 1 else 1.0


@dataclass(frozen=True)
class Values:
    """Values under either criterion, in the form  gain + relative = cost + discount P relative.

    Discounted values are ``relative + gain / (1 - discount)``. The gain is one number, except
    under the average criterion when it differs between states. In a process that ends, the gain is
    0 and ``relative`` holds the values themselves.
    """

    gain: float | Floats
    relative: Floats

    def totals(self, discount: float) -> Floats:
        """Return the objective from each state."""
        if discount < 1:
            return self.relative + self.gain / (1 - discount)
        return np.zeros(len(self.relative)) + self.gain

    def rate_from_start(self, mdp: MDP, discount: float) -> float:
        gain = (
            layout_of(mdp).from_start(self.gain) if isinstance(self.gain, np.ndarray) else self.gain
        )
        return gain + (1 - discount) * layout_of(mdp).from_start(self.relative)

    def scaled(self, factor: float) -> "Values":
        return self if factor == 1 else Values(factor * self.gain, factor * self.relative)


def values_of(
    mdp: MDP, policy: Policy | Ints, cost: Floats, discount: float, guess: Floats | None = None
) -> Values:
    """Evaluate ``cost``, given for each pair; ``guess`` is an estimate of the relative values."""
    chain = chain_of(mdp, policy, everywhere=True)
    local = np.zeros(mdp.n_states) if guess is None else guess[chain.states]
    if discount < 1:
        gain, relative = linear.discounted_values(
            chain.matrix, chain.expected(cost), discount, chain.start, local
        )
        return Values(gain, chain.spread(relative, mdp.n_states))
    own = chain.expected(cost)
    gains, relative = LongRun(chain.matrix, absolute_amounts=lambda: [np.abs(own)]).values(
        own, local
    )
    return Values(
        chain.spread(gains, mdp.n_states) if np.ptp(gains) > 0 else float(gains[0]),
        chain.spread(relative, mdp.n_states),
    )
