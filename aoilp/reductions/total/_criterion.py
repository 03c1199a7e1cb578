"""The expected total: the sum of the amounts until nothing more accrues. Rates are totals too.

A policy's visits and values solve the equations of its transient states, (I - Q) x = b.

A policy is proper if it ends with probability 1, as in Bertsekas and Tsitsiklis, "An analysis of
stochastic shortest path problems" (1991). Here no terminal state is given. A process has ended
when it stays in an end component in which nothing accrues.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains import (
    EndComponents,
    LongRun,
    Occupation,
    Values,
    almost_surely_reaching,
    bare_mdp,
    can_reach,
    chain_of,
    end_components,
    reached_from_start,
    solve_leaky,
    split,
)
from aoilp.errors import AoilpError, InvalidInput
from aoilp.mdp import MDP, Policy, layout_of
from aoilp.problems import Criterion, Ending, Episode, too_large


@dataclass(frozen=True)
class Endings:
    """How a process can end.

    Attributes:
        idle: The end components in which none of the metrics accrues.
        is_idle: For each state, whether it is in one.
        is_safe: For each pair, whether some policy ends with probability 1 after it.
        nearest_first: The states from which some policy does so, the nearest to an end first.
    """

    idle: EndComponents
    is_idle: Flags
    is_safe: Flags
    nearest_first: Ints


def endings_of(mdp: MDP, metrics: Sequence[str]) -> Endings:
    """Raise `InvalidInput` if no policy is sure to end from the start."""
    amounts = layout_of(mdp).metrics
    is_free = np.logical_and.reduce([amounts[name] == 0 for name in metrics])
    idle = end_components(mdp, is_free)
    is_idle = np.bincount(mdp.pair_state[idle.is_inside], minlength=mdp.n_states) > 0
    is_safe, nearest_first = almost_surely_reaching(mdp, is_idle)
    if np.count_nonzero(mdp.start[nearest_first]) < len(layout_of(mdp).start_states):
        is_lost = reached_from_start(mdp) & ~can_reach(mdp, is_idle)
        components = end_components(mdp, is_lost[mdp.pair_state])
        owners = components.groups[mdp.pair_state]
        is_final = ~np.isin(owners, owners[~components.is_inside])
        pair = int((is_final & ~is_free).argmax())
        raise endless_total(mdp, next(k for k in metrics if amounts[k][pair]), pair, "every policy")
    return Endings(idle, is_idle, is_safe, nearest_first)


def endless_total(mdp: MDP, metric: str, pair: int, under: str) -> InvalidInput:
    return InvalidInput(
        f"the total of {metric} is infinite or undefined under {under}: it can go on accruing for "
        f"ever, as in {layout_of(mdp).describe(pair)}. Let the process end in a state in which "
        "nothing accrues, or use a horizon, a discount or the average"
    )


def usable_pairs(mdp: MDP, endings: Endings) -> Ending:
    """Return the pairs that a proper policy can use from the start, and where it can then stop."""
    is_reached = reached_from_start(mdp, endings.is_safe)
    pairs = np.flatnonzero(endings.is_safe & is_reached[mdp.pair_state])
    return Ending(pairs, np.flatnonzero(endings.is_idle & is_reached))


@dataclass(frozen=True)
class ExpectedUses(Occupation):
    """The expected number of uses of each pair that is used finitely often.

    Attributes:
        endless: The pairs that are used for ever. Their weights in a recurrent class sum to the
            probability of ending there.
    """

    endless: Occupation

    def rate(self, amounts: Floats, absolute: bool = False) -> float:
        lasting = amounts[self.endless.pairs]
        endless = _sum_for_ever(np.abs(lasting) if absolute else lasting)
        return endless or super().rate(amounts, absolute)

    def as_shares(self) -> tuple[Occupation, float]:
        """The endless pairs count as one step: a process may end only because of a cap."""
        weights = np.append(self.weights, self.endless.weights)
        steps = float(weights.sum())
        return Occupation(np.append(self.pairs, self.endless.pairs), weights / steps), steps


def _sum_for_ever(amounts: Floats) -> float:
    """Return the total of amounts that all recur: 0, infinite, or NaN if they have both signs."""
    gains = math.inf if (amounts > 0).any() else 0.0
    losses = math.inf if (amounts < 0).any() else 0.0
    return gains - losses


class Total(Criterion):
    name, phrase, is_switch = "total", "a total", True
    rate_word, rate_title, unit_title = "total", "Total", "Until the end"

    def occupation(self, mdp: MDP, policy: Policy | Ints) -> Occupation:
        chain = chain_of(mdp, policy)
        long_run = LongRun(chain.matrix)
        visits = long_run.transient_visits(chain.start)
        endings = np.maximum(chain.start + chain.matrix.T @ visits - visits, 0.0)
        recurs = long_run.classes[chain.owners] >= 0
        passing = Occupation.on(chain, visits).only(~recurs)
        lasting = Occupation.on(chain, long_run.spread_in_classes(endings)).only(recurs)
        return ExpectedUses(passing.pairs, passing.weights, lasting)

    def objective_values(self, mdp: MDP, policy: Policy, metric: str) -> Values:
        """A value is infinite, or NaN, where the metric may accrue for ever."""
        chain, cost = chain_of(mdp, policy, everywhere=True), mdp.metrics[metric]
        long_run, values = LongRun(chain.matrix), np.zeros(mdp.n_states)
        if len(passed := long_run.transient):
            values[passed] = solve_leaky(*split(chain.matrix, passed), chain.expected(cost)[passed])
        as_mdp = bare_mdp(np.arange(mdp.n_states, dtype=np.int32), chain.matrix, chain.start)
        for sign in (1, -1):
            accrues = chain.expected((sign * cost > 0).astype(np.float64)) > 0
            accrues[passed] = False
            if accrues.any():
                with np.errstate(invalid="ignore"):
                    values[can_reach(as_mdp, accrues)] += sign * np.inf
        return Values(0.0, chain.spread(values, mdp.n_states))

    def objectives(self, values: Values) -> Floats:
        return values.relative

    def greatest_rate(self, amount: float) -> float:
        return np.inf if amount > 0 else 0.0

    def why_not_finite(self, mdp: MDP, occupation: Occupation, metric: str) -> AoilpError:
        assert isinstance(occupation, ExpectedUses)
        lasting = occupation.endless.pairs
        for pair in lasting[mdp.metrics[metric][lasting] != 0][:1].tolist():
            return endless_total(mdp, metric, pair, "this policy")
        return too_large(metric)

    def ending(self, mdp: MDP, metrics: Sequence[str]) -> Ending:
        return usable_pairs(mdp, endings_of(mdp, metrics))

    def final_states(self, mdp: MDP, amounts: Floats) -> Flags:
        return ~can_reach(mdp, layout_of(mdp).per_state(np.abs(amounts)) > 0)

    def episode(self, policy: Policy) -> Episode:
        """An episode ends when the policy enters a recurrent class."""
        chain = chain_of(policy.mdp, policy)
        has_ended = LongRun(chain.matrix).classes >= 0
        pairs, lasting = chain.pairs[~has_ended[chain.owners]], chain.pairs[has_ended[chain.owners]]
        afterwards = {name: _sum_for_ever(each[lasting]) for name, each in chain.metrics.items()}
        return Episode(Ending(pairs, chain.states[has_ended]), np.ones(len(pairs)), afterwards)

    def objective_name(self, metric: str) -> str:
        return f"expected total of {metric}"

    def __str__(self) -> str:
        return "total"
