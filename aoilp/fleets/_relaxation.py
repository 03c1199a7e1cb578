"""Lagrangian relaxation of a fleet, solved by Dantzig-Wolfe decomposition (column generation).

In the *relaxed LP* the limits need to hold only on average (Whittle, "Restless bandits: activity
allocation in a changing world", 1988). Give the constraints prices (Lagrange multipliers) p >= 0.
The Lagrangian then decouples: each source minimises  cost + p . use  on its own. The sum of these
minima, minus  p . levels,  is a lower bound on every schedule's cost rate, and at the best prices
it equals the LP's optimum. Each policy found is a column of the master LP in `_master`. The
master's duals are the next prices, and its mixture finally attains the bound. The price of a
per-source constraint affects no other source, so it only adds a sparse row to the master.

There are two departures from the textbook method. The big-M penalties, which the prices cannot
exceed, start low and rise while they bind. Prices that are too high would leave a source unserved,
and under a steep penalty its cost would swamp all other digits. And if there are many kinds of
source, a sample of them is solved first, as a warm start for the prices.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.tolerances import EPSILON, LIMIT_ROUNDING, PRICED_GAP, SLACK
from aoilp.chains import Occupation, occupation_on
from aoilp.errors import Infeasible, SolverFailed
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._master import FleetMixture, best_mixture
from aoilp.mdp import Policy, layout_of, unchecked_policy
from aoilp.problems import Constraint, Problem
from aoilp.solvers import PolicyIteration

_MOST_ROUNDS = 1_000
_FIRST_RISE, _GREATEST_RISE = 8.0, 1e3
_RISES_BEFORE_PHASE_ONE = 3
# From `_MANY_KINDS` kinds on, one in `_SAMPLE_STEP` is solved first. The prices of that sample are
# usually right within a factor of `_SAMPLE_ERROR`.
_MANY_KINDS, _SAMPLE_STEP, _SAMPLE_ERROR = 24, 8, 1.12


class Unattainable(Exception):
    """The relaxed LP is infeasible. ``prices`` are positive for the constraints that conflict."""

    def __init__(self, prices: Floats) -> None:
        self.prices = prices


@dataclass(eq=False)
class SourceColumn:
    """A deterministic policy of one kind, and the range of prices at which it was optimal.

    ``uses``, ``lowest`` and ``highest`` have an entry for each of the kind's `Fleet.rows`.
    """

    kind: int
    pairs: Ints
    occupation: Occupation
    cost: float
    absolute_cost: float  # the rate of the cost's absolute value
    uses: Floats
    lowest: Floats
    highest: Floats


@dataclass(frozen=True)
class Relaxation:
    """The solved relaxed LP. Its optimal cost rate lies between ``lower`` and ``upper``.

    Attributes:
        lower: The proven Lagrangian bound.
        upper: The cost rate of the mixture.
        size: The mixture's rate of absolute cost, which is the scale for relative gaps.
        mixtures: For each kind, its columns with their weights.
        solvers: For each kind, a solver whose policy is optimal at ``prices``.
        choices: The pair that each of those policies takes in each state.
    """

    lower: float
    upper: float
    size: float
    prices: Floats
    mixtures: list[list[tuple[float, SourceColumn]]]
    solvers: list[PolicyIteration]
    choices: list[Ints]

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0) / (self.size or 1.0)


def relax(fleet: Fleet) -> Relaxation:
    guess, shared = np.zeros(len(fleet.all_levels)), len(fleet.constraints)
    if fleet.constraints and len(fleet.kinds) >= _MANY_KINDS:
        with suppress(Unattainable):
            guess[:shared] = relax(fleet.sample(_SAMPLE_STEP)).prices[:shared]
    return _Decomposition(fleet, with_cost=True).run(guess)


class _Decomposition:
    def __init__(self, fleet: Fleet, with_cost: bool) -> None:
        """Without the cost this is phase one, which minimises the violation of the constraints."""
        self._fleet, self._with_cost = fleet, with_cost
        self._solvers = [PolicyIteration(kind.mdp, kind.discount) for kind in fleet.kinds]
        self._columns: dict[tuple[int, bytes], SourceColumn] = {}
        self._solved_at = np.full(fleet.rows.shape, np.nan)

    def run(self, guess: Floats) -> Relaxation:
        """Generate columns until optimal, starting with prices just below and above ``guess``."""
        fleet, every_kind = self._fleet, np.ones(len(self._solvers), dtype=bool)
        self._solve(guess / _SAMPLE_ERROR, every_kind, 1)
        absolute_cost = fleet.counts * [column.absolute_cost for column in self._columns.values()]
        size, scales = float(absolute_cost.sum()), fleet.all_scales
        self._solve(guess * _SAMPLE_ERROR, every_kind, 1)
        at_stake = [size] * len(fleet.constraints)
        at_stake += [absolute_cost[kind] for kind, *_ in fleet.each_own_constraint()]
        default_big_m = np.where(at_stake, at_stake, size or self._typical_cost()) / scales
        big_m, rises = np.where(guess > 0, _SAMPLE_ERROR**4 * guess, default_big_m), 0
        for round_number in range(2, _MOST_ROUNDS):
            columns = list(self._columns.values())
            mixture = self._master(columns, big_m, size)
            absolute_costs = [fleet.counts[c.kind] * c.absolute_cost for c in columns]
            size = float(mixture.weights @ absolute_costs)
            exceeded = mixture.excess > SLACK * scales
            penalty = float(big_m[exceeded] @ mixture.excess[exceeded])
            # A rough optimum is enough to see that a big-M penalty binds.
            enough = penalty / 2 if self._with_cost else 0.0
            enough = max(enough, PRICED_GAP * (size + penalty))
            if self._improve(columns, mixture.prices, enough, not penalty, round_number):
                continue
            if not penalty:
                return self._result(columns, mixture, size)
            if not self._with_cost:
                if self._improve(columns, mixture.prices, enough, True, round_number):
                    continue
                result = self._result(columns, mixture, size)
                if result.lower > 0:
                    raise Unattainable(mixture.prices)
                return result
            rises += 1
            if rises == _RISES_BEFORE_PHASE_ONE:
                _Decomposition(fleet, with_cost=False).run(0 * guess)
            rise = _FIRST_RISE ** max(rises - _RISES_BEFORE_PHASE_ONE, 1)
            big_m = np.where(exceeded, min(rise, _GREATEST_RISE) * big_m, big_m)
            if not big_m @ scales < np.finfo(float).max / _GREATEST_RISE**2:
                break
        raise SolverFailed(
            "the prices of the limits and budgets did not converge; relax the constraints a little"
        )

    def _typical_cost(self) -> float:
        costs = np.abs(np.concatenate([kind.cost for kind in self._fleet.kinds]))
        return float(costs[costs > 0].min()) if self._with_cost and costs.any() else 1.0

    def _master(self, columns: list[SourceColumn], big_m: Floats, size: float) -> FleetMixture:
        fleet = self._fleet
        if not len(fleet.all_levels):
            return FleetMixture(np.ones(len(columns)), np.empty(0), np.empty(0))
        kinds = np.array([column.kind for column in columns])
        costs = fleet.counts[kinds] * [column.cost for column in columns]
        amounts = fleet.counts[kinds, None] * [column.uses for column in columns]
        rows = fleet.rows[kinds]
        layout = amounts.ravel(), rows.ravel(), np.arange(len(kinds) + 1) * rows.shape[1]
        uses = sparse.csr_array(layout, shape=(len(kinds), len(fleet.all_levels) + 1))[:, :-1]
        uses.eliminate_zeros()
        size = size or float(big_m @ fleet.all_scales)
        return best_mixture(kinds, costs, uses, fleet.all_levels, fleet.all_scales, big_m, size)

    def _prices_by_kind(self, prices: Floats) -> Floats:
        return np.append(prices, 0.0)[self._fleet.rows]

    def _improve(
        self,
        columns: list[SourceColumn],
        prices: Floats,
        enough: float,
        exhaustive: bool,
        round_number: int,
    ) -> bool:
        """Solve the subproblems, and return whether new columns save more than ``enough``.

        A policy that is optimal at two prices is also optimal between them, so kinds that have such
        a policy are skipped. If ``exhaustive`` is true and the others save too little, they are
        solved as well.
        """
        before = self._least_priced(prices)
        lowest, highest = np.array([c.lowest for c in columns]), [c.highest for c in columns]
        kinds = np.array([column.kind for column in columns])
        own = self._prices_by_kind(prices)[kinds]
        may_improve = np.ones(len(before), dtype=bool)
        may_improve[kinds[np.all((lowest <= own) & (own <= highest), axis=1)]] = False
        for chosen in (may_improve, ~may_improve)[: 1 + exhaustive]:
            self._solve(prices, chosen, round_number)
            if self._fleet.counts @ (before - self._least_priced(prices)) > enough:
                return True
        return False

    def _least_priced(self, prices: Floats) -> Floats:
        columns = self._columns.values()
        kinds = [column.kind for column in columns]
        priced = (self._prices_by_kind(prices)[kinds] * [c.uses for c in columns]).sum(axis=1)
        least = np.full(len(self._solvers), np.inf)
        np.minimum.at(least, kinds, priced + [c.cost for c in columns])
        return least

    def _solve(self, prices: Floats, chosen: Flags, round_number: int) -> None:
        each = self._prices_by_kind(prices)
        is_new = (self._solved_at != each).any(axis=1) | (not self._columns)
        kinds = np.flatnonzero(chosen & is_new).tolist()
        for done, kind in enumerate(kinds):
            text = f"Pricing, round {round_number}: {done:,} of {len(kinds):,} kinds of source"
            with watch.stage(text):
                watch.checkpoint(text)
                self._solve_kind(kind, each[kind])
            self._solved_at[kind] = each[kind]

    def _solve_kind(self, kind: int, prices: Floats) -> None:
        problem, solver = self._fleet.kinds[kind], self._solvers[kind]
        count = len(problem.constraints)
        solver.minimize(problem.lagrangian_cost(prices[:count], self._with_cost), PRICED_GAP)
        chain = solver.reached()
        key = kind, np.sort(chain.pairs).tobytes()
        if known := self._columns.get(key):
            known.lowest = np.minimum(known.lowest, prices)
            known.highest = np.maximum(known.highest, prices)
            return
        occupation = occupation_on(chain, problem.discount)
        cost = problem.cost[occupation.pairs] * occupation.weights * self._with_cost
        uses = np.zeros(len(prices))
        uses[:count] = uses_under(problem, occupation)
        self._columns[key] = SourceColumn(
            kind, chain.pairs.copy(), occupation, cost.sum(), abs(cost).sum(), uses, prices, prices
        )

    def _result(
        self, columns: list[SourceColumn], mixture: FleetMixture, size: float
    ) -> Relaxation:
        fleet = self._fleet
        mixtures: list[list[tuple[float, SourceColumn]]] = [[] for _ in fleet.kinds]
        for weight, column in zip(mixture.weights.tolist(), columns, strict=True):
            if weight > 0:
                mixtures[column.kind].append((weight, column))
        upper = float(mixture.weights @ [fleet.counts[c.kind] * c.cost for c in columns])
        lower = self._proven_rate(mixture.prices)
        choices = [solver.choice.copy() for solver in self._solvers]
        return Relaxation(lower, upper, size, mixture.prices, mixtures, self._solvers, choices)

    def _proven_rate(self, prices: Floats) -> float:
        """Return the Lagrangian bound at these prices, minus an allowance for rounding error."""
        fleet = self._fleet
        terms = (-prices * fleet.all_levels).tolist()
        terms += (-prices * LIMIT_ROUNDING * fleet.all_scales)[: len(fleet.limits)].tolist()
        terms += (fleet.counts * [solver.bounds.lower for solver in self._solvers]).tolist()
        return math.fsum(terms) - 4 * EPSILON * math.fsum(map(abs, terms))


def uses_under(kind: Problem, visits: Occupation) -> Floats:
    """Return the rate of each constraint's metric, with floors negated."""
    return np.array([c.sign * visits.rate(kind.mdp.metrics[c.metric]) for c in kind.constraints])


