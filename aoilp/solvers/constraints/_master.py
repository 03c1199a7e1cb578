"""The restricted master LP of column generation, by the revised simplex method in fractions.

    minimise  sum w cost   subject to   sum w time = 1,   sum w excess <= 0,   w >= 0

Here w is a policy's weight in the mixture, and its excess is its use of a constrained metric minus
the amount allowed.

The LP is tiny, with a row for each constraint and a column for each policy found. But its costs can
span hundreds of orders of magnitude, and a constraint can be only just feasible. An LP solver's
tolerances fail in both cases. So the basis inverse and the ratio test use exact fractions. Reduced
costs use floats, and a column enters only if its reduced cost is negative by more than the rounding
error.

After a degenerate pivot, Bland's rule prevents cycling. Phase one minimises an artificial variable
t, the worst constraint violation in units of ``scales``.
"""

import sys
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import PRICING_NOISE
from aoilp.errors import SolverFailed

_MOST_PIVOTS = 1_000
_GREATEST = Fraction(sys.float_info.max)


@dataclass(frozen=True)
class MasterSolution:
    """``value`` is the least cost (-inf if unbounded), or if infeasible, the worst violation."""

    is_feasible: bool
    weights: dict[int, float]
    multipliers: Floats
    value: float


class ExactMaster:
    """The basis is kept, and stays feasible as columns are added.

    The first column added must have a time above 0.
    """

    def __init__(self, scales: Floats) -> None:
        rows = len(scales) + 1
        # Variable 0 is t, the slacks follow, and then the policies.
        self._columns = [np.append(0.0, -scales), *np.eye(rows)[1:]]
        self._costs = [0.0] * rows
        self._basis = list(range(rows))
        self._inverse = [[Fraction(i == j) for j in range(rows)] for i in range(rows)]

    def add(self, cost: float, time: float, excess: Floats) -> None:
        self._columns.append(np.append(time, excess))
        self._costs.append(cost)
        if len(self._columns) == len(self._basis) + 1:
            self._pivot(0, len(self._basis))
            t = self._direction(0)
            needs = [row[0] / t[at] if at else 0 for at, row in enumerate(self._inverse)]
            if max(needs) > 0:
                self._pivot(needs.index(max(needs)), 0)

    def solve(self) -> MasterSolution:
        if 0 in self._basis:
            worst = self._optimize([1.0] + [0.0] * (len(self._costs) - 1))
            if worst.value > 0:
                return MasterSolution(False, worst.weights, worst.multipliers, worst.value)
        if 0 in self._basis:  # t is basic but 0, so a slack can take its place
            row = self._basis.index(0)
            self._pivot(row, next(s for s in range(1, len(self._basis)) if self._inverse[row][s]))
        return self._optimize(self._costs)

    def _optimize(self, costs: list[float]) -> MasterSolution:
        matrix, rows = np.array(self._columns), range(len(self._basis))
        is_degenerate = False
        for _ in range(_MOST_PIVOTS):
            basic = [Fraction(costs[variable]) for variable in self._basis]
            exact = (sum(basic[i] * self._inverse[i][j] for i in rows) for j in rows)
            duals = np.array([_rounded(dual) for dual in exact])
            with np.errstate(all="ignore"):
                terms = np.column_stack([costs, -matrix * duals])
                reduced = terms.sum(axis=1) + PRICING_NOISE * np.abs(terms).sum(axis=1)
            reduced[[0, *self._basis]] = 0.0
            entering = int(np.argmin(np.nan_to_num(reduced)))
            if not reduced[entering] < 0:
                break
            entering = int(np.argmax(reduced < 0)) if is_degenerate else entering
            direction = self._direction(entering)
            ratios = [
                (self._inverse[i][0] / direction[i], self._basis[i], i)
                for i in rows
                if direction[i] > 0
            ]
            if not ratios:
                duals[0] = -np.inf
                break
            step, _, leaving = min(ratios)
            self._pivot(leaving, entering)
            is_degenerate = step == 0
        else:
            raise SolverFailed(f"the master LP did not converge in {_MOST_PIVOTS:,} pivots")
        levels = {v - len(rows): row[0] for v, row in zip(self._basis, self._inverse, strict=True)}
        weights = {number: _rounded(w) for number, w in levels.items() if number >= 0 and w > 0}
        return MasterSolution(True, weights, np.maximum(-duals[1:], 0.0), float(duals[0]))

    def _direction(self, variable: int) -> list[Fraction]:
        column = list(map(Fraction, self._columns[variable].tolist()))
        return [sum(map(mul, row, column), Fraction(0)) for row in self._inverse]

    def _pivot(self, row: int, variable: int) -> None:
        direction = self._direction(variable)
        pivot = [entry / direction[row] for entry in self._inverse[row]]
        self._inverse = [
            pivot if at == row else [a - share * b for a, b in zip(old, pivot, strict=True)]
            for at, (old, share) in enumerate(zip(self._inverse, direction, strict=True))
        ]
        self._basis[row] = variable


def _rounded(number: Fraction | int) -> float:
    return float(max(min(number, _GREATEST), -_GREATEST))
