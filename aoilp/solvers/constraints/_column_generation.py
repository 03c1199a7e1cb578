"""Dantzig-Wolfe column generation, for constrained MDPs and for ratio objectives.

See Dantzig and Wolfe, "Decomposition principle for linear programs", 1960. Every occupation measure
is a mixture of those of deterministic policies, and these policies are the columns. Each round has
two steps:

- The restricted master LP finds the best mixture of the known columns. Its dual values are the
  prices (Lagrange multipliers) of the constraints.
- The pricing problem is the unconstrained MDP with the Lagrangian cost at those prices. Policy
  iteration finds a column of negative reduced cost, or shows that there is none.

Phase one does the same to minimise the worst constraint violation. For a ratio without constraints,
the algorithm is Dinkelbach's method ("On nonlinear fractional programming", 1967). To save time,
pricing is first tried with a few sweeps, and is solved in full only if they find no useful column.

A fleet has its own column generation. There, columns are cheap and the master has a row for each of
up to thousands of kinds of source, so it needs HiGHS. Here, columns are expensive and the master
has one row for each constraint. It needs exact arithmetic, because costs can span hundreds of
orders of magnitude.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch, work
from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import CHAIN_RESIDUAL, SLACK
from aoilp.chains import Occupation, ProbableStates, occupation_on
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.mdp import layout_of
from aoilp.problems import Problem
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._lagrangian_bound import lagrangian_bound
from aoilp.solvers.constraints._master import ExactMaster
from aoilp.solvers.iteration._policy_iteration import PolicyIteration

_MOST_ROUNDS = 2_000
# Most rounds need only a better policy, not the best. A few sweeps find one (benchmark `cache`).
_SWEEPS = 2
# On the probable states, those sweeps cost far less than full pricing, so they are tried this many
# times (benchmark `solar`).
_HEURISTIC_TRIES = 8
# Phase one starts by minimising the cost plus a penalty on the violation. At a weight of 1, a
# violation as large as the constraint's size costs as much as the first policy does (benchmark
# `relay`). The weights rise slowly: after a jump, the old values give a poor policy (`cache`).
_PENALTY_WEIGHTS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0, 1e3, 1e6)
# The master's constraints are relaxed by this share of their size. That keeps the price moderate
# when a constraint can only just be met. At a corner of the frontier, it selects the price of
# relaxing the constraint rather than that of tightening it.
MASTER_RELAXATION = SLACK / 2
# Phase one needs a tolerance below that relaxation.
_FEASIBILITY = ToleranceShares(0.8 * MASTER_RELAXATION)


class UnboundedRatio(InvalidInput):
    """A policy can improve the objective without end, in steps that take no time."""


@dataclass(frozen=True)
class Column:
    """A policy's mean amounts in one step.

    Attributes:
        time: The amount of the metric ``per``, or 1 if there is none.
        abs_cost: The mean of the cost's absolute value.
        excess: For each constraint, the amount used minus the amount allowed.
        sizes: What each excess is relative to; see `Problem.sizes`.
    """

    occupation: Occupation
    time: float
    cost: float
    abs_cost: float
    excess: Floats
    sizes: Floats

    @classmethod
    def at(cls, problem: Problem, occupation: Occupation) -> "Column":
        time, metrics = problem.time(occupation), layout_of(problem.mdp).metrics
        uses = [c.sign * occupation.rate(metrics[c.metric]) for c in problem.constraints]
        used = [occupation.rate(metrics[c.metric], absolute=True) for c in problem.constraints]
        cost, abs_cost = occupation.rate(problem.cost), occupation.rate(problem.cost, absolute=True)
        allowed = problem.limits * time
        return cls(occupation, time, cost, abs_cost, uses - allowed, used + np.abs(allowed))


@dataclass(frozen=True)
class Mixture:
    """The master's optimum. ``value`` is its cost, or if it is infeasible, its worst violation."""

    is_feasible: bool
    parts: list[tuple[float, Column]]
    multipliers: Floats
    value: float

    @property
    def abs_cost(self) -> float:
        return sum(share * column.abs_cost for share, column in self.parts)

    @property
    def sizes(self) -> Floats:
        return np.sum([share * column.sizes for share, column in self.parts], axis=0)

    @property
    def occupation(self) -> Occupation:
        steps = sum(share for share, _ in self.parts)
        return Occupation.mixed([(share / steps, c.occupation) for share, c in self.parts])


