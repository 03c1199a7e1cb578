"""Column generation: bounded problems as mixtures of deterministic policies.

The occupation measures of all policies are the mixtures of the deterministic ones. A small
master LP finds the best mixture of the policies known so far; its multipliers price the bounded
metrics; and an unconstrained solve at those prices finds a better policy, or shows that there is
none. A first phase does the same for the worst excess over a bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp.chains import Occupation, occupation_on
from aoilp.errors import SolverFailed
from aoilp.lp import SLACK, LinearProgram, Problem, Status
from aoilp.solvers._certificate import least_rate
from aoilp.solvers._policy_iteration import PolicyIteration

_MOST_ROUNDS = 2_000
# Most rounds need only a better policy, not the best, and a few sweeps find one.
_SWEEPS = 2
# The master's entries are scaled up so that HiGHS's tolerances fall well below SLACK.
_MAGNIFY = 1e4
# At the limit of what is attainable the master is badly conditioned, and the first may give up.
_STRATEGIES: tuple[dict[str, Any], ...] = (
    {"solver": "simplex"},
    {"solver": "simplex", "simplex_strategy": 4, "simplex_scale_strategy": 0},
    {"solver": "ipm", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)


@dataclass(frozen=True)
class Column:
    occupation: Occupation
    cost: float
    excess: Floats


@dataclass(frozen=True)
class Mixture:
    """The master's optimum: ``value`` is the cost, or in the first phase the worst excess."""

    parts: list[tuple[float, Column]]
    multipliers: Floats
    value: float


class ColumnGeneration:
    def __init__(self, problem: Problem, optimizer: PolicyIteration) -> None:
        self._problem, self._optimizer = problem, optimizer
        self._columns: list[Column] = []
        self._allowance = 0.0

    def find_feasible(self) -> bool:
        """Gather policies until some mixture meets the bounds; say whether one does."""
        problem, optimizer = self._problem, self._optimizer
        optimizer.improve(problem.cost, _SWEEPS + 1)
        self._columns.append(self._current())
        for _ in range(_MOST_ROUNDS):
            mixture = self._master(with_cost=False)
            if mixture.value <= SLACK / 2:
                self._allowance = max(mixture.value, 0.0)
                return True
            watch.checkpoint(f"Seeking to meet the bounds: {len(self._columns)} policies")
            priced = problem.priced(mixture.multipliers, with_cost=False)
            optimizer.improve(priced, _SWEEPS)
            if self._adds(mixture, False, mixture.value / 10):
                continue
            optimizer.minimize(priced, SLACK / 20, scale=1.0)
            least = least_rate(problem.mdp, priced, problem.discount, optimizer.values)
            if least - mixture.multipliers @ problem.limits > SLACK:
                return False
            if self._adds(mixture, False, SLACK / 20):
                continue
            if mixture.value > 2 * SLACK:
                raise SolverFailed(
                    "the bounds could be neither met nor proved infeasible; relax them a little"
                )
            return False
        raise _no_end()

    def optimize(self, tolerance: float, allowance: float) -> Mixture:
        """Return the best mixture, and leave the optimizer at the optimum for its prices.

        It may exceed each bound by ``allowance`` times its scale.
        """
        self._allowance = max(self._allowance, allowance)
        problem, optimizer = self._problem, self._optimizer
        for _ in range(_MOST_ROUNDS):
            mixture = self._master(with_cost=True)
            watch.checkpoint(f"Pricing the bounds: {len(self._columns)} policies")
            priced = problem.priced(mixture.multipliers)
            # Going well beyond the tolerance takes few rounds and makes the prices exact.
            noise = 1e-3 * tolerance * abs(mixture.value)
            optimizer.improve(priced, _SWEEPS)
            if self._adds(mixture, True, 100 * noise):
                continue
            optimizer.minimize(priced, tolerance / 4, scale=mixture.value)
            if not self._adds(mixture, True, noise):
                return mixture
        raise _no_end()

    def _current(self) -> Column:
        occupation = occupation_on(self._optimizer.reached(), self._problem.discount)
        return Column(
            occupation, occupation.rate(self._problem.cost), self._problem.excess(occupation)
        )

    def _adds(self, mixture: Mixture, with_cost: bool, margin: float) -> bool:
        """Keep the optimizer's policy if, at these prices, it beats all known by ``margin``."""
        prices = mixture.multipliers * self._problem.scales

        def priced(column: Column) -> float:
            return with_cost * column.cost + float(prices @ column.excess)

        column = self._current()
        if priced(column) < min(map(priced, self._columns)) - margin:
            self._columns.append(column)
            return True
        return False

    def _master(self, with_cost: bool) -> Mixture:
        from aoilp.lp import solve_with_highs

        costs = np.array([column.cost for column in self._columns])
        excess = np.array([column.excess for column in self._columns]).T
        matrix = np.vstack([np.ones(len(costs)), _MAGNIFY * excess])
        rhs = np.append(1.0, np.full(len(excess), _MAGNIFY * self._allowance))
        if with_cost:
            unit = float(abs(costs[-1]) + 1e-3 * np.ptp(costs)) or 1.0
            objective = _MAGNIFY * (costs - costs[-1]) / unit
        else:  # a free first variable is the worst excess
            unit, objective = 1.0, np.append(1.0, np.zeros(len(costs)))
            matrix = np.column_stack([np.append(0.0, -np.ones(len(excess))), matrix])
        n_free = int(not with_cost)
        program = LinearProgram(objective, sparse.csc_array(matrix), rhs, 1, n_free)
        for strategy in _STRATEGIES:
            outcome = solve_with_highs(program, options={"presolve": "off", **strategy})
            if outcome.status is Status.OPTIMAL:
                break
        else:
            raise SolverFailed(f"the master LP of column generation {outcome.status.value}")
        weights = np.maximum(outcome.variables[n_free:], 0.0)
        weights /= weights.sum()
        return Mixture(
            parts=[(w, c) for w, c in zip(weights.tolist(), self._columns, strict=True) if w > 0],
            multipliers=np.maximum(-outcome.duals[1:], 0.0) * unit / self._problem.scales,
            value=float(costs @ weights if with_cost else (excess @ weights).max()),
        )


def _no_end() -> SolverFailed:
    return SolverFailed(f"column generation did not settle in {_MOST_ROUNDS:,} rounds")
