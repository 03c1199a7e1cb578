"""Index policies: scheduling rules that give each pair a score and a priority.

The main rule is a one-step lookahead on the values of the Lagrangian relaxation. A pair's score is
its cost plus the expected value of the next state, at the relaxed LP's prices (its Lagrange
multipliers). This slot's use of the limits is not priced, because `_dispatch` enforces the limits
directly. A pair's priority is the score that it saves for each extra unit of the limits: the
highest price at which it is still better than the pairs of its state that use less.

Unlike Whittle's index, which is also offered, this needs no indexability and allows any number of
actions and limits.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp.fleets._arm import Arm
from aoilp.fleets._dispatch import (
    BY_NUMBER,
    BY_STATES,
    IN_TURN,
    NO_OFFER,
    NO_QUEUES,
    Tables,
    VirtualQueues,
)
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._reserves import Reserves
from aoilp.fleets._stack import Stack
from aoilp.fleets._whittle import indices_of
from aoilp.mdp import Policy
from aoilp.solvers import PolicyIteration, advantages

# A limit that is slack on average has a price of 0, but can still bind in a slot.
_LEAST_PRICE_SHARE = 0.01
# `variants` multiplies one limit's weight by each of these factors, for up to this many limits.
_WEIGHT_FACTORS, _MOST_REWEIGHTED = (1.1, 2.0), 4
# The score of a pair whose loss is infinite. It is finite, so that scores can still be added.
_INFINITE_SCORE = 1e300


@dataclass(frozen=True, eq=False)
class Ranking:
    """A base pair for each state, and a score and a priority (-inf for no offer) for each pair."""

    bases: Ints
    scores: Floats
    priorities: Floats


@dataclass(frozen=True, eq=False)
class RandomizedRule:
    """A scheduling rule in the form that the kernels take."""

    tables: Tables
    queues: VirtualQueues = NO_QUEUES

    @property
    def has_memory(self) -> bool:
        saves_up = len(self.tables.levels) > self.tables.n_strict
        return saves_up or self.tables.ties == IN_TURN or len(self.queues.first) > 0

    def draw(self, random: np.random.Generator, slots: int, sources: int) -> Floats:
        """Return the random numbers that choose a table, or none if there is only one."""
        return random.random((slots, sources) if self.tables.ends.size else (1, 0))


class RuleFactory:
    """Makes the rules of one fleet."""

    def __init__(self, fleet: Fleet, stack: Stack, reserves: Reserves, prices: Floats) -> None:
        self._fleet, self.stack, self.reserves = fleet, stack, reserves
        count, amounts = len(fleet.limits), reserves.amounts
        # The use of several limits is combined into one load, weighted by their prices.
        shares = prices[:count] * fleet.scales[:count]
        shares = shares / (shares.sum() or 1.0) + _LEAST_PRICE_SHARE
        weights = shares / fleet.scales[:count]
        self._weights = weights / weights.max(initial=0.0)
        self._taken = np.maximum(amounts[:, :count], amounts[:, amounts.shape[1] - count :])
        self._load = self._taken @ self._weights
        self._is_light = np.all(amounts <= amounts[reserves.fallback][stack.owners], axis=1)
        # A baseline has no prices, so it meets a budget as a token bucket does: by saving up.
        self._accruing = [n for n, budget in enumerate(fleet.budgets, count) if budget.sign > 0]

    def by_prices(self, solvers: Sequence[PolicyIteration], prices: Floats) -> Ranking:
        """Rank by the solvers' values, which must be optimal for these prices."""
        fleet, count = self._fleet, len(self._fleet.limits)
        excess = self.stack.of_pairs(
            advantages(solver.mdp, fleet.priced(kind, prices), fleet.discount, solver.values)
            for kind, solver in enumerate(solvers)
        )
        scores = np.minimum(excess, _INFINITE_SCORE) - self.stack.uses[:, :count] @ prices[:count]
        return self._by_scores(scores)

    def variants(self, ranking: Ranking) -> Iterator[Ranking]:
        """Yield other priorities for the same scores, since one greedy order may pack badly.

        With several limits, each of the highest-priced ones gets more weight in turn, so that it
        does not run out while the others have capacity left. With unequal loads, one variant ranks
        by the saving alone and ignores the load.
        """
        bases, scores, count = ranking.bases, ranking.scores, len(self._weights)
        shares = self._weights * self._fleet.scales[:count]
        highest_priced = np.sort(np.argsort(-shares)[:_MOST_REWEIGHTED])
        for factor in _WEIGHT_FACTORS if count > 1 else ():
            for weights in self._weights * (1 + (factor - 1) * np.eye(count)[highest_priced]):
                yield self._by_efficiency(bases, scores, self._taken @ weights)
        own_bases, offers = bases[self.stack.owners], ranking.priorities > -np.inf
        if len(np.unique((self._load - self._load[own_bases])[offers])) > 1:
            yield Ranking(bases, scores, np.where(offers, scores[own_bases] - scores, -np.inf))

    def by_indices(self, prices: Floats) -> Ranking | None:
        """Rank by Whittle's indices for the only limit, with the budgets at their prices.

        Return None if some state has no index.
        """
        fleet, scores = self._fleet, []
        for number, kind in enumerate(fleet.kinds):
            cost = fleet.priced(number, np.append(0.0, prices[1:]))
            arm = Arm.of(kind.mdp, cost, fleet.uses(number)[:, 0], fleet.discount)
            indices = None
            with suppress_solver_failure():
                indices, not_indexable = indices_of(arm)
            if indices is None or not_indexable:
                return None
            extra = arm.amounts[1::2, 1] - arm.amounts[::2, 1]
            scores.append(np.zeros(kind.mdp.n_pairs))
            savings = np.clip(indices, -np.sqrt(_INFINITE_SCORE), np.sqrt(_INFINITE_SCORE)) * extra
            scores[-1][arm.pairs[1::2]] = -savings
        return self._by_scores(self.stack.of_pairs(scores))

    def by_urgency(self) -> Ranking | None:
        """Serve first the sources that will soonest be forced to act; None if not needed."""
        urgency = self.reserves.urgency
        return None if urgency is None else self._by_scores(urgency)

    def following(self, policies: Sequence[Policy]) -> RandomizedRule:
        """Return the ID policy: each source draws an action from its kind's policy.

        Actions are granted in the order of the sources' numbers, as far as the limits allow. The
        first sources thus always follow their policies, and the gap vanishes as the fleet grows
        (Hong, Xie, Chen and Wang, "Unichain and aperiodicity are sufficient for asymptotic
        optimality of average-reward restless bandits", 2024).
        """
        stack, fallback = self.stack, self.reserves.fallback
        left, rankings, shares = stack.of_pairs(p.probabilities for p in policies), [], []
        while left.any():
            wanted = stack.best(-left)
            is_wanted = np.isin(np.arange(len(left)), wanted)
            bases = np.where(self._is_light[wanted], wanted, fallback)
            scores, priorities = np.where(is_wanted, -1.0, 0.0), np.where(is_wanted, 0.0, -np.inf)
            rankings.append(Ranking(bases, scores, priorities))
            shares.append(left[wanted])
            left = np.where(is_wanted, 0.0, left)
        later = np.cumsum(shares[::-1], axis=0)[::-1][1:]
        return self._rule(rankings, ends=1 - later.T, ties=BY_NUMBER)

    def baselines(self) -> dict[str, RandomizedRule]:
        """Return the rules that need no LP. Each looks one slot ahead to choose among actions."""
        fleet, stack = self._fleet, self.stack
        scores = stack.cost + fleet.discount * (stack.transitions @ stack.least(stack.cost))
        spending = stack.uses[:, self._accruing] @ (1 / fleet.scales[self._accruing])
        load = self._load / (np.abs(self._load).max() or 1.0)
        load = load + spending / (np.abs(spending).max() or 1.0)
        bases = stack.best(~self._is_light, spending, scores)
        is_served = load > load[bases][stack.owners]
        ordered = np.where(is_served, scores, np.inf)
        in_turn = Ranking(bases, ordered, np.where(is_served, 0.0, -np.inf))
        found = {
            "round_robin": self._rule([in_turn], saves_up=True, ties=IN_TURN),
            "greedy": self._rule([self._by_efficiency(bases, scores, load)], saves_up=True),
        }
        if fleet.ages is not None:
            ages = np.concatenate(fleet.ages)[stack.owners]
            by_age = Ranking(bases, ordered, np.where(is_served, ages, -np.inf))
            found["oldest_first"] = self._rule([by_age], saves_up=True)
        return found

    def _rule(
        self,
        rankings: Sequence[Ranking],
        saves_up: bool = False,
        ends: Floats | float = 0.0,
        ties: int = BY_STATES,
    ) -> RandomizedRule:
        """Return a rule that draws one of the rankings; see `Tables` for ``ends`` and ``ties``.

        With ``saves_up``, each budget is also a capacity, whose unused part carries over.
        """
        stack, reserves = self.stack, self.reserves
        saved = self._accruing if saves_up else []
        amounts = np.ascontiguousarray(np.hstack([reserves.amounts, stack.uses[:, saved]]))
        priorities = np.array([ranking.priorities for ranking in rankings])
        scores = np.array([ranking.scores for ranking in rankings])
        ranks = np.unique(-priorities, return_inverse=True)[1].reshape(priorities.shape)
        is_offer = priorities > -np.inf
        least_steps = np.full(amounts.shape[1], np.inf)
        for pairs, others in stack.alternatives():
            may_switch = (is_offer[:, pairs] & (scores[:, pairs] < scores[:, others])).any(axis=0)
            steps = amounts[pairs[may_switch]] - amounts[others[may_switch]]
            least_steps = np.minimum(least_steps, steps.min(axis=0, initial=np.inf))
        tables = Tables(
            first=stack.first.astype(np.uint32),
            amounts=amounts,
            levels=np.append(reserves.levels, self._fleet.levels[saved]),
            n_limits=len(self._fleet.limits),
            n_strict=len(reserves.levels),
            least_steps=least_steps,
            bases=np.array([ranking.bases for ranking in rankings], dtype=np.uint32),
            ranks=np.where(is_offer, ranks, NO_OFFER).astype(np.int32),
            scores=scores,
            ends=np.zeros((len(stack.first) - 1, len(rankings) - 1)) + ends,
            loads=self._load,
            is_light=self._is_light,
            ties=ties,
        )
        return RandomizedRule(tables)

    def randomized(self, shares: Mapping[Ranking, float]) -> RandomizedRule:
        return self._rule(list(shares), ends=np.cumsum([*shares.values()])[:-1])

    def with_queues(self, ranking: Ranking, queues: VirtualQueues) -> RandomizedRule:
        tables, steps = self._rule([ranking]).tables, []
        # With changing scores, any pair that is not light may become an offer.
        for pairs, others in self.stack.alternatives():
            may_switch = ~self._is_light[pairs]
            steps.append(tables.amounts[pairs[may_switch]] - tables.amounts[others[may_switch]])
        least = np.vstack([tables.least_steps, *steps]).min(axis=0)
        return RandomizedRule(tables._replace(least_steps=least), queues)

    def _by_scores(self, scores: Floats) -> Ranking:
        bases = self.stack.best(~self._is_light, scores, self._load)
        return self._by_efficiency(bases, scores, self._load)

    def _by_efficiency(self, bases: Ints, scores: Floats, load: Floats) -> Ranking:
        """Rank each pair by its least saving per unit of load over a lighter pair."""
        stack = self.stack
        priorities = np.full(len(scores), np.inf)
        for pairs, others in stack.alternatives():
            saving, extra = scores[others] - scores[pairs], load[pairs] - load[others]
            counts = (saving > 0) & (extra > 0)
            with np.errstate(over="ignore"):
                ratios = saving[counts] / extra[counts]
            priorities[pairs[counts]] = np.minimum(priorities[pairs[counts]], ratios)
        is_offer = scores < scores[bases][stack.owners]
        return Ranking(bases, scores, np.where(is_offer, priorities, -np.inf))
