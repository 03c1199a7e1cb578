"""The occupation measure of a policy: how often it uses each state-action pair, from the start.

It solves the balance equations  x = (1 - discount) start + discount x P  by `_linear`. Under the
average criterion, `_long_run` solves them for each recurrent class.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains._chain import Chain, chain_of
from aoilp.chains._long_run import LongRun
from aoilp.chains.equations import _linear as linear
from aoilp.mdp import MDP, Policy, layout_of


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
    guess = None if guess is None else guess[chain.states]
    if discount < 1:
        return Occupation.on(
            chain,
            linear.discounted_distribution(
                chain.matrix, chain.start, discount, chain.absolute_amounts, guess
            ),
        )
    long_run = LongRun(chain.matrix, absolute_amounts=chain.absolute_amounts, guess=guess)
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
