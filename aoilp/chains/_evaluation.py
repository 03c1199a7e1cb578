"""Policy evaluation, discounted or average: a policy's values, and its occupation measure.

The values solve  gain + h = cost + discount P h,  which at a discount of 1 is the Poisson equation.
The occupation measure says how often the policy uses each state-action pair, from the start. It
solves the balance equations  x = (1 - discount) start + discount x P.  `_linear` has the solvers,
and `_long_run` treats chains with several recurrent classes.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains._chain import Chain, chain_of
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
        from_start = layout_of(mdp).from_start
        gain = from_start(self.gain) if isinstance(self.gain, np.ndarray) else self.gain
        return gain + (1 - discount) * from_start(self.relative)

    def scaled(self, factor: float) -> "Values":
        return self if factor == 1 else Values(factor * self.gain, factor * self.relative)


def values_of(
    mdp: MDP, policy: Policy | Ints, cost: Floats, discount: float, guess: Floats | None = None
) -> Values:
    """Evaluate ``cost``, given for each pair; ``guess`` is an estimate of the relative values."""
    chain = chain_of(mdp, policy, everywhere=True)
    local = np.zeros(mdp.n_states) if guess is None else guess[chain.states]
    own = chain.expected(cost)
    if discount < 1:
        gain, relative = linear.discounted_values(chain.matrix, own, discount, chain.start, local)
        return Values(gain, chain.spread(relative, mdp.n_states))
    long_run = LongRun(chain.matrix, absolute_amounts=lambda: [np.abs(own)])
    gains, relative = long_run.values(own, local)
    by_state = chain.spread(gains, mdp.n_states) if np.ptp(gains) > 0 else float(gains[0])
    return Values(by_state, chain.spread(relative, mdp.n_states))


@dataclass(frozen=True)
class Occupation:
    """The weight of each pair that is reached. The weights sum to 1."""

    pairs: Ints
    weights: Floats

    @classmethod
    def on(cls, chain: Chain, distribution: Floats) -> "Occupation":
        return cls(chain.pairs, distribution[chain.owners] * chain.probabilities)

    @classmethod
    def of_dense(cls, weights: Floats) -> "Occupation":
        pairs = np.flatnonzero(weights > 0)
        return cls(pairs, weights[pairs])

    @classmethod
    def mixed(cls, parts: list[tuple[float, "Occupation"]]) -> "Occupation":
        pairs, where = np.unique(np.concatenate([p.pairs for _, p in parts]), return_inverse=True)
        sums = np.bincount(where, np.concatenate([share * p.weights for share, p in parts]))
        return cls(pairs, sums.astype(np.float64, copy=False))

    def only(self, kept: Flags) -> "Occupation":
        return Occupation(self.pairs[kept], self.weights[kept])

    def rate(self, amounts: Floats, absolute: bool = False) -> float:
        # Not a dot product, since starting the threads of BLAS would cost more than the sum.
        terms = self.weights * amounts[self.pairs]
        return float((np.abs(terms) if absolute else terms).sum())

    def rates(self, mdp: MDP, per: str | None = None) -> dict[str, float]:
        """Return each metric's rate, or its ratio to that of ``per``, infinite if that is 0."""
        rates = {name: self.rate(amounts) for name, amounts in layout_of(mdp).metrics.items()}
        time = rates[per] if per else 1.0
        return {name: rate / time if time else math.inf for name, rate in rates.items()}

    def as_shares(self) -> tuple["Occupation", float]:
        """Return weights that sum to 1, and the number by which these were divided."""
        return self, 1.0

    def dense(self, n_pairs: int) -> Floats:
        full = np.zeros(n_pairs)
        full[self.pairs] = self.weights
        return full


def occupation_of(mdp: MDP, policy: Policy | Ints, discount: float) -> Occupation:
    return occupation_on(chain_of(mdp, policy), discount)


def occupation_on(
    chain: Chain, discount: float, per: str | None = None, guess: Floats | None = None
) -> Occupation:
    """Return the discounted occupation measure of a chain, or the long-run one at discount 1.

    With ``per``, each recurrent class is weighted so that its share of that metric equals the
    probability of ending in it. A ratio of two rates is then the mean of the classes' ratios.
    ``guess`` is an estimate of the share of time in each of the MDP's states.
    """
    amounts, guess = chain.absolute_amounts, None if guess is None else guess[chain.states]
    if discount < 1:
        shares = linear.discounted_distribution(chain.matrix, chain.start, discount, amounts, guess)
        return Occupation.on(chain, shares)
    long_run = LongRun(chain.matrix, absolute_amounts=amounts, guess=guess)
    return long_run_occupation(chain, long_run, long_run.endings(chain.start), per)


def long_run_occupation(
    chain: Chain, long_run: LongRun, weights: Floats, per: str | None
) -> Occupation:
    """``weights`` are the probabilities of ending in each recurrent class."""
    if per and len(weights) > 1:
        times = long_run.class_means(chain.expected(chain.metrics[per]))
        # If ``per`` has rate 0 in some class, there is no ratio. An overall rate of 0 signals that.
        weights = weights / times if times.all() else (times == 0).astype(np.float64)
        weights /= weights.sum()
    return Occupation.on(chain, long_run.distribution(weights))