class ColumnPool:
    """The restricted master problem, with each constraint relaxed by a share of its size."""

    def __init__(self, problem: Problem, relaxation: float, columns: Sequence[Column] = ()) -> None:
        self.known: list[Column] = []
        self._relaxation, self._master = relaxation, ExactMaster(problem.scales)
        for column in sorted(columns, key=lambda column: not column.time):
            self.add(column)

    def add(self, column: Column) -> None:
        self.known.append(column)
        self._master.add(column.cost, column.time, self.excess(column))

    def excess(self, column: Column) -> Floats:
        return column.excess - self._relaxation * column.sizes

    def best(self) -> Mixture:
        found = self._master.solve()
        parts = [(share, self.known[number]) for number, share in found.weights.items()]
        parts.sort(key=lambda part: -part[0])
        return Mixture(found.is_feasible, parts, found.multipliers, found.value)


class ColumnGeneration:
    """Call `find_feasible` for phase one, and then `optimize` for phase two."""

    def __init__(
        self, problem: Problem, iteration: PolicyIteration, is_approximate: bool = False
    ) -> None:
        """With ``is_approximate``, columns cover only the probable states, and so prove nothing."""
        self.problem, self.iteration = problem, iteration
        self._probable = None
        if is_approximate:
            self._probable = ProbableStates(problem.mdp, problem.discount, problem.judged)
        self.columns = ColumnPool(problem, MASTER_RELAXATION)
        # Prices stay low enough for the Lagrangian cost to be finite.
        amounts = [largest(layout_of(problem.mdp).metrics[c.metric]) for c in problem.constraints]
        self._most_prices = sys.float_info.max / (4 * len(amounts) * np.maximum(amounts, 1.0))

    def find_feasible(self) -> bool:
        """Add columns until a mixture meets the constraints. Return False if none can."""
        self.columns.add(first := self._first_column())
        for number in range(_MOST_ROUNDS):
            if (mixture := self.columns.best()).is_feasible:
                return True
            watch.checkpoint(f"Seeking a feasible policy: {len(self.columns.known)} policies")
            scale = float(mixture.multipliers @ mixture.sizes)
            if number < len(_PENALTY_WEIGHTS) and first.abs_cost and not self.problem.per:
                # Without the cost, most actions tie and the policies found are of no later use.
                prices = mixture.multipliers * (_PENALTY_WEIGHTS[number] * first.abs_cost / scale)
                priced = self.problem.lagrangian_cost(np.minimum(prices, self._most_prices))
                if column := self._heuristic_column(priced, _SWEEPS):
                    self._add_if_improving(column, mixture, 0.0)
                continue
            if self._price(mixture, _FEASIBILITY, scale, mixture.value / 10):
                continue
            if self.lower_bound(mixture, _FEASIBILITY.pricing * scale) > 0:
                return False
            raise SolverFailed(
                "no policy was found that meets the constraints, but they could not be proven "
                "infeasible either; relax them a little"
            )
        raise _not_converged()

    def optimize(self, shares: ToleranceShares) -> Mixture:
        """Return the best mixture, and leave the iteration at the optimum for its prices."""
        for _ in range(_MOST_ROUNDS):
            mixture = self.columns.best()
            if mixture.value == -np.inf:
                raise UnboundedRatio(
                    f"the ratio of {self.problem.metric} to {self.problem.per} is unbounded: a "
                    f"policy can improve it without end, in steps in which {self.problem.per} is 0"
                )
            watch.checkpoint(f"Pricing the constraints: {len(self.columns.known)} policies")
            worthwhile = shares.heuristic_column * mixture.abs_cost
            if not self._price(mixture, shares, mixture.abs_cost, worthwhile):
                return mixture
        raise _not_converged()

    def lower_bound(self, mixture: Mixture, goal: float) -> float:
        """Return the Lagrangian bound on the cost, or in phase one on the priced violation."""
        prices = np.minimum(mixture.multipliers, self._most_prices)
        return lagrangian_bound(
            self.problem, self.iteration, prices, mixture.value, goal, mixture.is_feasible
        )

    def column_of(self, choice: Ints) -> Column:
        if column := self._probable_column(choice):
            return column
        work.add("columns")
        chain = self.iteration.reached(choice)
        return Column.at(self.problem, occupation_on(chain, self.problem.discount))

    def _probable_column(self, choice: Ints) -> Column | None:
        if self._probable and self.iteration.has_cheap_steps:
            work.add("columns")
            with suppress_solver_failure():
                return Column.at(self.problem, self._probable.occupation(choice))
        return None

    def _first_column(self) -> Column:
        problem = self.problem
        if not problem.per and (quick := self._heuristic_column(problem.cost, _SWEEPS + 1)):
            return quick
        cost = -problem.mdp.metrics[problem.per] if problem.per else problem.cost
        self.iteration.minimize(cost, 0.1)
        if not (column := self._current_column()).time:
            raise InvalidInput(
                f"the long-run rate of {problem.per} is 0 under every policy, so there is no ratio "
                "to it; name another metric as per"
            )
        return column

    def _price(
        self, mixture: Mixture, shares: ToleranceShares, scale: float, worthwhile: float
    ) -> bool:
        """Solve the pricing problem, heuristically at first. Return whether a column was added."""
        prices = np.minimum(mixture.multipliers, self._most_prices)
        # Time is rewarded slightly too much, so that a policy that takes no time loses ties.
        ratio = mixture.value + shares.pricing * scale
        priced = self.problem.lagrangian_cost(prices, mixture.is_feasible, ratio)
        last = None
        for _ in range(_HEURISTIC_TRIES if self._probable else 1):
            if not self.iteration.has_cheap_steps:
                break
            if not (column := self._heuristic_column(priced, _SWEEPS)):
                continue
            if self._add_if_improving(column, mixture, worthwhile):
                return True
            if last is column.occupation:  # the probable states have settled
                break
            last = column.occupation
        steps = sum(share for share, _ in mixture.parts)
        self.iteration.minimize(priced, shares.pricing, scale / steps)
        margin = shares.last_column * scale / steps
        return self._add_if_improving(self._current_column(), mixture, margin)

    def _heuristic_column(self, cost: Floats, rounds: int) -> Column | None:
        """Improve the policy a little, and return its column unless that is hard to evaluate."""
        self.iteration.improve(cost, rounds, self._probable.region if self._probable else None)
        if self._probable and self.iteration.has_cheap_steps:
            return self._probable_column(self.iteration.choice)
        return self._current_column()

    def _current_column(self) -> Column:
        return self.column_of(self.iteration.choice)

    def _add_if_improving(self, column: Column, mixture: Mixture, margin: float) -> bool:
        """Add a column if its reduced cost is below ``-margin``. Return whether it was added."""
        with np.errstate(over="ignore", invalid="ignore"):
            reduced = mixture.is_feasible * column.cost - mixture.value * column.time
            reduced += float(mixture.multipliers @ self.columns.excess(column))
            size = mixture.is_feasible * column.abs_cost + mixture.multipliers @ column.sizes
        if is_better := bool(reduced < -margin - CHAIN_RESIDUAL * size):
            self.columns.add(column)
        return is_better


def _not_converged() -> SolverFailed:
    return SolverFailed(f"column generation did not converge in {_MOST_ROUNDS:,} rounds")
