"""The optimum as a function of one constraint's level (a parametric LP).

This is the Pareto frontier of the objective and one metric's rate. `_corners` has the algorithm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import numbers
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, Table
from aoilp._runtime.text import counted
from aoilp.errors import TimeLimitReached
from aoilp.mdp import MDP, Policy, deterministic_policy
from aoilp.problems import Answer, Problem, objective_text, restriction_note
from aoilp.solvers.constraints._corners import CornerSearch


class CornerWarnings(NamedTuple):
    """The numbers of the corners that a cap may change, and a sentence about them."""

    corners: tuple[int, ...] = ()
    warning: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Answer):
    """The corners of the curve, by rising rate. It also has the criterion, as a `Solution` does.

    Attributes:
        rates: The rate at each corner.
        objectives: The best objective at that rate.
        policies: The deterministic policy of each corner.
        error: A proven bound on how far the lines between the corners lie from the true curve,
            relative to the objective.
        complete: False if the time limit or Ctrl-C stopped the search before the tolerance.
    """

    rates: Floats
    objectives: Floats
    policies: Sequence[Policy]
    error: float
    complete: bool
    _problem: Problem
    _warnings: Lazy[CornerWarnings] = field(default_factory=lambda: Lazy.of(CornerWarnings()))

    @property
    def mdp(self) -> MDP:
        return self._problem.mdp

    @property
    def metric(self) -> str:
        """The metric whose rate varies."""
        return self._problem.constraints[0].metric

    @property
    def objective_metric(self) -> str:
        return self._problem.metric

    @property
    def cap_warning(self) -> str | None:
        """Which corners a cap on some field may change, or None."""
        return self._warnings().warning

    @property
    def prices(self) -> Floats:
        """The constraint's price (Lagrange multiplier) between each corner and the next."""
        return np.abs(np.diff(self.objectives) / np.diff(self.rates))

    def _report(self) -> Report:
        problem, prices = self._problem, self.prices.tolist()
        is_floor = problem.constraints[0].sign < 0
        facts = {"Against": f"a {'floor' if is_floor else 'budget'} on {self.metric}"}
        if not self.complete:
            facts["Unfinished"] = (
                "some corners are missing, but this curve is proven to lie within "
                f"{100 * float(numbers.gap(self.error)):g}% of the exact curve"
            )
        curve = {
            "rates": self.rates.tolist(),
            "objectives": self.objectives.tolist(),
            "prices": [0.0, *prices] if is_floor else [*prices, 0.0],
        }
        rows = [
            [corner, f"{rate:.7g}", numbers.number(objective), price]
            for corner, (rate, objective, price) in enumerate(zip(*curve.values(), strict=True), 1)
        ]
        rate_title = f"{problem.criterion.rate_word.capitalize()} of {self.metric}"
        header = ["Corner", rate_title, "Objective", "Price of relaxing"]
        ends = {header[column]: f"{rows[0][column]} to {rows[-1][column]}" for column in (1, 2)}
        data = {"against": self.metric, "complete": self.complete, "relative_error": self.error}
        return Report(
            f"Frontier: {counted(len(rows), 'corner')} of the {objective_text(problem)}",
            facts,
            tables={"corners": Table(header, rows, text=(), brief=ends)},
            notes=[restriction_note(problem)],
            cap_warning=self.cap_warning,
            data=data | curve,
        )


def cap_dependent_corners(curve: Frontier) -> list[int]:
    """Return the numbers, from 0, of the corners that a cap may change."""
    return list(curve._warnings().corners)


def trace_core(problem: Problem, tolerance: float) -> Frontier:
    """Return the frontier of the problem's one constraint, whose level is ignored."""
    search, (constraint,) = CornerSearch(problem, tolerance), problem.constraints
    try:
        search.refine()
        complete = True
    except (TimeLimitReached, KeyboardInterrupt):
        complete = False
    corners = search.corners()[:: constraint.sign]
    factor = problem.sign * problem.criterion.span
    # A large model has thousands of corners, so each policy is stored as changes to one base.
    policies = LazyPolicies(
        partial(_changed, problem.mdp, search.base), [c.changes for c in corners]
    )
    return Frontier(
        rates=frozen(np.array([constraint.sign * corner.use for corner in corners]) + 0.0),
        objectives=frozen(np.array([factor * corner.cost for corner in corners]) + 0.0),
        policies=policies,
        error=search.error,
        complete=complete,
        _problem=problem,
    )


def _changed(mdp: MDP, base: Ints, changes: Ints) -> Policy:
    choice = base.copy()
    choice[mdp.pair_state[changes]] = changes
    return deterministic_policy(mdp, choice)


class LazyPolicies(Sequence[Policy]):
    """The policies ``make(item)`` for some ``items``, each made when it is asked for."""

    def __init__(self, make: Callable[[Any], Policy], items: Sequence[Any]) -> None:
        self._make, self._items = make, items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return LazyPolicies(self._make, self._items[index])
        return self._make(self._items[index])

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'policy', 'policies')}>"
