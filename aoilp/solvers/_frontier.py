"""The exact trade-off between the objective and one metric's rate.

The curve is convex and piecewise linear, and its corners are deterministic policies. Pricing the
metric at the slope of the chord between two known corners finds the point farthest from that
chord, or shows that the chord is part of the curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints, frozen, largest
from aoilp._runtime.text import counted, criterion_text
from aoilp.chains import horizon, occupation_on
from aoilp.errors import InvalidInput
from aoilp.lp import SLACK, Problem, pose
from aoilp.mdp import MDP, Policy, deterministic_policy, metric_of
from aoilp.solvers._policy_iteration import PolicyIteration


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The corners of the curve, by rising rate.

    Attributes:
        metric: The metric whose rate varies.
        objective_metric: The metric that is optimised.
        discount: The discount, or None under the average criterion.
        rates: The rate at each corner.
        objectives: The best objective at that rate.
        policies: The deterministic policy of each corner.
    """

    mdp: MDP
    metric: str
    objective_metric: str
    discount: float | None
    rates: Floats
    objectives: Floats
    policies: Sequence[Policy]
    error: float = 0.0
    complete: bool = True
    per: str | None = None

    @property
    def prices(self) -> Floats:
        """The price of the bound between each corner and the next."""
        return np.abs(np.diff(self.objectives) / np.diff(self.rates))

    def __repr__(self) -> str:
        return (
            f"Frontier: {counted(len(self.rates), 'corner')}, {self.metric} {self.rates[0]:.6g} to "
            f"{self.rates[-1]:.6g}, {criterion_text(self.discount)} {self.objective_metric} "
            f"{self.objectives[0]:.9g} to {self.objectives[-1]:.9g}"
        )


def frontier(
    mdp: MDP,
    metric: str,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    floor: bool = False,
    tolerance: float = 1e-7,
    time_limit: float | None = None,
) -> Frontier:
    """Return the optimum as a function of a budget on ``metric``, or with ``floor`` of a floor.

    It runs from the tightest bound that can be met to the unconstrained optimum. Straight lines
    between the corners are within ``tolerance`` of it, relatively.
    """
    problem = pose(mdp, discount, average, minimize, maximize)
    if metric == problem.metric:
        raise InvalidInput(f"{metric} is the objective; name another metric to trade against it")
    sign = -1 if checks.switch("floor", floor) else 1
    with watch.limited(time_limit):
        search = _Search(
            problem, sign * metric_of(mdp, metric), checks.fraction("tolerance", tolerance)
        )
        corners = search.corners()[::sign]
    factor = problem.sign * horizon(problem.discount)
    return Frontier(
        mdp=mdp,
        metric=metric,
        objective_metric=problem.metric,
        discount=None if average else problem.discount,
        rates=frozen(np.array([sign * corner.use for corner in corners]) + 0.0),
        objectives=frozen(np.array([factor * corner.cost for corner in corners]) + 0.0),
        policies=_Policies(mdp, search.base, [corner.changes for corner in corners]),
    )


@dataclass(frozen=True)
class _Corner:
    use: float
    cost: float
    changes: Ints  # the pairs chosen differently from the unconstrained optimum


class _Search:
    def __init__(self, problem: Problem, use: Floats, tolerance: float) -> None:
        self._problem, self._use, self._tolerance = problem, use, tolerance
        self._optimizer = PolicyIteration(problem.mdp, problem.discount)
        self._optimizer.minimize(problem.cost, tolerance / 10)
        self.base = self._optimizer.choice.copy()
        self._least_cost_scale = 1e-6 * largest(problem.cost)
        self._least_use_scale = 1e-3 * largest(use)

    def corners(self) -> list[_Corner]:
        pending = [self._current()]
        self._optimizer.minimize(self._use, SLACK / 20)
        found = [self._current()]
        while pending:
            watch.checkpoint(f"Tracing the frontier: {len(found) + len(pending)} corners")
            left, right = found[-1], pending[-1]
            if right.use - left.use <= self._use_noise(left):
                found[-1] = min(left, pending.pop(), key=lambda corner: corner.cost)
            elif between := self._below_chord(left, right):
                pending.append(between)
            else:
                found.append(pending.pop())
        return self._without_flats(found)

    def _current(self) -> _Corner:
        choice = self._optimizer.choice
        occupation = occupation_on(self._optimizer.reached(), self._problem.discount)
        cost = occupation.rate(self._problem.cost)
        return _Corner(occupation.rate(self._use), cost, choice[choice != self.base])

    def _use_noise(self, corner: _Corner) -> float:
        return SLACK / 10 * (abs(corner.use) + self._least_use_scale)

    def _cost_scale(self, corner: _Corner) -> float:
        return max(abs(corner.cost), self._least_cost_scale)

    def _below_chord(self, left: _Corner, right: _Corner) -> _Corner | None:
        slope = max(_slope(left, right), 0.0)
        scale = min(self._cost_scale(left), self._cost_scale(right))
        self._optimizer.minimize(
            self._problem.cost + slope * self._use, self._tolerance / 10, scale
        )
        corner = self._current()
        depth = left.cost - corner.cost - slope * (corner.use - left.use)
        margin = self._tolerance / 2 * scale + slope * self._use_noise(left) / 10
        return corner if depth > margin and corner.use < right.use else None

    def _without_flats(self, corners: list[_Corner]) -> list[_Corner]:
        """Drop the points that ties put on a straight piece, or on a level end."""
        kept = corners[:1]
        for corner in corners[1:]:
            noise = 1e-11 * self._cost_scale(corner)
            if corner.cost >= kept[-1].cost - noise:
                continue
            while len(kept) > 1:
                chord = kept[-2].cost - _slope(kept[-2], corner) * (kept[-1].use - kept[-2].use)
                if kept[-1].cost < chord - noise:
                    break
                kept.pop()
            kept.append(corner)
        return kept


def _slope(left: _Corner, right: _Corner) -> float:
    return (left.cost - right.cost) / (right.use - left.use)


class _Policies(Sequence[Policy]):
    """Policies kept as changes to one, since a large model has thousands of corners."""

    def __init__(self, mdp: MDP, base: Ints, changes: list[Ints]) -> None:
        self._mdp, self._base, self._changes = mdp, base, changes

    def __len__(self) -> int:
        return len(self._changes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Policies(self._mdp, self._base, self._changes[index])
        choice, changes = self._base.copy(), self._changes[index]
        choice[self._mdp.pair_state[changes]] = changes
        return deterministic_policy(self._mdp, choice)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'policy', 'policies')}>"
