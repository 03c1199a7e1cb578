"""The occupation measure of a policy: how often it uses each state-action pair, from the start.

It solves the balance equations  x = (1 - discount) start + discount x P  by `_linear`. Under the
average criterion, `_long_run` solves them for each recurrent class.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.criterion import Criterion
from aoilp.chains._chain import Chain, chain_of
from aoilp.chains._long_run import LongRun
from aoilp.chains._sums import visits_over_horizon
from aoilp.chains.equations import _linear as linear
from aoilp.mdp import MDP, Policy, clock_of, layout_of
from aoilp.models import CapEffect, CapNotes, cap_effects, cap_notes


@dataclass(frozen=True)
class Occupation:
    """The weight of each pair that is reached. The weights sum to 1, except in a total.

    Attributes:
        endless: In a total, the pairs that are used for ever. Their weights in a recurrent class
            sum to the probability of ending there. Any other pair's weight is its expected uses.
    """

    pairs: Ints
    weights: Floats
    endless: "Occupation | None" = None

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
        if self.endless and (lasting := amounts[self.endless.pairs]).any():
            has_gains, has_losses = lasting.max() > 0, lasting.min() < 0
            if absolute or not has_losses:
                return math.inf
            return math.nan if has_gains else -math.inf
        # Not a dot product, since starting the threads of BLAS would cost more than the sum.
        terms = self.weights * amounts[self.pairs]
        return float((np.abs(terms) if absolute else terms).sum())

    def rates(self, mdp: MDP, per: str | None = None) -> dict[str, float]:
        """Return each metric's rate, or its ratio to that of ``per``, infinite if that is 0."""
        rates = {name: self.rate(amounts) for name, amounts in layout_of(mdp).metrics.items()}
        time = rates[per] if per else 1.0
        return {name: rate / time if time else math.inf for name, rate in rates.items()}

    def cap_effects(
        self, mdp: MDP, discount: float, judged: Mapping[str, float]
    ) -> list[CapEffect]:
        if self.endless:  # a process may end only because a cap stops a field
            pairs, weights = (
                np.append(self.pairs, self.endless.pairs),
                np.append(self.weights, self.endless.weights),
            )
            steps = weights.sum()
            scales = {name: scale / steps for name, scale in judged.items()}
            return cap_effects(mdp, pairs, weights / steps, discount, scales)
        return cap_effects(mdp, self.pairs, self.weights, discount, judged)

    def cap_notes(self, mdp: MDP, discount: float, judged: Mapping[str, float]) -> CapNotes:
        return cap_notes(self.cap_effects(mdp, discount, judged))

    def dense(self, n_pairs: int) -> Floats:
        full = np.zeros(n_pairs)
        full[self.pairs] = self.weights
        return full


def occupation_of(
    mdp: MDP, policy: Policy | Ints, discount: float, per: str | None = None, total: bool = False
) -> Occupation:
    """Return the occupation measure. If the MDP was built for a horizon, that horizon is used."""
    chain = chain_of(mdp, policy)
    if clock := clock_of(mdp):
        span = Criterion(discount, clock.horizon).span
        return Occupation.on(chain, visits_over_horizon(chain, clock, discount) / span)
    if not total:
        return occupation_on(chain, discount, per)
    long_run = LongRun(chain.matrix)
    visits = long_run.transient_visits(chain.start)
    endings = np.maximum(chain.start + chain.matrix.T @ visits - visits, 0.0)
    recurs = long_run.classes[chain.owners] >= 0
    passing, lasting = (
        Occupation.on(chain, visits),
        Occupation.on(chain, long_run.spread_in_classes(endings)),
    )
    return replace(passing.only(~recurs), endless=lasting.only(recurs))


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
    weights = long_run.endings(chain.start)
    if per and len(weights) > 1:
        times = long_run.class_means(chain.expected(chain.metrics[per]))
        # If ``per`` has rate 0 in some class, there is no ratio. An overall rate of 0 signals that.
        weights = weights / times if times.all() else (times == 0).astype(np.float64)
        weights /= weights.sum()
    return Occupation.on(chain, long_run.distribution(weights))
