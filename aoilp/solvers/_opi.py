"""Optimistic policy iteration, as in Algorithms 1 and 2 of the shared-queue paper.

It shares no solving code with the other methods, and so checks them independently. Algorithm 2 is
as printed, with two changes to the improvement step. It evaluates each candidate action, where the
paper prints the current policy's action. And it keeps the current action on a tie.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.tolerances import OPI_NOISE
from aoilp.errors import SolverFailed
from aoilp.mdp import MDP, layout_of


class OptimisticPolicyIteration:
    def __init__(
        self, mdp: MDP, cost: Floats, discount: float, tolerance: float, max_iterations: int
    ) -> None:
        self._mdp, self._cost, self._discount = mdp, cost, discount
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self._iterations = 0

    def run(self) -> tuple[Ints, Floats]:
        """Algorithm 2: return the pair chosen in each state, and the values."""
        mdp = self._mdp
        policy = np.unique(mdp.pair_state, return_index=True)[1]
        # Evaluate first. A policy that is greedy for arbitrary values would look stable at once.
        values = self._evaluate(policy, np.zeros(mdp.n_states))
        while True:
            lookahead = self._cost + self._discount * (mdp.transitions @ values)
            ranked = np.lexsort((lookahead, mdp.pair_state))
            best = ranked[np.flatnonzero(np.diff(mdp.pair_state[ranked], prepend=-1))]
            improves = lookahead[best] < lookahead[policy] - 2 * self._epsilon(values)
            policy = np.where(improves, best, policy)
            values = self._evaluate(policy, values)
            if not improves.any():
                return policy, values

    def _evaluate(self, policy: Ints, values: Floats) -> Floats:
        """Algorithm 1: approximate policy evaluation."""
        transitions: Sparse = self._mdp.transitions[policy]
        cost = self._cost[policy]
        while True:
            self._iterations += 1
            if self._iterations > self._max_iterations:
                raise SolverFailed(
                    f"opi did not converge in {self._max_iterations:,} iterations; raise "
                    "max_iterations, lower the discount or use another method"
                )
            is_reported = self._iterations % 100 == 0
            watch.checkpoint(f"OPI: iteration {self._iterations:,}" if is_reported else "")
            updated = cost + self._discount * (transitions @ values)
            change = np.abs(updated - values)
            values = updated
            if np.all(change <= self._epsilon(values)):
                return values

    def _epsilon(self, values: Floats) -> Floats:
        """A change this small leaves the values within a tenth of the tolerance."""
        start = abs(layout_of(self._mdp).from_start(values))
        wanted = self._tolerance / 10 * (1 - self._discount) * start
        return wanted + OPI_NOISE * np.abs(values)
