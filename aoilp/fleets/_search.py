"""Choosing a fleet's rule by trial runs, all of which meet the same luck.

Where limits cut into the relaxed LP's policies, its prices no longer make the budgets come out
right. They are then priced anew, with a simulated schedule in place of each exact column, and the
sources draw lots between the last few price lists so as to land just within each budget.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import CLOSE_TO_BOUND, DEFAULT_GAP, SLACK
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._master import Mixture, best_mixture
from aoilp.fleets._priorities import RandomizedRule, Ranking, Rules
from aoilp.fleets._relaxation import Relaxation
from aoilp.fleets._trials import Seed, Simulator, Trial

_ROUGH_SHARE = 0.25
# The work for a kind's indices grows with the square of its states.
_MOST_INDEX_WORK = 1e8
_MOST_PRICINGS, _MOST_MIXTURES = 14, 5
# A step may at first multiply or divide a price by this, and more each time that it has to.
_FIRST_STEP = 1.3
# In units of the objective for a whole budget: the first price of a budget that had none, and
# what missing a budget is taken to cost.
_FIRST_PRICE, _PRICE_OF_MISSING = 0.05, 1e4


@dataclass(frozen=True)
class Candidate:
    """``uses`` and ``margins`` are the mean and the half-width of the interval for each budget."""

    name: str
    shares: dict[Ranking, float]
    cost: float
    uses: Floats
    margins: Floats


class Search:
    def __init__(
        self, fleet: Fleet, relaxed: Relaxation, rules: Rules, simulator: Simulator, seed: Seed
    ) -> None:
        self._fleet, self._relaxed, self._rules = fleet, relaxed, rules
        self._simulator, self._seed = simulator, seed
        self._count = count = len(fleet.limits)
        self._levels, self._scales = fleet.levels[count:], fleet.scales[count:]
        self._tried: list[Candidate] = []

    def best_first(self) -> Iterator[tuple[str, RandomizedRule]]:
        """Yield the rules that kept the limits, with those that kept the budgets first."""
        relaxed = self._relaxed
        for name, ranking in self._rankings():
            tried = self._try(name, {ranking: 1.0}) if ranking else None
            is_close = tried and tried.cost - relaxed.lower <= CLOSE_TO_BOUND * relaxed.size
            if tried and is_close and not self._excess(tried):
                break
        else:
            has_prices = relaxed.prices[self._count :].any()
            if self._tried and (has_prices or any(map(self._excess, self._tried))):
                self._reprice()
                self._mix()
        for tried in sorted(self._tried, key=lambda c: (self._excess(c), c.cost)):
            yield tried.name, self._rules.randomized(tried.shares)

    def _rankings(self) -> Iterator[tuple[str, Ranking | None]]:
        fleet, rules, relaxed = self._fleet, self._rules, self._relaxed
        by_prices = rules.by_prices(relaxed.solvers, relaxed.prices)
        yield "prices", by_prices
        yield from (("prices", variant) for variant in rules.variants(by_prices))
        mdps = [kind.mdp for kind in fleet.kinds]
        if (
            self._count == 1
            and sum(mdp.n_states**2 for mdp in mdps) <= _MOST_INDEX_WORK
            and all(np.bincount(mdp.pair_state).max() <= 2 for mdp in mdps)
        ):
            yield "whittle", rules.by_indices(relaxed.prices)
        yield "most_urgent_first", rules.by_urgency()
        if not fleet.budgets:
            yield from ((n, r) for n, r in rules.baselines().items() if n != "round_robin")

    def _try(self, name: str, shares: dict[Ranking, float]) -> Candidate | None:
        # A budget is missed by as much as the trials err, so they must then be of full length.
        effort = 1.0 if self._fleet.budgets else _ROUGH_SHARE
        with watch.stage(lambda: f"Trying rule {len(self._tried) + 1}"):
            trial = self._simulator.trial(self._rules.randomized(shares), self._seed, effort)
        if trial is None:
            return None
        self._tried.append(Candidate(name, shares, trial.cost.mean, *self._budget_uses(trial)))
        return self._tried[-1]

    def _budget_uses(self, trial: Trial) -> tuple[Floats, Floats]:
        rates = [(bound.sign, trial.rates[bound.metric]) for bound in self._fleet.budgets]
        means = np.array([sign * rate.mean for sign, rate in rates])
        return means, np.array([(rate.high - rate.low) / 2 for _, rate in rates])

    def _excess(self, tried: Candidate) -> float:
        over = (tried.uses + tried.margins / 2 - self._levels) / self._scales
        return float(over[over > SLACK].sum())

    def _master(self, columns: list[Candidate], targets: Floats) -> Mixture:
        costs, uses = np.array([c.cost for c in columns]), np.array([c.uses for c in columns])
        kinds, size = np.zeros(len(columns), dtype=np.intp), self._size()
        ceilings = _PRICE_OF_MISSING * (size / self._scales + self._relaxed.prices[self._count :])
        return best_mixture(kinds, costs, uses, targets, self._scales, ceilings, size)

    def _size(self) -> float:
        return max(self._relaxed.size, abs(self._tried[0].cost)) or 1.0

    def _reprice(self) -> None:
        """Try other prices for the budgets, until the rules on either side of them are close."""
        prices, steps = self._relaxed.prices.copy(), np.full(len(self._levels), _FIRST_STEP)
        own, met = prices[self._count :], [prices.copy()]
        name = min(self._tried, key=lambda c: c.cost + own @ c.uses).name
        least = _FIRST_PRICE * self._size() / self._scales
        for _ in range(_MOST_PRICINGS):
            mixture = self._master(self._tried, self._levels - self._tried[-1].margins)
            highest = np.where(own > 0, own * steps, least)
            own[:] = np.clip(mixture.prices, np.where(steps > 4, 0.0, own / steps), highest)
            is_held_back = own != mixture.prices
            steps[is_held_back] **= 1.5
            if any(np.allclose(prices, other, rtol=CLOSE_TO_BOUND, atol=0) for other in met):
                return
            met.append(prices.copy())
            before = min(c.cost + own @ c.uses for c in self._tried)
            ranking = self._rules.by_indices(prices) if name == "whittle" else None
            if ranking is None:
                name, ranking = "prices", self._by_prices(prices)
            tried = self._try(name, {ranking: 1.0})
            if tried is None:
                return
            saving = before - tried.cost - own @ tried.uses
            if not is_held_back.any() and saving <= CLOSE_TO_BOUND * self._size():
                return

    def _by_prices(self, prices: Floats) -> Ranking:
        for kind, solver in zip(self._fleet.kinds, self._relaxed.solvers, strict=True):
            watch.checkpoint()
            solver.minimize(kind.priced(prices), DEFAULT_GAP)
        return self._rules.by_prices(self._relaxed.solvers, prices)

    def _mix(self) -> None:
        """Try mixtures, and correct their aim by how far each lands from the weighted mean."""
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
            if not self._excess(tried) and unspent <= CLOSE_TO_BOUND * self._size():
                return
            targets = aim - (tried.uses - mixture.weights @ [c.uses for c in columns])
