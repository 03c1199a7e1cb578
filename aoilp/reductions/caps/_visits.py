"""How much of a policy's time, and of each metric, is at a cap.

The share of the time alone would mislead: with a cost of 1.9 ** age, a millionth of the time can
account for a third of the cost.
"""

from collections.abc import Sequence
from itertools import tee

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import CAP_SHARE, SETTLED, TINY
from aoilp.chains import Occupation
from aoilp.mdp import MDP, layout_of, underlying, underlying_pairs, with_parts
from aoilp.problems import Problem
from aoilp.reductions.caps._beyond import differences_beyond
from aoilp.reductions.caps._cap import Cap

_PAIRS_EXAMINED = 10


class Visits:
    """What one policy does at one cap.

    Attributes:
        judged: The metrics that can cause a warning, such as the objective and those constrained.
        time: The share of the time that is spent at the cap.
        shares: The share of each metric's absolute value that accrues there.
    """

    def __init__(
        self, mdp: MDP, cap: Cap, caps: Sequence[Cap], shares: Occupation, judged: Sequence[str]
    ) -> None:
        self.cap, self.judged = cap, judged
        at_cap = shares.only(
            (cap.levels[mdp.pair_state[shares.pairs]] == cap.top) & (shares.weights > 0)
        )
        metrics = layout_of(mdp).metrics
        self.time = float(at_cap.weights.sum())
        self._sizes = {name: shares.rate(each, absolute=True) for name, each in metrics.items()}
        self.shares = {
            name: at_cap.rate(metrics[name], absolute=True) / size if size else 0.0
            for name, size in self._sizes.items()
        }
        examined = _typical_pairs(at_cap, [metrics[name] for name in judged])
        self._differences = differences_beyond(mdp, cap, examined, caps)

    @property
    def share(self) -> float:
        return max(self.time, *(self.shares[name] for name in self.judged))

    def may_change(self, metric: str, least_share: float = CAP_SHARE) -> bool:
        """Say whether the cap is reached, and the rules beyond it are not shown to be the same."""
        share, size = max(self.time, self.shares[metric]), self._sizes[metric]
        if share <= (least_share if size else 0.0):
            return False
        self._differences, differences = tee(self._differences)
        return any(
            share * each.moves > SETTLED or share * each.amounts.get(metric, 0.0) > SETTLED * size
            for each in differences
        )

    def matters(self, least_share: float = CAP_SHARE) -> bool:
        return any(self.may_change(metric, least_share) for metric in self.judged)


def visits_in(problem: Problem, occupation: Occupation, caps: Sequence[Cap]) -> list[Visits]:
    """Return the visits to some of the caps of the problem's MDP."""
    if not caps:
        return []
    mdp, shares = _on_underlying(problem.mdp, occupation.as_shares()[0])
    judged = list(dict.fromkeys([*problem.judged, *problem.watched]))
    return [Visits(mdp, cap, caps, shares, judged) for cap in caps]


def _typical_pairs(at_cap: Occupation, metrics: Sequence[Floats]) -> Ints:
    """Return pairs spread evenly over the time, and the one that adds most to each metric."""
    if not len(at_cap.pairs):
        return at_cap.pairs
    cumulative = at_cap.weights.cumsum()
    quantiles = (np.arange(_PAIRS_EXAMINED) + 0.5) / _PAIRS_EXAMINED * cumulative[-1]
    heaviest = [(at_cap.weights * np.abs(each[at_cap.pairs])).argmax() for each in metrics]
    return at_cap.pairs[np.unique([*np.searchsorted(cumulative, quantiles), *heaviest])]


def _on_underlying(mdp: MDP, shares: Occupation) -> tuple[MDP, Occupation]:
    """Sum an occupation measure over the slots or the beliefs, which the caps do not concern.

    A metric that was added to the derived MDP is given its mean absolute amount in each pair.
    """
    if (own := underlying(mdp)) is mdp:
        return mdp, shares
    pairs = underlying_pairs(mdp, shares.pairs)

    def summed(weights: Floats) -> Floats:
        return np.bincount(pairs, weights, own.n_pairs).astype(np.float64)

    weights = summed(shares.weights)
    added = {
        name: summed(shares.weights * np.abs(mdp.metrics[name][shares.pairs]))
        / np.maximum(weights, TINY)
        for name in mdp.metrics
        if name not in own.metrics
    }
    extended = with_parts(own, metrics=layout_of(own).metrics | added) if added else own
    return extended, Occupation.of_dense(weights)
