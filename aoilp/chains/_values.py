"""Policy evaluation: the values of a policy in every state, under each criterion.

They solve  gain + h = cost + discount P h,  which at a discount of 1 is the Poisson equation.
`_linear` has the solvers, and `_long_run` treats chains with several recurrent classes.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.criterion import Criterion
from aoilp.chains._chain import chain_of
from aoilp.chains._long_run import LongRun
from aoilp.chains._sums import total_values, values_over_horizon
from aoilp.chains.equations import _linear as linear
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, Policy, clock_of, layout_of


def effective_horizon(discount: float) -> float:
    """Return the factor from a rate to an objective."""
    return 1 / (1 - discount) if discount < 1 else 1.0


def checked_per(mdp: MDP, per: object, criterion: Criterion) -> str | None:
    """Check ``per``, the metric by whose rate the long-run rates are divided, and return it."""
    if per is None:
        return None
    name = checks.one_of("metric", per, mdp.metrics)
    if not criterion.is_average:
        raise InvalidInput(
            f"per={name!r} makes long-run ratios, which have no "
            f"{'end' if criterion.ends else 'discount'}; set average instead"
        )
    amounts = layout_of(mdp).metrics[name]
    if amounts[pair := int(amounts.argmin())] < 0:
        raise InvalidInput(
            f"{layout_of(mdp).describe(pair)}: {name} is {amounts[pair]:g}, but per needs a metric "
            "that is never negative, such as the length of a step"
        )
    return name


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


def ratio_values(mdp: MDP, policy: Policy, cost: Floats, time: Floats) -> Values:
    """Return each state's expected long-run ratio of ``cost`` to ``time``, and its bias.

    The ratio is infinite where the chain may end in a class in which no time passes.
    """
    chain = chain_of(mdp, policy, everywhere=True)
    costs, times = chain.expected(cost), chain.expected(time)
    long_run = LongRun(chain.matrix, absolute_amounts=lambda: [np.abs(costs), times])
    paid, spent = long_run.class_means(costs), long_run.class_means(times)
    ratios = long_run.expected_ending(paid / np.where(spent > 0, spent, np.inf))
    bias = long_run.values(costs - ratios * times, np.zeros(mdp.n_states))[1]
    ratios[long_run.expected_ending((spent == 0).astype(np.float64)) > 0] = np.inf
    return Values(chain.spread(ratios, mdp.n_states), chain.spread(bias, mdp.n_states))


def values_of_total(mdp: MDP, policy: Policy, cost: Floats) -> Values:
    chain = chain_of(mdp, policy, everywhere=True)
    return Values(0.0, chain.spread(total_values(chain, cost), mdp.n_states))


def values_of(
    mdp: MDP, policy: Policy | Ints, cost: Floats, discount: float, guess: Floats | None = None
) -> Values:
    """Evaluate ``cost``, given for each pair; ``guess`` is an estimate of the relative values."""
    chain = chain_of(mdp, policy, everywhere=True)
    if clock := clock_of(mdp):
        values = values_over_horizon(chain, clock, discount, chain.expected(cost))
        return Values(0.0, chain.spread(values, mdp.n_states))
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
