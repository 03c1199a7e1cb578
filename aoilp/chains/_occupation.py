"""How often a policy uses each state-action pair, from the start."""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains import _linear as linear
from aoilp.chains._chain import Chain, chain_of
from aoilp.chains._long_run import LongRun
from aoilp.mdp import MDP, Policy, layout_of


@dataclass(frozen=True)
class Occupation:
    """The weight of each pair that is reached; the weights sum to 1."""

    pairs: Ints
    weights: Floats

    @classmethod
    def on(cls, chain: Chain, distribution: Floats) -> "Occupation":
        return cls(chain.pairs, distribution[chain.owners] * chain.chances)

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

    def rate(self, amounts: Floats, in_size: bool = False) -> float:
        # Not a dot product, which would wake the threads of BLAS for a moment's work.
        terms = self.weights * amounts[self.pairs]
        return float((np.abs(terms) if in_size else terms).sum())

    def rates(self, mdp: MDP, per: str | None = None) -> dict[str, float]:
        """Return each metric's rate, or its ratio to that of ``per``, infinite if that is 0."""
        rates = {name: self.rate(amounts) for name, amounts in layout_of(mdp).metrics.items()}
        time = rates[per] if per else 1.0
        return {name: rate / time if time else math.inf for name, rate in rates.items()}

    def dense(self, n_pairs: int) -> Floats:
        full = np.zeros(n_pairs)
        full[self.pairs] = self.weights
        return full


def occupation_of(mdp: MDP, policy: Policy | Ints, discount: float) -> Occupation:
    return occupation_on(chain_of(mdp, policy), discount)


def occupation_on(chain: Chain, discount: float) -> Occupation:
    if discount < 1:
        return Occupation.on(
            chain, linear.discounted_distribution(chain.matrix, chain.start, discount, chain.stakes)
        )
    long_run = LongRun(chain.matrix, stakes=chain.stakes)
    return Occupation.on(chain, long_run.distribution(long_run.endings(chain.start)))
