"""Branch and bound for a stationary policy that attains a constrained long-run optimum.

In the optimal mixture, one policy may stay in a state for ever while another only passes through
it. No stationary policy does both (Hordijk and Kallenberg, "Constrained undiscounted stochastic
dynamic programming", 1984). Under a stationary policy, such a state is either transient, or it uses
no action that leaves its end component. Each of these two branches is again a constrained MDP, with
a proven bound. So if every branch is infeasible or worse than the optimum, no stationary policy
attains it.

If the action that passes through stays within the end component, there is a third branch. The state
is recurrent and uses that action, which joins the two classes. This branch demands a minimum
occupation for the action, so its failure proves nothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains import end_components, with_pairs
from aoilp.errors import NoStationaryPolicy, SolverFailed, TimeLimitReached
from aoilp.mdp import Policy, layout_of, unchecked_policy, with_parts
from aoilp.problems import Constraint, Problem
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._column_generation import ColumnGeneration, Mixture
from aoilp.solvers.constraints._recovery import PolicyRecovery
from aoilp.solvers.iteration._policy_iteration import PolicyIteration

# A branch takes about as long as the first solve, so a large model gets few.
_MOST_BRANCHES, _FEWEST_BRANCHES, _PAIRS_IN_ALL_BRANCHES = 100, 6, 50_000
# The least share of a state's occupation for a joining action. A policy that joins its classes more
# rarely would be of no practical use.
_JOINING_SHARE = 1e-4
# Each join adds a row to the master LP, whose exact arithmetic soon gets slow. A later join lies
# further along the same path, so the earliest are dropped.
_MOST_JOINS = 2


class _Branch(NamedTuple):
    is_kept: Flags  # for each pair
    is_transient: Flags  # for each state
    floors: tuple[tuple[int, float], ...] = ()  # pairs, each with its least occupation


class StationarySearch:
    """Seeks a policy whose rate exceeds that of ``optimum`` by at most the tolerance."""

    def __init__(self, problem: Problem, optimum: Mixture, shares: ToleranceShares) -> None:
        self._problem, self._optimum, self._shares = problem, optimum, shares
        self._is_exhaustive = False

    def policies(self) -> Iterator[tuple[Policy, Floats]]:
        """Yield candidates, depth first, each with the Lagrange multipliers of its branch."""
        mdp = self._problem.mdp
        self._is_exhaustive = not self._problem.per
        root = _Branch(np.ones(mdp.n_pairs, dtype=bool), np.zeros(mdp.n_states, dtype=bool))
        waiting = self._split(root, self._optimum, np.arange(mdp.n_pairs))
        most = np.clip(_PAIRS_IN_ALL_BRANCHES // mdp.n_pairs, _FEWEST_BRANCHES, _MOST_BRANCHES)
        for _ in range(most):
            if not waiting:
                return
            watch.checkpoint("Seeking a stationary policy")
            try:
                yield from self._explore(waiting.pop(), waiting)
            except TimeLimitReached:
                raise
            except SolverFailed:
                self._is_exhaustive = False
        self._is_exhaustive &= not waiting

    def failure(self) -> NoStationaryPolicy:
        objective = self._problem.sign * self._optimum.value
        verdict = (
            "no stationary policy attains it"
            if self._is_exhaustive
            else "a search found no stationary policy that attains it, though one may exist"
        )
        error = NoStationaryPolicy(
            f"the long-run optimum under these constraints is {objective:.9g}, but {verdict}: the "
            "optimum splits the time between separate recurrent classes. Use a discount near 1 "
            "instead",
            objective,
        )
        error._mixture = self._problem, self._optimum.occupation
        return error

    def _explore(self, branch: _Branch, waiting: list[_Branch]) -> Iterator[tuple[Policy, Floats]]:
        original, shares, pairs = self._problem, self._shares, np.flatnonzero(branch.is_kept)
        mdp = with_pairs(original.mdp, pairs)
        metrics, constraints = dict(layout_of(mdp).metrics), list(original.constraints)
        demands = [(branch.is_transient[mdp.pair_state], 1, 0.0)]
        demands += [(pairs == pair, -1, least) for pair, least in branch.floors]
        for number, (is_counted, sign, level) in enumerate(demands):
            constraints.append(Constraint(f"demand {number} of the branch", sign, level))
            metrics[constraints[-1].metric] = is_counted.astype(np.float64)
        mdp = with_parts(mdp, metrics=metrics)
        problem = replace(original, mdp=mdp, constraints=tuple(constraints))
        iteration = PolicyIteration(mdp, 1.0)
        generation = ColumnGeneration(problem, iteration)
        if not generation.find_feasible():
            return
        mixture, abs_cost = generation.optimize(shares), self._optimum.abs_cost
        lower = generation.lower_bound(mixture, shares.ratio * abs_cost)
        if lower > self._optimum.value + shares.tolerance * abs_cost:
            return
        recovery = PolicyRecovery(generation, mixture, shares)
        for policy, slopes in recovery.policies():
            probabilities = np.zeros(original.mdp.n_pairs)
            probabilities[pairs] = policy.probabilities
            yield unchecked_policy(original.mdp, probabilities), slopes[: len(original.constraints)]
        waiting += self._split(branch, mixture, pairs)

    def _split(self, branch: _Branch, mixture: Mixture, pairs: Ints) -> list[_Branch]:
        """Branch on a recurrent state that one of the policies only passes through.

        ``pairs`` maps the pairs of the branch's MDP to those of the original.
        """
        mdp, flow = self._problem.mdp, mixture.occupation
        reached, owners = pairs[flow.pairs], mdp.pair_state[pairs[flow.pairs]]
        time = np.bincount(owners, flow.weights, mdp.n_states)
        passing = reached[(flow.weights == 0) & (time[owners] > 0)]
        may_stay = branch.is_kept & ~branch.is_transient[mdp.pair_state]
        is_dropped = ~end_components(mdp, may_stay).is_inside
        if not (may_join := not is_dropped[passing].any()):
            passing = passing[is_dropped[passing]]
        self._is_exhaustive &= not may_join
        if not len(passing):
            return []
        pair = int(passing[time[mdp.pair_state[passing]].argmax()])
        state = mdp.pair_state[pair]
        is_dropped[pair] = True
        branches = [
            branch._replace(is_kept=branch.is_kept & ~(is_dropped & (mdp.pair_state == state))),
            branch._replace(is_transient=branch.is_transient | (np.arange(mdp.n_states) == state)),
        ]
        floors = (*branch.floors, (pair, _JOINING_SHARE * time[state]))
        joining = branch._replace(floors=floors[-_MOST_JOINS:])
        return branches + [joining] * may_join
