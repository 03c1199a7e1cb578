"""The stochastic shortest-path problem, by policy iteration, with proven bounds.

It asks for the least expected cost until the process stops (Bertsekas and Tsitsiklis, "An analysis
of stochastic shortest path problems", 1991). States are first merged into groups within which
moving costs nothing. The merged MDP has no cycle of cost 0 or less. So policy iteration for the
average criterion solves it: the optimal gain is 0, and the bias is the cost to go.

`steer` needs no proof. It leads to given states, merged into one absorbing state, and so can join a
policy's recurrent classes. A tour joins several such paths into a cycle.
"""

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints, largest
from aoilp._runtime.tolerances import (
    EPSILON,
    LEAST_LEEWAY,
    PAYMENT_ACCURACY,
    PAYMENT_LEEWAY,
    PLATEAU,
    PLATEAU_LOSS,
    STEERING_ACCURACY,
)
from aoilp.chains import LongRun, Occupation, chain_of, end_components, leaving, quotient_mdp
from aoilp.mdp import MDP, Policy, layout_of, unchecked_policy, with_parts
from aoilp.solvers.iteration._bellman import Accuracy
from aoilp.solvers.iteration._iterative_refinement import total_lower_bound
from aoilp.solvers.iteration._policy_iteration_loop import PolicyIterationLoop

_TO_ROUNDING = Accuracy(0.0, 0.0)


class ShortestPath:
    """Each group of states takes one of its ``exits``, or may stop if it is among ``stops``.

    ``groups`` is each state's group. ``exits`` are pairs that can leave their group. ``cost`` has
    an entry for each exit, and then for each stop. ``order`` lists the groups, those nearest to a
    stop first.
    """

    def __init__(
        self,
        mdp: MDP,
        groups: Ints,
        exits: Ints,
        stops: Ints,
        cost: Floats,
        order: Ints | None = None,
    ) -> None:
        self._original, self._groups, self._exits = mdp, groups, exits
        self._mdp = quotient_mdp(mdp, groups, exits, stops)
        self._end = self._mdp.n_states - 1
        if order is not None:
            self._mdp = with_parts(self._mdp, order=np.append(self._end, order).astype(np.int32))
        # Remove the self-loops. Time does not count here, and a rare exit would be lost in the
        # rounding of the probability of staying.
        matrix = self._mdp.transitions
        lengths = np.diff(matrix.indptr)
        stays = matrix.indices == np.repeat(self._mdp.pair_state, lengths)
        matrix.data[:-1][stays[:-1]] = 0.0
        outflow = np.add.reduceat(matrix.data, matrix.indptr[:-1])
        matrix.data /= np.repeat(outflow, lengths)
        self._cost = np.append(cost, 0.0) / outflow
        self._rounding = (outflow != 1) * (lengths + 2) * EPSILON * np.abs(self._cost)
        self._cost -= self._rounding
        self._search = PolicyIterationLoop(self._mdp, 1.0)

    @property
    def estimate(self) -> float:
        """The cost from the start according to the values, without proof."""
        values = self._search.at.relative
        return layout_of(self._mdp).from_start(values - values[self._end])

    def solve(self) -> "ShortestPath":
        search, cost = self._search, self._cost
        if not cost[: len(self._exits)].all():
            # Ties keep the first policy, and a slow one is hard to evaluate, so start with the
            # fastest.
            steps = np.append(np.ones(len(cost) - 1), 0.0)
            search.solve(steps, Accuracy(STEERING_ACCURACY, 1.0))
        search.solve(cost, Accuracy(PAYMENT_ACCURACY, largest(cost)))
        return self

    def lower_bound(self, accuracy: Accuracy) -> float:
        """Prove a lower bound, with some leeway in each step unless that loses too much."""
        search, cost = self._search, self._cost
        if not search.evaluator.is_exact:
            goal = accuracy.goal(estimate := self.estimate)
            if goal > PAYMENT_ACCURACY * largest(cost):
                proven = total_lower_bound(search, cost, self._end, PAYMENT_LEEWAY * goal)
                if abs(proven - estimate) <= goal:
                    return proven
        search.solve(cost, _TO_ROUNDING)
        proven, abs_cost = self._without_plateaus()
        if not proven >= self.estimate - max(PLATEAU_LOSS * abs_cost, accuracy.goal(self.estimate)):
            proven = max(proven, self._to_rounding())
        return proven

    def upper_bound(self, accuracy: Accuracy) -> float:
        """Prove an upper bound on the policy's cost, from a lower bound on its negated cost."""
        at, numbers = self._search.at, layout_of(self._mdp).numbers.view(np.int32)
        is_reached = np.zeros(len(numbers), dtype=bool)
        is_reached[chain_of(self._mdp, at.choice).states] = True
        if not is_reached[self._end]:
            return np.inf
        order = layout_of(self._mdp).order
        states, places = np.flatnonzero(is_reached), np.maximum(is_reached.cumsum() - 1, 0)
        pairs = at.choice[states[:-1]]
        cost = np.append(-self._cost[pairs] - 2 * self._rounding[pairs], 0.0)
        order = places[order[is_reached[order]]]
        own = ShortestPath(self._mdp, places, pairs, places[-1:], cost, order)
        own._search.start_from(np.append(at.relative[self._end] - at.relative[states], 0.0))
        return -own.lower_bound(accuracy)

    def expand_policy(self, choice: Ints, is_inside: Flags) -> Ints:
        """Let ``choice`` take each group's exit, and lead the group's other states there quickly.

        ``is_inside`` marks the pairs that move within a group. Groups that stop keep their choice.
        """
        mdp, by_group = self._original, self._search.at.choice[:-1]
        leaves = by_group < len(self._exits)
        exits = self._exits[by_group[leaves]]
        choice[mdp.pair_state[exits]] = exits
        has_way = np.bincount(mdp.pair_state[is_inside], minlength=mdp.n_states) > 0
        is_steered = leaves[self._groups] & has_way
        is_steered[mdp.pair_state[exits]] = False
        if is_steered.any():
            pairs = np.flatnonzero(is_inside & is_steered[mdp.pair_state])
            choice[is_steered] = steer(mdp, is_steered, pairs, np.ones(len(pairs)))
        return choice

    def _without_plateaus(self) -> tuple[float, float]:
        """Return a lower bound, and the mean absolute value at the start.

        A plateau is a set of states with equal values. A policy can stay on one for a very long
        time, and so add up the small margin that each step needs for rounding. So each plateau is
        merged into one state, which can only lower the optimum.
        """
        mdp, end, cost = self._mdp, self._end, self._cost
        values = self._search.at.relative[:end] - self._search.at.relative[end]
        abs_cost = float((mdp.start[:end] * np.abs(values)).sum())
        ranks = np.argsort(values, kind="stable")
        ranked, levels = values[ranks], np.empty(end + 1, dtype=int)
        levels[ranks] = np.append(0, np.diff(ranked) > PLATEAU * np.abs(ranked[1:])).cumsum()
        levels[end] = levels[ranks[-1]] + 1
        leaves = leaving(mdp, levels)
        if levels[end] == end or not (cost[~leaves] == 0)[:-1].any():
            return -np.inf, abs_cost
        # Merging can close new cycles of cost 0, so their end components are merged as well.
        merged = quotient_mdp(mdp, levels, np.flatnonzero(leaves), levels[end:])
        is_free = np.pad(cost[leaves] == 0, (0, merged.n_pairs - int(leaves.sum())))
        levels = np.unique(end_components(merged, is_free).groups[levels], return_inverse=True)[1]
        leaves = leaving(mdp, levels)
        if cost[~leaves].min() < 0:
            return -np.inf, abs_cost
        exits = np.flatnonzero(leaves)
        coarse = ShortestPath(mdp, levels, exits, levels[end:], np.append(cost[exits], 0.0))
        return coarse.solve()._to_rounding(), abs_cost

    def _to_rounding(self) -> float:
        """Prove a lower bound with no more margin in each step than rounding needs."""
        search, cost = self._search, self._cost
        search.solve(cost, _TO_ROUNDING)
        if (proven := total_lower_bound(search, cost, self._end)) > -np.inf:
            return proven
        # A step between equal values has no rounding error and so gets no margin. But the
        # correction has rounding errors of its own, so give each step a little.
        return total_lower_bound(search, cost, self._end, LEAST_LEEWAY * largest(cost))


