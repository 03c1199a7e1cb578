"""Choosing a fleet's rule by simulation, with common random numbers.

Where the limits override the relaxed LP's policies, the LP's prices (Lagrange multipliers) no
longer make the rates meet the budgets. There are two remedies. The first is column generation with
a simulated rule in place of each exact column: it finds new prices for the budgets, and the sources
randomise between the last few sets of prices so as to just meet each budget. Such a rule needs no
memory. The second is virtual queues (see `_virtual_queues`), which need memory but can meet any
number of constraints.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import CLOSE_TO_BOUND, DEFAULT_GAP, SLACK
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._master import FleetMixture, best_mixture
from aoilp.fleets._priorities import RandomizedRule, Ranking, RuleFactory
from aoilp.fleets._relaxation import Relaxation, mixed_policy
from aoilp.fleets._trials import FleetSimulator, Seed, SimulatedRates, missed_own_constraints
from aoilp.fleets._virtual_queues import VirtualQueueFactory

# The share of the usual runs that a trial gets if there are no budgets or floors.
_ROUGH_SHARE = 0.25
# The work for a kind's indices grows with the square of its states.
_MOST_INDEX_WORK = 1e8
_MOST_PRICINGS, _MOST_MIXTURES = 14, 5
# A trust region: a price may first change by this factor, which grows each time that it binds.
_FIRST_STEP = 1.3
# The first price tried for a budget whose price was 0, and the big-M penalty for missing a budget.
# Both are in units of the objective divided by the budget's level.
_FIRST_PRICE, _BIG_M = 0.05, 1e4
# Step sizes of the virtual queues: large ones find the prices fast, small ones then add less noise.
_GAINS = (1.0, 0.25, 0.06)
_MOST_CORRECTIONS = 3
# Above this gap, queues are also tried with Whittle's indices, which suit sources that wait long.
_GAP_FOR_INDICES = 0.01
# A rule with memory must be better by this share to be preferred.
_MEMORY_MARGIN = 0.005


@dataclass(frozen=True)
class CandidateRule:
    """A rule and the result of its trial.

    Attributes:
        shares: If the rule randomises between rankings, their probabilities.
        uses: The simulated rate for each budget and floor, with floors negated.
        margins: The half-width of each such rate's confidence interval.
        excess: The sum of the relative amounts by which it may violate its constraints.
    """

    name: str
    rule: RandomizedRule
    shares: dict[Ranking, float]
    trial: SimulatedRates
    uses: Floats
    margins: Floats
    excess: float

    @property
    def cost(self) -> float:
        return self.trial.cost.mean


def rank(candidate: CandidateRule) -> tuple[float, float]:
    """Return a sort key. A rule with memory is harder to deploy, so it must win by a margin."""
    penalty = _MEMORY_MARGIN * abs(candidate.cost) * candidate.rule.has_memory
    return candidate.excess, candidate.cost + penalty


class RuleSelection:
    def __init__(
        self,
        fleet: Fleet,
        relaxed: Relaxation,
        rules: RuleFactory,
        simulator: FleetSimulator,
        seed: Seed,
    ) -> None:
        self._fleet, self._relaxed, self._rules = fleet, relaxed, rules
        self._simulator, self._seed = simulator, seed
        self._count = count = len(fleet.limits)
        self._levels, self._scales = fleet.levels[count:], fleet.scales[count:]
        self._has_budgets = len(fleet.all_levels) > count  # or floors, shared or not
        self._tried: list[CandidateRule] = []

    def best_first(self) -> list[CandidateRule]:
        """Return the rules that met the limits, best first. Meeting the budgets counts most."""
        fleet, relaxed, rules = self._fleet, self._relaxed, self._rules
        by_prices = rules.by_prices(relaxed.solvers, relaxed.prices)
        has_prices = bool(relaxed.prices[self._count :].any())
        # Memoryless rules cannot meet many binding constraints, so they are skipped in that case.
        if not (fleet.has_own_constraints and has_prices):
            self._try_without_memory(by_prices, has_prices)
        is_missed = all(tried.excess for tried in self._tried)
        if self._has_budgets and (has_prices or is_missed) and not self._is_near():
            self._try_queues(by_prices)
            if not self._is_near(_GAP_FOR_INDICES) and (by_indices := self._by_indices()):
                self._try_queues(by_indices)
        return sorted(self._tried, key=rank)

    def _try_without_memory(self, by_prices: Ranking, has_prices: bool) -> None:
        for name, ranking in self._rankings(by_prices):
            if ranking and self._try(name, {ranking: 1.0}) and self._is_near():
                return
        needs_prices = has_prices or any(tried.excess for tried in self._tried)
        if self._tried and needs_prices and not self._fleet.has_own_constraints:
            self._reprice()
            self._mix()
        if not self._is_near():
            policies = [mixed_policy(self._relaxed, kind) for kind in range(len(self._fleet.kinds))]
            self._try_rule("relaxed_policies", self._rules.following(policies))

    def consider(self, name: str, rule: RandomizedRule, trial: SimulatedRates) -> CandidateRule:
        """Make a candidate from a rule and its trial.

        Under the average criterion, virtual queues guarantee the long-run rates, so a violation
        within the confidence interval is accepted. Other rules must meet each level with a margin.
        """
        rates = [(budget.sign, trial.rates[budget.metric]) for budget in self._fleet.budgets]
        uses = np.array([sign * rate.mean for sign, rate in rates])
        margins = np.array([(rate.high - rate.low) / 2 for _, rate in rates])
        has_guarantee = len(rule.queues.first) and self._fleet.discount == 1
        allowance = 1.0 if has_guarantee else -0.5
        over = (uses - allowance * margins - self._levels) / self._scales
        own = sum(excess for *_, excess in missed_own_constraints(self._fleet, trial, allowance))
        excess = float(over[over > SLACK].sum()) + own
        return CandidateRule(name, rule, {}, trial, uses, margins, excess)

    def _is_near(self, share: float = CLOSE_TO_BOUND) -> bool:
        """Return whether some rule meets its constraints and is within ``share`` of the bound."""
        most = self._relaxed.lower + share * self._relaxed.size
        return any(not tried.excess and tried.cost <= most for tried in self._tried)

    def _rankings(self, by_prices: Ranking) -> Iterator[tuple[str, Ranking | None]]:
        yield "prices", by_prices
        yield from (("prices", variant) for variant in self._rules.variants(by_prices))
        yield "whittle", self._by_indices()
        yield "most_urgent_first", self._rules.by_urgency()

    def _by_indices(self) -> Ranking | None:
        mdps = [kind.mdp for kind in self._fleet.kinds]
        if self._count != 1 or sum(mdp.n_states**2 for mdp in mdps) > _MOST_INDEX_WORK:
            return None
        has_two_actions = all(np.bincount(mdp.pair_state).max() <= 2 for mdp in mdps)
        return self._rules.by_indices(self._relaxed.prices) if has_two_actions else None

    def _try(self, name: str, shares: dict[Ranking, float]) -> CandidateRule | None:
        if tried := self._try_rule(name, self._rules.randomized(shares)):
            tried.shares.update(shares)
        return tried

    def _try_rule(self, name: str, rule: RandomizedRule) -> CandidateRule | None:
        # A budget can be missed by the trials' sampling error, so budgets need full trials.
        effort = 1.0 if self._has_budgets else _ROUGH_SHARE
        with watch.stage(lambda: f"Trying rule {len(self._tried) + 1}"):
            trial = self._simulator.trial(rule, self._seed, effort)
        if trial is None:
            return None
        self._tried.append(self.consider(name, rule, trial))
        return self._tried[-1]

    def _try_queues(self, ranking: Ranking) -> None:
        """Try decreasing gains. Each trial starts the queues at their means in the previous one."""
        fleet = self._fleet
        factory = VirtualQueueFactory(fleet, self._rules.stack, self._relaxed)
        extra_prices, targets = np.zeros_like(factory.first_targets), factory.first_targets
        for number, gain in enumerate((*_GAINS, *_GAINS[-1:] * _MOST_CORRECTIONS), 1):
            rule = self._rules.with_queues(ranking, factory.queues(gain, extra_prices, targets))
            if not (tried := self._try_rule("debts", rule)) or self._is_near():
                return
            if number >= len(_GAINS) and not tried.excess:
                return
            extra_prices = tried.trial.extra_prices
            if fleet.discount < 1:  # queues control long-run rates, and discounted ones differ
                excess = factory.rates(fleet, tried.trial.source_rates) - factory.first_targets
                excess += np.sqrt(np.abs(factory.rates(fleet, tried.trial.source_margins**2)))
                can_fall = extra_prices > rule.queues.least
                targets = targets - np.where(can_fall, excess, np.maximum(excess, 0.0))

    def _master(self, columns: list[CandidateRule], targets: Floats) -> FleetMixture:
        costs, uses = np.array([c.cost for c in columns]), np.array([c.uses for c in columns])
        kinds, size = np.zeros(len(columns), dtype=np.intp), self._size()
        big_m = _BIG_M * (size / self._scales + self._relaxed.prices[self._count :])
        return best_mixture(kinds, costs, uses, targets, self._scales, big_m, size)

    def _size(self) -> float:
        return max(self._relaxed.size, abs(self._tried[0].cost)) or 1.0

    def _reprice(self) -> None:
        """Search for better prices of the budgets, by column generation on simulated rules."""
        prices, steps = self._relaxed.prices.copy(), np.full(len(self._levels), _FIRST_STEP)
        own, visited = prices[self._count :], [prices.copy()]
        name = min(self._tried, key=lambda c: c.cost + own @ c.uses).name
        least = _FIRST_PRICE * self._size() / self._scales
        for _ in range(_MOST_PRICINGS):
            mixture = self._master(self._tried, self._levels - self._tried[-1].margins)
            highest = np.where(own > 0, own * steps, least)
            own[:] = np.clip(mixture.prices, np.where(steps > 4, 0.0, own / steps), highest)
            is_clipped = own != mixture.prices
            steps[is_clipped] **= 1.5
            if any(np.allclose(prices, other, rtol=CLOSE_TO_BOUND, atol=0) for other in visited):
                return
            visited.append(prices.copy())
            before = min(c.cost + own @ c.uses for c in self._tried)
            ranking = self._rules.by_indices(prices) if name == "whittle" else None
            if ranking is None:
                name, ranking = "prices", self._by_prices(prices)
            tried = self._try(name, {ranking: 1.0})
            if tried is None:
                return
            saving = before - tried.cost - own @ tried.uses
            if not is_clipped.any() and saving <= CLOSE_TO_BOUND * self._size():
                return

    def _by_prices(self, prices: Floats) -> Ranking:
        for kind, solver in zip(self._fleet.kinds, self._relaxed.solvers, strict=True):
            watch.checkpoint()
            solver.minimize(kind.lagrangian_cost(prices), DEFAULT_GAP)
        return self._rules.by_prices(self._relaxed.solvers, prices)

    def _mix(self) -> None:
        """Try mixtures of rules, and shift the targets by each one's error from the prediction."""
        columns = list(self._tried)
        targets = self._levels - columns[-1].margins
        for _ in range(_MOST_MIXTURES):
            mixture = self._master(columns, targets)
            parts = zip(columns, mixture.weights.tolist(), strict=True)
            shares = {ranking: share for c, share in parts if share > 0 for ranking in c.shares}
            name = columns[int(mixture.weights.argmax())].name
            tried = self._try(name, shares) if len(shares) > 1 else None
            if tried is None:
                return
            aim = self._levels - tried.margins
            unspent = float(mixture.prices @ np.maximum(aim - tried.uses, 0.0))
            if not tried.excess and unspent <= CLOSE_TO_BOUND * self._size():
                return
            targets = aim - (tried.uses - mixture.weights @ [c.uses for c in columns])
