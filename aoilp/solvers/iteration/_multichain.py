"""Multichain MDPs under the average criterion, by decomposition into maximal end components.

All states of an end component can earn the same gain, so each component is solved separately. It
remains to choose the component to end in. That is a stochastic shortest-path problem, in which each
component is one state that may stop and pay its gain (de Alfaro, "Formal verification of
probabilistic systems", 1997). Near ties between gains mislead multichain policy iteration, but here
they affect only that last choice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import EPSILON, PLATEAU, SPLIT_VALUES
from aoilp.chains import EndComponents, values_of, within_states
from aoilp.mdp import MDP
from aoilp.solvers.iteration._bellman import Accuracy, BellmanOperator, Iterate
from aoilp.solvers.iteration._iterative_refinement import proven_bounds
from aoilp.solvers.iteration._policy_iteration_loop import PolicyIterationLoop
from aoilp.solvers.iteration._residuals import best_pairs, reduced_costs
from aoilp.solvers.iteration._shortest_path import ShortestPath

# Components with at most _FEW_PAIRS pairs are solved in one batch, if there are at least _MANY of
# them (benchmark `dead-ends`).
_MANY, _FEW_PAIRS = 10, 1_000
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class DecomposedSolution:
    """The result of the decomposition.

    Attributes:
        lower: A proven lower bound on the gain from the start.
        is_uniform: Whether the optimal gain is the same from every state.
        choice: Computes the policy, as the pair chosen in each state.
    """

    lower: float
    is_uniform: bool
    choice: Callable[[], Ints]


class MultichainSolver:
    def __init__(self, mdp: MDP, components: EndComponents) -> None:
        self._mdp, self._groups, self._is_inside = mdp, components.groups, components.is_inside
        self._owners = self._groups[mdp.pair_state]
        self._count = int(self._groups.max()) + 1
        self._exits = np.flatnonzero(~self._is_inside)
        inside = np.flatnonzero(self._is_inside)
        self._inside = inside[np.argsort(self._owners[inside], kind="stable")]
        self._starts = np.searchsorted(self._owners[self._inside], np.arange(self._count + 1))
        self._numbers = components.numbers
        self._is_final = np.bincount(self._owners[self._exits], minlength=self._count) == 0
        self._is_single = np.bincount(self._groups) == 1
        self._solvers: dict[int, PolicyIterationLoop] = {}

    def solve(self, cost: Floats, accuracy: Accuracy) -> DecomposedSolution:
        choice = best_pairs(self._mdp, np.where(self._is_inside, cost, np.inf))
        gains = np.full(self._count, np.inf)
        gains[self._numbers] = np.minimum.reduceat(cost[self._inside], self._starts[self._numbers])
        lower = gains.copy()

        def solve_each(wanted: Flags) -> None:
            wanted = wanted & ~self._is_single
            small = np.flatnonzero(wanted & (np.diff(self._starts) <= _FEW_PAIRS))
            if len(small) >= _MANY:
                with suppress_solver_failure():
                    gains[small], proven = self._solve_together(small, cost, choice)
                    lower[small] = np.maximum(lower[small], proven)
                    goals = np.array([accuracy.goal(gain) for gain in gains[small].tolist()])
                    wanted[small] = ~(gains[small] - lower[small] <= goals)
            for number in np.flatnonzero(wanted).tolist():
                gains[number], lower[number] = self._solve_inside(number, cost, accuracy, choice)

        solve_each(self._is_final)
        # A final component has no exit, and one can always be reached. So staying in any other
        # component is useful only if it costs less than the worst final one.
        may_stay = ~self._is_final & (lower < lower[self._is_final].max())
        solve_each(may_stay)
        stops = np.flatnonzero(self._is_final | may_stay)
        least, inside = float(lower[stops].min()), self._is_inside

        def solved() -> ShortestPath:
            payments = np.pad(lower[stops], (len(self._exits), 0))
            return ShortestPath(self._mdp, self._groups, self._exits, stops, payments).solve()

        if gains[self._is_final].max() <= gains[stops].min():
            return DecomposedSolution(least, True, lambda: solved().expand_policy(choice, inside))
        path = solved()
        proven = max(path.lower_bound(accuracy), least)
        return DecomposedSolution(proven, False, lambda: path.expand_policy(choice, inside))

    def _solve_together(self, numbers: Ints, cost: Floats, choice: Ints) -> tuple[Floats, Floats]:
        """Like `_solve_inside` for many small components, by multichain policy iteration.

        Solving each separately would cost about a millisecond. Each gets a proven bound from its
        own residuals, and the caller solves it again separately if that is not tight enough. The
        gain returned for a component is its worst under the choices.
        """
        pairs = self._inside[np.isin(self._owners[self._inside], numbers)]
        components = np.searchsorted(numbers, self._owners[pairs])
        part, own = within_states(self._mdp, pairs), cost[pairs]
        starts = np.flatnonzero(np.diff(components, prepend=-1))
        at, bellman = Iterate.blank(part, 1.0), BellmanOperator(part)
        at.choice[:] = best_pairs(part, own)
        for _ in range(_MOST_ROUNDS):
            values, evaluated = values_of(part, at.choice, own, 1.0), at.choice.copy()
            gains = values.totals(1.0)
            least = np.minimum.reduceat(gains[part.pair_state], starts)
            # A class worse than its component's best gets huge values, which lead away from it.
            worse = gains - least[components[at.choice]]
            biases = values.relative + SPLIT_VALUES * worse * (worse > PLATEAU * np.abs(gains))
            excess = own - least[components]
            excess -= EPSILON * np.abs(excess)
            at.relative = biases.copy()
            if not bellman.sweep(at, excess, 0.0, keep=True).switches:
                break
        at.relative = biases
        residuals = np.minimum.reduceat(reduced_costs(at, excess)[0], starts)
        lower = least + residuals - EPSILON * (np.abs(least) + np.abs(residuals))
        worst = np.maximum.reduceat(gains[part.pair_state], starts)
        choice[self._mdp.pair_state[pairs[evaluated]]] = pairs[evaluated]
        return worst, np.where(np.isnan(lower), -np.inf, lower)

    def _solve_inside(
        self, number: int, cost: Floats, accuracy: Accuracy, choice: Ints
    ) -> tuple[float, float]:
        """Set the choices within one component. Return its gain and a lower bound on it."""
        watch.checkpoint("Solving each end component")
        pairs = self._inside[self._starts[number] : self._starts[number + 1]]
        if number not in self._solvers:
            self._solvers[number] = PolicyIterationLoop(within_states(self._mdp, pairs), 1.0)
        solver, own = self._solvers[number], cost[pairs]
        solver.solve(own, accuracy)
        lower = proven_bounds(solver, own, accuracy.goal(solver.at.gain) / 2).lower
        chosen = pairs[solver.at.choice]
        choice[self._mdp.pair_state[chosen]] = chosen
        return solver.at.gain, max(lower, float(own.min()))