def steer(mdp: MDP, is_steered: Flags, pairs: Ints, step_costs: Floats) -> Ints:
    """Return which of ``pairs`` leads each marked state most cheaply to an unmarked one."""
    places = np.where(is_steered, is_steered.cumsum(), 0)
    solver = PolicyIterationLoop(quotient_mdp(mdp, places, pairs, np.zeros(1, dtype=int)), 1.0)
    solver.solve(np.pad(step_costs, (0, 2)), Accuracy(STEERING_ACCURACY, 1.0))
    return pairs[solver.at.choice[1:-1]]


def with_one_class(policy: Policy, time: Floats) -> Policy:
    """Keep the recurrent class that takes the most ``time``, and lead all other states there.

    The MDP has one end component, so every state can get there.
    """
    mdp, chain = policy.mdp, chain_of(policy.mdp, policy)
    long_run = LongRun(chain.matrix, absolute_amounts=chain.absolute_amounts)
    if len(long_run.sizes) == 1:
        return policy
    kept = (long_run.endings(chain.start) * long_run.class_means(chain.expected(time))).argmax()
    is_steered = np.ones(mdp.n_states, dtype=bool)
    is_steered[chain.states[long_run.classes == kept]] = False
    pairs = np.flatnonzero(is_steered[mdp.pair_state])
    probabilities = policy.probabilities * ~is_steered[mdp.pair_state]
    probabilities[steer(mdp, is_steered, pairs, np.ones(len(pairs)))] = 1.0
    return unchecked_policy(mdp, probabilities)


def tour(mdp: MDP, stops: Ints, step_costs: Floats) -> Occupation | None:
    """Return the occupation of visiting ``stops`` in turn for ever, or None if impossible."""
    legs = []
    for source, target in zip(stops, np.roll(stops, -1), strict=True):
        numbers = np.arange(mdp.n_states)
        pairs = np.flatnonzero(mdp.pair_state != target)
        way = steer(mdp, numbers != target, pairs, step_costs[pairs])
        leg = quotient_mdp(mdp, numbers, way, np.array([target]))
        start = (np.arange(leg.n_states) == source).astype(float)
        chain = chain_of(with_parts(leg, start=start), np.argsort(leg.pair_state).astype(np.int32))
        long_run = LongRun(chain.matrix)
        if chain.states[long_run.recurrent].tolist() != [mdp.n_states]:
            return None
        visits = Occupation.on(chain, long_run.transient_visits(chain.start))
        visits = visits.only(visits.pairs < len(way))
        legs.append(Occupation(way[visits.pairs], visits.weights))
    steps = sum(leg.weights.sum() for leg in legs)
    return Occupation.mixed([(1 / steps, leg) for leg in legs])
