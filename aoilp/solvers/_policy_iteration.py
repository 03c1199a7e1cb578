"""Compiled policy iteration for one cost at a time, each solve starting from the last.

A good policy reaches few states. So each Gauss-Seidel sweep over all states is followed by a
solve on the states that the current policy reaches, which settles the gain and the values that
all others lead to. A model whose policies reach most states is *wide*: there the solve covers
every state, and the sweep only improves the policy. Where either stalls, Howard's method takes
over.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, largest
from aoilp.chains import SMALL, Chain, System, Values, chain_of, chain_within
from aoilp.mdp import MDP
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._certificate import least_rate
from aoilp.solvers._howard import iterate_policies

# Sweeps in a row that may fail to halve the change.
_PATIENCE = 12
_ROUNDING, _FAR = 2e-15, 100
# The next sweep moves the values again, so a rough solve between sweeps is enough.
_REDUCTION, _MOST_STEPS = 0.03, 12
_WIDE_SHARE, _WIDE_STATES = 0.6, 5_000


class PolicyIteration:
    """Holds the latest values and the pair chosen in each state."""

    def __init__(self, mdp: MDP, discount: float, guess: Values | None = None) -> None:
        self.mdp, self.discount = mdp, discount
        self.values = guess or Values(0.0, np.zeros(mdp.n_states))
        self.choice: Ints = np.zeros(mdp.n_states, dtype=np.int32)
        self.is_wide = False
        self._reached: Chain | None = None
        self._whole: tuple[Ints, Sparse] | None = None
        self._sweeps_work = mdp.n_states > SMALL
        self._has_swept = False

    def minimize(self, cost: Floats, tolerance: float, scale: float | None = None) -> None:
        """Bring every Bellman residual within ``tolerance`` of ``scale``, or of the optimum."""
        if not self._sweep_until(cost, tolerance, scale):
            self._sweeps_work = self.is_wide = False
            self._finish_exactly(cost)

    def improve(self, cost: Floats, sweeps: int) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it."""
        if not self._sweeps_work:
            return self._finish_exactly(cost)
        for _ in range(sweeps):
            if self._has_swept:
                self._solve_between(cost)
            self._sweep(cost, 1e-13 * abs(self._rate()))

    def lower_bound(self, cost: Floats) -> float:
        """Return a rate of ``cost`` that no policy goes below; tight after `minimize`."""
        return least_rate(self.mdp, cost, self.discount, self.values)

    def reached(self) -> Chain:
        """Return the chain of the current choice, which late in a solve seldom changes."""
        self._reached = chain = self._still_reached() or chain_of(self.mdp, self.choice)
        return chain

    def _still_reached(self) -> Chain | None:
        chain = self._reached
        return chain if chain and np.array_equal(self.choice[chain.states], chain.pairs) else None

    def _sweep_until(self, cost: Floats, tolerance: float, scale: float | None) -> bool:
        if not self._sweeps_work:
            return False
        least_change, waited, goal = np.inf, 0, 0.0
        largest_cost, largest_value = largest(cost), 0.0
        if self._has_swept:
            self._solve_between(cost)
        while waited < _PATIENCE:
            change = self._sweep(cost, 0.01 * goal)
            if not np.isfinite(change):
                break
            if change > 0.1 * largest_value:
                largest_value = largest(self.values.relative)
                if largest_value > _FAR * largest_cost:
                    largest_value = self._recentre()
            rounding = _ROUNDING * (largest_cost + largest_value)
            goal = max(tolerance * abs(self._rate() if scale is None else scale), rounding)
            watch.checkpoint(f"Solving: values move by {change:.0e}, the goal is {goal:.0e}")
            if change <= goal:  # no residual exceeds the greatest change of the last sweep
                return True
            waited += 1
            if change < least_change / 2:
                least_change, waited = change, 0
            self._solve_between(cost, goal / change)
        return False

    def _rate(self) -> float:
        return self.values.rate_from_start(self.mdp, self.discount)

    def _recentre(self) -> float:
        """Take out a drift common to all values, which costs digits; return their new size."""
        h = self.values.relative
        drift = float(np.median(h))
        h -= drift
        self.values = Values(self._gain() + (1 - self.discount) * drift, h)
        return largest(h)

    def _gain(self) -> float:
        gain = self.values.gain
        return float(gain.mean()) if isinstance(gain, np.ndarray) else gain

    def _sweep(self, cost: Floats, tie: float) -> float:
        step = bellman.greedy if self.is_wide else bellman.sweep
        h, self._has_swept = self.values.relative, True
        low, high = step(self.mdp, cost, self.discount, self._gain(), h, self.choice, tie)
        return max(-low, high)

    def _solve_between(self, cost: Floats, reduction_wanted: float = 0.0) -> None:
        h, discount, gain = self.values.relative, self.discount, self._gain()
        reduction = _REDUCTION
        if chain := self._narrow_chain():
            states: Ints | slice = chain.states
            pairs, matrix = chain.pairs, chain.matrix
        else:
            changes = np.count_nonzero(self._whole[0] != self.choice) if self._whole else np.inf
            if changes or not self._whole:
                self._whole = self.choice.copy(), self.mdp.transitions[self.choice]
            states, (pairs, matrix) = slice(None), self._whole
            # The fewer actions change, the longer an accurate solve stays of use.
            reduction = min(max(changes / len(h), 0.1 * reduction_wanted or _REDUCTION), 0.2)
        local = h[states]
        residual = cost[pairs] - gain - local + discount * (matrix @ local)
        system = System(matrix, discount, 1 / len(local), backward=False)
        step = system.correction(residual, reduction, _MOST_STEPS)
        # The common part of the step goes to the gain, so the states left out stay level.
        mean = float(step.mean())
        h[states] = local + (step - mean)
        self.values = Values(gain + (2 - discount) * mean, h)

    def _narrow_chain(self) -> Chain | None:
        """Return the chain from the start, or None once the model has proved to be wide."""
        if not self.is_wide:
            most = max(int(_WIDE_SHARE * self.mdp.n_states), _WIDE_STATES)
            self._reached = self._still_reached() or chain_within(self.mdp, self.choice, most)
            self.is_wide = self._reached is None
        return None if self.is_wide else self._reached

    def _finish_exactly(self, cost: Floats) -> None:
        guess = self.values.relative
        if not largest(guess) < 1e15 * largest(cost):  # the sweeps diverged
            guess = np.zeros(self.mdp.n_states)
        bellman.greedy(self.mdp, cost, self.discount, 0.0, guess, self.choice, 0.0)
        self.values = iterate_policies(self.mdp, cost, self.discount, self.choice, guess)
