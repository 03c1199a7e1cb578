"""Recovering one stationary policy from an occupation measure or a mixture of policies.

The standard rule takes each action in proportion to its occupation (Altman, "Constrained Markov
Decision Processes"). It gives no action for unvisited states, and it may randomise in more states
than needed. So this module yields several candidates, the simplest first, for the caller to
certify.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import CHAIN_RESIDUAL, EPSILON, MARGIN, OCCUPATION_NOISE, SWEEP_NOISE
from aoilp.chains import Chain, LongRun, Occupation, chain_of
from aoilp.mdp import MDP, Policy, unchecked_policy
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._column_generation import (
    MASTER_RELAXATION,
    Column,
    ColumnGeneration,
    ColumnPool,
    Mixture,
)
from aoilp.solvers.iteration._shortest_path import tour

# A constraint that can only just be met may be missed through the error in a column's rates. So the
# constraints are relaxed in these steps.
_RELAXATIONS = (-MARGIN, 0.0, CHAIN_RESIDUAL, MASTER_RELAXATION)


def policy_from(mdp: MDP, choice: Ints, *flows: Occupation) -> Policy:
    """Act in proportion to the first of ``flows`` that visits a state, or else by ``choice``."""
    probabilities = np.zeros(mdp.n_pairs)
    settled = np.zeros(mdp.n_states, dtype=bool)
    for flow in flows:
        used = flow.only((flow.weights > 0) & ~settled[mdp.pair_state[flow.pairs]])
        states, where = np.unique(mdp.pair_state[used.pairs], return_inverse=True)
        probabilities[used.pairs] = used.weights / np.bincount(where, used.weights)[where]
        settled[states] = True
    probabilities[choice[~settled]] = 1.0
    return unchecked_policy(mdp, probabilities)


def candidates(mdp: MDP, choice: Ints, flow: Occupation, *others: Occupation) -> Iterator[Policy]:
    """Yield policies for ``flow``, with several thresholds below which occupation is ignored."""
    tried = None
    for noise in OCCUPATION_NOISE:
        policy = policy_from(mdp, choice, flow.only(flow.weights > noise), *others)
        if tried is None or not np.array_equal(policy.probabilities, tried):
            tried = policy.probabilities
            yield policy


@dataclass(frozen=True)
class _Deterministic:
    choice: Ints
    column: Column


class PolicyRecovery:
    """Candidate policies for the optimal mixture.

    The policy iteration of ``generation`` must be at the optimum for the mixture's prices (Lagrange
    multipliers).
    """

    def __init__(
        self, generation: ColumnGeneration, optimum: Mixture, shares: ToleranceShares
    ) -> None:
        self._problem, self._iteration = generation.problem, generation.iteration
        self._optimum, self._column_of = optimum, generation.column_of
        self._known, self._goal = generation.columns.known, shares.recovery * optimum.abs_cost

    def policies(self) -> Iterator[tuple[Policy, Floats]]:
        """Yield candidates, cheapest first, each with the prices of tightening the constraints."""
        for relaxation in _RELAXATIONS:
            if mixture := self._mixed(self._known, relaxation):
                for policy in itertools.chain(*self._strategies(mixture, relaxation)):
                    yield policy, mixture.multipliers

    def _strategies(self, mixture: Mixture, relaxation: float) -> list[Iterator[Policy]]:
        """List the strategies in the order to try them. Each does its work only when it is read."""
        completed = [self._completed(column) for _, column in mixture.parts]
        # The policy that uses less takes over from the first states on, like a rising threshold.
        completed.sort(key=lambda part: -float(mixture.multipliers @ part.column.excess))
        strategies = [
            self._randomising_in_one_state(mixture, completed, relaxation),
            self._mixing(completed, relaxation),
            self._in_proportion(mixture),
        ]
        if self._problem.discount == 1 and len(mixture.parts) > 1:  # may have several classes
            strategies += [self._with_transient_visits(mixture), self._joined_by_a_tour(mixture)]
        return strategies

    def _randomising_in_one_state(
        self, mixture: Mixture, completed: list[_Deterministic], relaxation: float
    ) -> Iterator[Policy]:
        """Replace a mixture of two policies by one of two that differ in a single state.

        Where actions tie, the given policies may differ in many states, or share no state that both
        visit often. Their mixture then randomises needlessly, or is not a stationary policy.
        """
        if len(completed) == 2 and mixture.parts[1][0] > OCCUPATION_NOISE[0]:
            for first, last in (completed, completed[::-1]):
                yield from self._mixing(self._bisected(first, last, relaxation), relaxation)

    def _mixing(self, parts: list[_Deterministic], relaxation: float) -> Iterator[Policy]:
        """Mix policies that are optimal in every state, since they differ in few states."""
        if mixed := self._mixed([part.column for part in parts], relaxation):
            heaviest = next(part for part in parts if part.column is mixed.parts[0][1])
            yield from candidates(self._problem.mdp, heaviest.choice, mixed.occupation)

    def _in_proportion(self, mixture: Mixture, *elsewhere: Occupation) -> Iterator[Policy]:
        """Apply the standard rule to the mixture as it is, which is enough under a discount."""
        return candidates(self._problem.mdp, self._iteration.choice, mixture.occupation, *elsewhere)

    def _with_transient_visits(self, mixture: Mixture) -> Iterator[Policy]:
        """Follow the policies in their transient states too, which decide the class to end in."""
        yield from self._in_proportion(mixture, *self._transient_visits(mixture))

    def _joined_by_a_tour(self, mixture: Mixture) -> Iterator[Policy]:
        """Connect the policies by mixing in a little of a tour through their most visited states.

        Two policies may share recurrent states, but visit them too rarely for double precision. A
        stationary optimum then exists, and the tour gives one that can be evaluated.
        """
        if not (trip := self._tour(mixture)):
            return
        problem, extra = self._problem, Column.at(self._problem, trip)
        loss = extra.abs_cost + mixture.abs_cost + float(self._optimum.multipliers @ extra.sizes)
        share = self._goal / 2 / loss if self._goal else MARGIN
        flows = [column.occupation for _, column in mixture.parts]
        blends = [Occupation.mixed([(1 - share, flow), (share, trip)]) for flow in flows]
        columns = [Column.at(problem, blend) for blend in blends]
        if joined := self._mixed(columns, -MARGIN) or self._mixed(columns, 0.0):
            yield policy_from(problem.mdp, self._iteration.choice, joined.occupation)

    def _mixed(self, columns: list[Column], relaxation: float) -> Mixture | None:
        """Return the best mixture of some policies, if it is as good as the optimum."""
        if not any(column.time for column in columns):
            return None
        mixture = ColumnPool(self._problem, relaxation, columns).best()
        optimum = self._optimum
        allowance = optimum.multipliers @ optimum.sizes * (MASTER_RELAXATION - max(relaxation, 0.0))
        is_good = mixture.value <= optimum.value + allowance + self._goal
        return mixture if mixture.is_feasible and is_good else None

    def _completed(self, column: Column) -> _Deterministic:
        """Keep a policy's actions where they are optimal at the prices, and replace the others."""
        mdp, choice = self._problem.mdp, self._iteration.choice.copy()
        own = column.occupation.pairs
        own = own[choice[mdp.pair_state[own]] != own]
        is_optimal = self._ties(own, choice[mdp.pair_state[own]])
        choice[mdp.pair_state[own[is_optimal]]] = own[is_optimal]
        return _Deterministic(choice, column) if is_optimal.all() else self._evaluated(choice)

    def _ties(self, pairs: Ints, rivals: Ints) -> Flags:
        problem, optimum = self._problem, self._optimum
        if not self._iteration.has_values:
            return np.ones(len(pairs), dtype=bool)
        values = self._iteration.values
        cost = problem.lagrangian_cost(optimum.multipliers, ratio=optimum.value)
        own, other = (
            cost[which] + problem.discount * (problem.mdp.transitions[which] @ values.relative)
            for which in (pairs, rivals)
        )
        return own - other <= 100 * self._goal + SWEEP_NOISE * np.abs(other)

    def _bisected(
        self, first: _Deterministic, last: _Deterministic, relaxation: float
    ) -> list[_Deterministic]:
        """Return two policies between these that differ in one state and mix well, or else none."""
        while len(differing := np.flatnonzero(first.choice != last.choice)) > 1:
            choice, earlier = first.choice.copy(), differing[: len(differing) // 2]
            choice[earlier] = last.choice[earlier]
            middle = self._evaluated(choice)
            if self._mixed([first.column, middle.column], relaxation):
                last = middle
            elif self._mixed([middle.column, last.column], relaxation):
                first = middle
            else:
                return []
        return [first, last]

    def _evaluated(self, choice: Ints) -> _Deterministic:
        return _Deterministic(choice, self._column_of(choice))

    def _transient_visits(self, mixture: Mixture) -> list[Occupation]:
        """Return the policies' expected visits to transient states, if these can be computed."""
        parts = []
        with suppress_solver_failure():
            for share, column in mixture.parts:
                chain = self._chain_of(column.occupation)
                visits = LongRun(chain.matrix).transient_visits(chain.start)
                parts.append((share, Occupation.on(chain, visits)))
            return [Occupation.mixed(parts)]
        return []

    def _tour(self, mixture: Mixture) -> Occupation | None:
        """Return a cheap tour through the policies' most visited states, if they may be joined.

        A cycle that takes no time may be entered arbitrarily rarely, so it can always be joined.
        """
        problem, mdp = self._problem, self._problem.mdp
        flows = [column.occupation for _, column in mixture.parts]
        stops = np.unique([mdp.pair_state[flow.pairs[flow.weights.argmax()]] for flow in flows])
        may_join = problem.may_switch_rarely or not all(column.time for _, column in mixture.parts)
        if len(stops) < 2 or not (may_join or any(self._recurs_in(flow, stops) for flow in flows)):
            return None
        step_costs = 1 + np.abs(problem.cost) / problem.scale(mixture.occupation)
        return tour(mdp, stops, np.minimum(step_costs, 1 / EPSILON))

    def _recurs_in(self, flow: Occupation, states: Ints) -> bool:
        chain = self._chain_of(flow)
        return bool(np.isin(states, chain.states[LongRun(chain.matrix).recurrent]).all())

    def _chain_of(self, flow: Occupation) -> Chain:
        """Return the chain of the deterministic policy whose occupation is ``flow``."""
        mdp, choice = self._problem.mdp, self._iteration.choice.copy()
        choice[mdp.pair_state[flow.pairs]] = flow.pairs
        return chain_of(mdp, choice)