def mixed_policy(relaxed: Relaxation, kind: int) -> Policy:
    """Return the stationary policy given by the occupation measure of a kind's mixture."""
    mdp, choice = relaxed.solvers[kind].mdp, relaxed.choices[kind].copy()
    weights = np.zeros(mdp.n_pairs)
    for weight, column in sorted(relaxed.mixtures[kind], key=lambda part: part[0]):
        choice[mdp.pair_state[column.pairs]] = column.pairs
        weights[column.occupation.pairs] += weight * column.occupation.weights
    per_state = layout_of(mdp).per_state
    weights[choice[per_state(weights) == 0]] = 1.0
    return unchecked_policy(mdp, weights / per_state(weights)[mdp.pair_state])


def explain(fleet: Fleet, prices: Floats) -> Infeasible:
    """Say why the constraints cannot hold even on average, given `Unattainable.prices`."""
    own = zip(fleet.each_own_constraint(), prices[len(fleet.constraints) :], strict=True)
    at_fault = [(kind, constraint) for (kind, _, constraint), price in own if price > 0]
    for kind, constraint in at_fault:
        rate = _best_of(fleet.kinds[kind], constraint)
        if constraint.sign * (rate - constraint.level) > SLACK * abs(rate):
            return Infeasible(
                f"source {fleet.kind_of.tolist().index(kind)} cannot keep {constraint}: its "
                f"{'least' if constraint.sign > 0 else 'greatest'} attainable rate is {rate:.9g}",
                {constraint.metric: rate},
                (constraint.metric,),
            )

    shared = fleet.constraints
    best = [float(fleet.counts @ [_best_of(kind, c) for kind in fleet.kinds]) for c in shared]
    attainable = {c.metric: rate for c, rate in zip(shared, best, strict=True)}
    names = [f"the limit {limit}" for limit in fleet.limits]
    names += [f"the {'budget' if c.sign > 0 else 'floor'} {c}" for c in fleet.budgets]
    reasons = []
    for name, constraint, rate, scale in zip(names, shared, best, fleet.scales, strict=True):
        if constraint.sign * (rate - constraint.level) > SLACK / 2 * scale:
            reason = (
                f"{name} cannot be kept: the {'least' if constraint.sign > 0 else 'greatest'} "
                f"attainable rate of {constraint.metric}, over all sources, is {rate:.9g}"
            )
            reasons.append((constraint.metric, reason))
            attainable[constraint.metric] = rate
    if reasons:
        return Infeasible("; ".join(text for _, text in reasons), attainable, (reasons[0][0],))

    conflict = np.flatnonzero(prices[: len(shared)] > 0).tolist()
    own_metrics = dict.fromkeys(constraint.metric for _, constraint in at_fault)
    parts = [names[n] for n in conflict]
    parts += [f"the sources' own constraints on {name}" for name in own_metrics]
    message = f"{' and '.join(parts)} cannot be kept together, even on average; relax one of them"
    metrics = dict.fromkeys(shared[n].metric for n in conflict) | own_metrics
    return Infeasible(message, attainable, tuple(metrics))


def _best_of(kind: Problem, constraint: Constraint) -> float:
    watch.checkpoint()
    amounts, solver = kind.mdp.metrics[constraint.metric], PolicyIteration(kind.mdp, kind.discount)
    solver.minimize(constraint.sign * amounts, SLACK)
    return occupation_on(solver.reached(), kind.discount).rate(amounts)
