"""The average criterion where the gain differs between states, by decomposition.

All states of an end component can earn the same gain, so each component is solved by itself. What
remains is where to end up: a shortest-path problem, in which each component is one state that may
stop and pay its gain (de Alfaro, "Formal verification of probabilistic systems", 1997). Near ties
between gains, which mislead multichain policy iteration, then decide nothing but that choice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints, largest
from aoilp._runtime.tolerances import (
    LEAST_LEEWAY,
    PAYMENT_ACCURACY,
    PAYMENT_LEEWAY,
    PLATEAU,
    PLATEAU_LOSS,
    STEERING_ACCURACY,
)
from aoilp.chains import EndComponents, collapsed, leaving, within_states
from aoilp.mdp import MDP, layout_of
from aoilp.solvers._bellman import Accuracy
from aoilp.solvers._bounds import least_total, proven_bounds
from aoilp.solvers._failures import passing_over_failure
from aoilp.solvers._residuals import best_pairs
from aoilp.solvers._search import Search
from aoilp.solvers._small_components import side_by_side
from aoilp.solvers._steering import steer

_TO_ROUNDING = Accuracy(0.0, 0.0)
# So many components, each with up to so many pairs, are quicker to solve side by side.
_MANY, _FEW_PAIRS = 10, 1_000


@dataclass(frozen=True)
class Decomposed:
    """A proven bound, whether one gain is the best from every state, and a way to the policy."""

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
        self._solvers: dict[int, Search] = {}

    def solve(self, cost: Floats, accuracy: Accuracy) -> Decomposed:
        choice = best_pairs(self._mdp, np.where(self._is_inside, cost, np.inf))
        gains = np.full(self._count, np.inf)
        gains[self._numbers] = np.minimum.reduceat(cost[self._inside], self._starts[self._numbers])
        lower = gains.copy()

        def solve_each(wanted: Flags) -> None:
            wanted = wanted & ~self._is_single
            if (
                len(small := np.flatnonzero(wanted & (np.diff(self._starts) <= _FEW_PAIRS)))
                >= _MANY
            ):
                with passing_over_failure():
                    gains[small], proven = self._solve_together(small, cost, choice)
                    lower[small] = np.maximum(lower[small], proven)
                    goals = np.array([accuracy.goal(gain) for gain in gains[small].tolist()])
                    wanted[small] = ~(gains[small] - lower[small] <= goals)
            for number in np.flatnonzero(wanted).tolist():
                gains[number], lower[number] = self._solve_inside(number, cost, accuracy, choice)

        solve_each(self._is_final)
        # Every policy can move on to a final component, so none need stay where it pays more.
        may_stay = ~self._is_final & (lower < lower[self._is_final].max())
        solve_each(may_stay)
        stops = np.flatnonzero(self._is_final | may_stay)
        least = float(lower[stops].min())

        def stopping() -> Search:
            return _stopping(self._mdp, self._groups, self._exits, stops, lower[stops])

        if gains[self._is_final].max() <= gains[stops].min():
            return Decomposed(least, True, lambda: self._following(stopping(), choice))
        solver = stopping()
        proven = _least_payment(solver, _payments(solver.at.mdp, lower[stops]), accuracy)
        return Decomposed(max(proven, least), False, lambda: self._following(solver, choice))

    def _solve_together(self, numbers: Ints, cost: Floats, choice: Ints) -> tuple[Floats, Floats]:
        pairs = self._inside[np.isin(self._owners[self._inside], numbers)]
        found = side_by_side(self._mdp, pairs, np.searchsorted(numbers, self._owners[pairs]), cost)
        choice[self._mdp.pair_state[found.chosen]] = found.chosen
        return found.gains, found.lower

    def _solve_inside(
        self, number: int, cost: Floats, accuracy: Accuracy, choice: Ints
    ) -> tuple[float, float]:
        """Set the choices within one component; return its gain and a bound below that."""
        watch.checkpoint("Solving each end component")
        pairs = self._inside[self._starts[number] : self._starts[number + 1]]
        if number not in self._solvers:
            self._solvers[number] = Search(within_states(self._mdp, pairs), 1.0)
        solver, own = self._solvers[number], cost[pairs]
        solver.solve(own, accuracy)
        lower = proven_bounds(solver, own, accuracy.goal(solver.at.gain) / 2).lower
        chosen = pairs[solver.at.choice]
        choice[self._mdp.pair_state[chosen]] = chosen
        return solver.at.gain, max(lower, float(own.min()))

    def _following(self, stopping: Search, choice: Ints) -> Ints:
        """Take each group's exit, and lead the group's other states there as fast as can be."""
        mdp, by_group = self._mdp, stopping.at.choice[:-1]
        leaves = by_group < len(self._exits)
        exits = self._exits[by_group[leaves]]
        choice[mdp.pair_state[exits]] = exits
        is_steered = leaves[self._groups]
        is_steered[mdp.pair_state[exits]] = False
        if not is_steered.any():
            return choice
        pairs = np.flatnonzero(self._is_inside & is_steered[mdp.pair_state])
        choice[is_steered] = steer(mdp, is_steered, pairs, np.ones(len(pairs)))
        return choice


def _payments(mdp: MDP, paid: Floats) -> Floats:
    return np.concatenate([np.zeros(mdp.n_pairs - len(paid) - 1), paid, [0.0]])


def _stopping(mdp: MDP, groups: Ints, exits: Ints, stops: Ints, paid: Floats) -> Search:
    """Solve for the least expected payment, where each group in ``stops`` may stop and pay."""
    quotient = collapsed(mdp, groups, exits, stops)
    # Time does not count, and a rare exit would hide behind the chance of staying.
    matrix = quotient.transitions
    lengths = np.diff(matrix.indptr)
    matrix.data[:-1][(matrix.indices == np.repeat(quotient.pair_state, lengths))[:-1]] = 0.0
    matrix.data /= np.repeat(np.add.reduceat(matrix.data, matrix.indptr[:-1]), lengths)
    solver = Search(quotient, 1.0)
    # Ties go to the policy that one starts from, and a slow one is hard to evaluate.
    solver.solve(np.append(np.ones(quotient.n_pairs - 1), 0.0), Accuracy(STEERING_ACCURACY, 1.0))
    solver.solve(_payments(quotient, paid), Accuracy(PAYMENT_ACCURACY, largest(paid)))
    return solver


def _least_payment(solver: Search, payments: Floats, accuracy: Accuracy) -> float:
    """Prove a bound on the payment, with some leeway in each step unless that loses too much."""
    end, from_start = solver.at.mdp.n_states - 1, layout_of(solver.at.mdp).from_start
    if not solver.evaluator.is_exact:
        estimate = from_start(solver.at.relative) - solver.at.relative[end]
        goal = accuracy.goal(estimate)
        if goal > PAYMENT_ACCURACY * largest(payments):
            proven = least_total(solver, payments, end, PAYMENT_LEEWAY * goal)
            if abs(proven - estimate) <= goal:
                return proven
    solver.solve(payments, _TO_ROUNDING)
    return _least_to_rounding(solver, payments)


def _least_to_rounding(solver: Search, payments: Floats) -> float:
    """Prove a bound on the payment with no more room in each step than rounding needs.

    Where values are level, a policy may linger for ever so long and collect even that room. So such
    plateaus are collapsed too, which can only lower the optimum.
    """
    mdp, end = solver.at.mdp, solver.at.mdp.n_states - 1
    values = solver.at.relative[:end] - solver.at.relative[end]
    estimate = float((mdp.start[:end] * values).sum())
    paid = float((mdp.start[:end] * np.abs(values)).sum())
    ranks = np.argsort(values, kind="stable")
    ranked = values[ranks]
    levels = np.full(end + 1, -1)
    levels[ranks] = np.append(0, np.diff(ranked) > PLATEAU * np.abs(ranked[1:])).cumsum()
    proven = -np.inf
    if levels.max() + 1 < end:
        is_stop = mdp.transitions.indices[mdp.transitions.indptr[:-1]] == end
        stops = np.flatnonzero(is_stop)[:-1]
        exits = np.flatnonzero(leaving(mdp, levels) & ~is_stop)
        groups = levels[mdp.pair_state[stops]]
        coarse = _stopping(mdp, np.maximum(levels, 0), exits, groups, payments[stops])
        proven = _to_rounding(coarse, _payments(coarse.at.mdp, payments[stops]))
    if not proven >= estimate - PLATEAU_LOSS * paid:
        proven = max(proven, _to_rounding(solver, payments))
    return proven


def _to_rounding(solver: Search, payments: Floats) -> float:
    solver.solve(payments, _TO_ROUNDING)
    end = solver.at.mdp.n_states - 1
    if (proven := least_total(solver, payments, end)) > -np.inf:
        return proven
    # Among equal values a step has no rounding, and so gets no room for that of the correction.
    return least_total(solver, payments, end, LEAST_LEEWAY * largest(payments))
