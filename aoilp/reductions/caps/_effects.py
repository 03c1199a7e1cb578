"""Estimating the truncation error: how much each cap changes the rates of one policy.

This is a heuristic. Suppose that a field has stayed at its cap for j slots. Without the cap, it
would have gone on rising in those slots. So removing the cap would change a metric's rate by about
the sum over j of

    (share of slots with the field at its cap for j slots) x (change in such a slot's amount).

The first factor comes from the policy's Markov chain, and the second from `_differences`. In place
of the sum, the code takes the largest of some terms, each with the share for j slots or more.

The share of time alone would mislead: with a cost of 1.9 ** age, a millionth of the time can
account for a third of the cost. The estimate is accurate to one or two orders of magnitude, which
is enough to decide whether to warn.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import CAP_EFFECT, NEGLIGIBLE_TAIL
from aoilp.chains import Occupation
from aoilp.mdp import MDP, layout_of, underlying, underlying_pairs, with_parts
from aoilp.problems import Problem
from aoilp.reductions.caps._detection import Cap, caps_of, spread_over
from aoilp.reductions.caps._differences import differences_of

# The values of j at which a term is computed.
_SLOTS = np.unique(np.round(2 ** np.arange(0, 14.5, 0.5)).astype(int)).tolist()
# The chain is followed exactly for this many slots. After that, a geometric decay is assumed.
_SLOTS_FOLLOWED = 256
_STATES_OF_EACH_KIND, _PAIRS_EXAMINED = 5, 2_000
# The estimate stops at this relative change, since a larger one would lead to the same decisions.
_DECISIVE = 1.0


@dataclass(frozen=True)
class CapEffect:
    """What one cap does to one policy.

    Attributes:
        time: The share of the time that is spent at the cap.
        shares: The share of each metric that accrues there.
        changes: For each metric, the estimated relative change of its rate without the cap.
        judged: The metrics that can cause a warning: the objective and the constrained metrics.
    """

    cap: Cap
    time: float
    shares: Mapping[str, float]
    changes: Mapping[str, float]
    judged: Collection[str]

    @property
    def change(self) -> float:
        return max(self.changes[name] for name in self.judged)

    @property
    def share(self) -> float:
        return max(self.time, *(self.shares[name] for name in self.judged))

    @property
    def matters(self) -> bool:
        return self.change > CAP_EFFECT


def effects_in(
    problem: Problem, occupation: Occupation, prices: Mapping[str, float] | None = None
) -> list[CapEffect]:
    """Return how the caps affect the metrics that the problem names or watches.

    The effect on a constrained rate is relative to the larger of that rate and its level. With
    ``prices``, it is relative to the objective divided by the price, if that is smaller.
    """
    metrics, time = layout_of(problem.mdp).metrics, problem.time(occupation)
    scales = dict.fromkeys(filter(None, (problem.metric, problem.per, *problem.watched)), 0.0)
    abs_cost = occupation.rate(problem.cost, absolute=True) * problem.criterion.span
    for constraint in problem.constraints:
        size = max(occupation.rate(metrics[constraint.metric], True), abs(constraint.level) * time)
        price = (prices or {}).get(constraint.metric)
        scales.setdefault(constraint.metric, min(size, abs_cost / price) if price else size)
    return cap_effects(problem.mdp, occupation, problem.discount, scales)


def cap_effects(
    mdp: MDP, occupation: Occupation, discount: float, scales: Mapping[str, float]
) -> list[CapEffect]:
    """Return the effect of each cap on a policy, given by its occupation measure.

    ``scales`` has the metrics to judge, each with the rate by which its change is divided. If a
    scale is 0, the rate of the metric's absolute value is used.
    """
    shares, steps = occupation.as_shares()
    scales = {name: scale / steps for name, scale in scales.items()}
    own, shares = _on_underlying(mdp, shares)
    estimates = (_CapErrorEstimate(own, cap, shares.pairs, shares.weights) for cap in caps_of(mdp))
    return [estimate.effect(discount, scales) for estimate in estimates]


def _on_underlying(mdp: MDP, shares: Occupation) -> tuple[MDP, Occupation]:
    """Sum an occupation measure over the slots or the beliefs, which the caps do not concern.

    A metric that was added to the derived MDP is given its mean amount in each pair.
    """
    if (own := underlying(mdp)) is mdp:
        return mdp, shares
    pairs = underlying_pairs(mdp, shares.pairs)

    def summed(weights: Floats) -> Floats:
        return np.bincount(pairs, weights, own.n_pairs).astype(np.float64)

    weights = summed(shares.weights)
    added = {
        name: _ratio(summed(shares.weights * np.abs(mdp.metrics[name][shares.pairs])), weights)
        for name in mdp.metrics
        if name not in own.metrics
    }
    extended = with_parts(own, metrics=layout_of(own).metrics | added) if added else own
    return extended, Occupation.of_dense(weights)


class _CapErrorEstimate:
    def __init__(self, mdp: MDP, cap: Cap, pairs: Ints, weights: Floats) -> None:
        self._mdp, self._cap, self._metrics = mdp, cap, layout_of(mdp).metrics
        self._pairs, self._weights = pairs, weights
        self._at_top = (cap.levels[mdp.pair_state[pairs]] == cap.top) & (weights > 0)
        self._top_pairs, self._top_weights = pairs[self._at_top], weights[self._at_top]
        self._states, self._owners = np.unique(mdp.pair_state[self._top_pairs], return_inverse=True)
        self._visits = self._by_state(self._top_weights)

    def effect(self, discount: float, scales: Mapping[str, float]) -> CapEffect:
        names, time = list(self._metrics), float(self._visits.sum())
        sizes, amounts_at_cap = np.empty(len(names)), np.empty((len(names), len(self._states)))
        for row, amounts in enumerate(self._metrics.values()):
            terms = self._weights * np.abs(amounts[self._pairs])
            sizes[row], amounts_at_cap[row] = terms.sum(), self._by_state(terms[self._at_top])
        shares, changes = _ratio(amounts_at_cap.sum(axis=1), sizes), np.zeros(len(names))
        judged = [names.index(name) for name in scales]
        units = np.array(
            [scales.get(name) or size for name, size in zip(names, sizes, strict=True)]
        )
        if time:
            for estimate in self._terms(discount, amounts_at_cap, sizes, judged):
                changes = np.maximum(changes, _ratio(estimate, units))
                if changes[judged].max() >= _DECISIVE:
                    break
        named = (dict(zip(names, each.tolist(), strict=True)) for each in (shares, changes))
        return CapEffect(self._cap, time, next(named), next(named), tuple(scales))

    def _terms(
        self, discount: float, amounts_at_cap: Floats, sizes: Floats, judged: list[int]
    ) -> Iterator[Floats]:
        """Yield terms of the sum, each for all metrics, from a sample of the states at the cap.

        Args:
            amounts_at_cap: For each metric and each state at the cap, that state's part of the rate
                of the metric's absolute value.
            sizes: For each metric, the whole rate of its absolute value.
            judged: The indices of the metrics to judge.
        """
        heaviest = (
            np.argsort(-row)[:_STATES_OF_EACH_KIND]
            for row in (self._visits, *amounts_at_cap[judged])
        )
        spread = spread_over(np.arange(len(self._states)), _STATES_OF_EACH_KIND)
        sample = np.unique(np.concatenate([spread, *heaviest]))
        visits, time = self._visits[sample], self._visits.sum()
        # Scale the sample up to all states at the cap, by time or by amounts, whichever is more.
        factors = np.maximum(
            time / visits.sum(),
            _ratio(amounts_at_cap.sum(1), amounts_at_cap[:, sample].sum(1), 0.0),
        )
        # If the transition probabilities differ beyond the cap, that can change the amounts at the
        # cap, or the average amounts over the same share of time.
        at_stake = np.maximum(amounts_at_cap.sum(axis=1), time * sizes)
        share = max(
            time, _ratio(amounts_at_cap.sum(axis=1), sizes)[judged].max(), not sizes[judged].all()
        )

        differences, speed = differences_of(self._mdp, self._cap), self._speed()
        if differences.may_vary_only_beyond_cap(
            self._states[sample], [list(self._metrics)[n] for n in judged]
        ):
            yield np.where(sizes > 0, at_stake, time)
        for slots, staying in self._survival(discount):
            if share * staying < NEGLIGIBLE_TAIL:
                return
            watch.checkpoint()
            if discount == 1 and differences.has_trap_beyond_cap(
                self._states[sample], slots * speed
            ):
                # The chain would end in the trap, however improbable each entry is.
                yield np.maximum(sizes, time)
            amounts, moves = differences.at(self._states[sample], slots * speed)
            with np.errstate(over="ignore"):
                own = (staying * visits) @ amounts * factors
            yield own + staying * float(visits @ moves / visits.sum()) * at_stake

    def _survival(self, discount: float) -> Iterator[tuple[int, float]]:
        """Yield some j, each with the probability of staying at the cap for at least j slots."""
        shape = (len(self._states), len(self._top_pairs))
        probabilities = self._top_weights / self._visits[self._owners]
        policy = sparse.csr_array((probabilities, (self._owners, np.arange(shape[1]))), shape=shape)
        within = (discount * policy @ self._mdp.transitions[self._top_pairs][:, self._states]).T
        left, shares = self._visits / self._visits.sum(), [1.0]
        for slots in _SLOTS:
            while len(shares) < min(slots, _SLOTS_FOLLOWED):
                left = within @ left
                shares.append(float(left.sum()))
            half = len(shares) // 2
            decay = min(shares[-1] / shares[-1 - half], 1.0) if shares[-1] else 0.0
            yield slots, shares[-1] * decay ** ((slots - len(shares)) / max(half, 1))

    def _speed(self) -> float:
        """Return the field's mean rise per slot near the cap, over the slots without a fall."""
        mdp, cap = self._mdp, self._cap
        levels = cap.levels[mdp.pair_state[self._pairs]]
        is_near = (levels < cap.top) & (2 * levels >= cap.top) & (self._weights > 0)
        near = spread_over(np.flatnonzero(is_near), _PAIRS_EXAMINED)
        rows = mdp.transitions[self._pairs[near]]
        counts = np.diff(rows.indptr)
        rises = cap.levels[rows.indices] - np.repeat(levels[near], counts)
        flows = rows.data * np.repeat(self._weights[near], counts) * (rises >= 0)
        return float(flows @ rises / flows.sum()) if flows @ rises > 0 else 1.0

    def _by_state(self, per_pair: Floats) -> Floats:
        return np.bincount(self._owners, per_pair, len(self._states)).astype(np.float64)


def _ratio(numerators: Floats, denominators: Floats, if_zero: float = math.inf) -> Floats:
    with np.errstate(over="ignore"):
        return np.divide(
            numerators,
            denominators,
            out=np.where(numerators > 0, if_zero, 0.0),
            where=denominators > 0,
        )
