"""Compiled policy iteration for one cost at a time, each solve starting from the last.

A good policy reaches few states. So each Gauss-Seidel sweep over all states is followed by a
solve on the states that the current policy reaches, which settles the gain and the values that
all others lead to. Where that stalls, Howard's method takes over.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp.chains._chain import Chain, chain_of
from aoilp.chains._elimination import SMALL
from aoilp.chains._krylov import System
from aoilp.chains._values import Values
from aoilp.mdp._mdp import MDP
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._howard import iterate_policies

# Sweeps in a row that may fail to halve the change.
_PATIENCE = 12
_ROUNDING = 2e-15
# The next sweep moves the values again, so a rough solve between sweeps is enough.
_REDUCTION, _MOST_STEPS = 0.03, 12


class Optimizer:
    """Holds the latest values and the pair chosen in each state."""

    def __init__(self, mdp: MDP, discount: float, guess: Values | None = None) -> None:
        self.mdp, self.discount = mdp, discount
        self.values = guess or Values(0.0, np.zeros(mdp.n_states))
        self.choice: Ints = np.zeros(mdp.n_states, dtype=np.int32)
        self._chain: Chain | None = None
        self._sweeps_work = mdp.n_states > SMALL
        self._has_swept = False

    def minimize(self, cost: Floats, tolerance: float, scale: float | None = None) -> None:
        """Bring every Bellman residual within ``tolerance`` of ``scale``, or of the optimum."""
        if not self._sweep_until(cost, tolerance, scale):
            self._sweeps_work = False
            self._finish_exactly(cost)

    def improve(self, cost: Floats, sweeps: int) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it."""
        if not self._sweeps_work:
            return self._finish_exactly(cost)
        for _ in range(sweeps):
            if self._has_swept:
                self._solve_reached(cost)
            self._sweep(cost, 1e-13 * abs(self._rate()))

    def reached(self) -> Chain:
        """Return the chain of the current choice, which late in a solve seldom changes."""
        chain = self._chain
        if chain is None or not np.array_equal(self.choice[chain.states], chain.pairs):
            self._chain = chain = chain_of(self.mdp, self.choice)
        return chain

    def _sweep_until(self, cost: Floats, tolerance: float, scale: float | None) -> bool:
        if not self._sweeps_work:
            return False
        least_change, waited, goal = np.inf, 0, 0.0
        largest_cost = largest(cost)
        if self._has_swept:
            self._solve_reached(cost)
        while waited < _PATIENCE:
            change = self._sweep(cost, 0.01 * goal)
            if not np.isfinite(change):
                break
            rounding = _ROUNDING * (largest_cost + largest(self.values.relative))
            goal = max(tolerance * abs(self._rate() if scale is None else scale), rounding)
            watch.checkpoint(f"Solving: values move by {change:.0e}, the goal is {goal:.0e}")
            if change <= goal:  # no residual exceeds the greatest change of the last sweep
                return True
            least_change, waited = (
                (change, 0) if change < least_change / 2 else (least_change, waited + 1)
            )
            self._solve_reached(cost)
        return False

    def _rate(self) -> float:
        return self.values.rate_from_start(self.mdp, self.discount)

    def _arguments(self, cost: Floats) -> tuple[MDP, Floats, float, float, Floats, Ints]:
        gain = float(np.mean(self.values.gain))
        return self.mdp, cost, self.discount, gain, self.values.relative, self.choice

    def _sweep(self, cost: Floats, tie: float) -> float:
        low, high = bellman.sweep(*self._arguments(cost), tie)
        self._has_swept = True
        return max(-low, high)

    def _solve_reached(self, cost: Floats) -> None:
        chain, h, discount = self.reached(), self.values.relative, self.discount
        gain, local = float(np.mean(self.values.gain)), h[chain.states]
        residual = cost[chain.pairs] - gain - local + discount * (chain.matrix @ local)
        step = np.zeros(len(local))
        System(chain.matrix, discount, 1 / len(local), False).improve(
            step, residual, _REDUCTION, _MOST_STEPS
        )
        # The common part of the step goes to the gain, so the states left out stay level.
        mean = float(step.mean())
        h[chain.states] = local + (step - mean)
        self.values = Values(gain + (2 - discount) * mean, h)

    def _finish_exactly(self, cost: Floats) -> None:
        guess = self.values.relative
        if not largest(guess) < 1e15 * largest(cost):  # the sweeps diverged
            guess = np.zeros(self.mdp.n_states)
        bellman.residual_range(self.mdp, cost, self.discount, 0.0, guess, self.choice, 0.0)
        self.values = iterate_policies(self.mdp, cost, self.discount, self.choice, guess)
