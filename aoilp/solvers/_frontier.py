"""The exact trade-off between the objective and one metric's rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.display import html_table
from aoilp._runtime.text import counted, criterion_text
from aoilp._runtime.tolerances import DEFAULT_FRONTIER_ERROR
from aoilp.chains import horizon
from aoilp.errors import InvalidInput, TimeLimitReached
from aoilp.lp import Bound, pose
from aoilp.mdp import MDP, Policy, deterministic_policy
from aoilp.solvers._corners import CornerSearch

_MOST_SHOWN = 12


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
        error: A proven bound on how far the lines between the corners lie from the true curve,
            relative to the objective.
        complete: False if the time limit or Ctrl-C stopped the search before the tolerance.
        per: The metric to which the rates and objectives are ratios, or None.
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
        ) + ("" if self.complete else f"; cut short, with a relative error of {self.error:.1e}")

    def _repr_html_(self) -> str:
        shown = np.unique(np.linspace(0, len(self.rates) - 1, _MOST_SHOWN).round().astype(int))
        rows = ((n + 1, float(self.rates[n]), float(self.objectives[n])) for n in shown.tolist())
        return html_table(repr(self), rows, ("Corner", self.metric, self.objective_metric))


def frontier(
    mdp: MDP,
    metric: str,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    per: str | None = None,
    floor: bool = False,
    tolerance: float = DEFAULT_FRONTIER_ERROR,
    time_limit: float | None = None,
) -> Frontier:
    """Return the optimum as a function of a budget on ``metric``, or with ``floor`` of a floor.

    It runs from the tightest bound that can be met to the unconstrained optimum. Straight lines
    between the corners are within ``tolerance`` of it, relatively. Once both ends are known, the
    time limit or Ctrl-C returns the curve so far, with ``complete`` False.
    """
    problem = pose(mdp, discount, average, minimize, maximize, per=per)
    if checks.one_of("metric", metric, mdp.metrics) == problem.metric:
        raise InvalidInput(f"{metric} is the objective; name another metric to trade against it")
    sign = -1 if checks.switch("floor", floor) else 1
    problem = replace(problem, bounds=(Bound(metric, sign, 0.0),))
    with watch.limited(time_limit):
        search = CornerSearch(problem, checks.fraction("tolerance", tolerance))
        try:
            search.refine()
            complete = True
        except (TimeLimitReached, KeyboardInterrupt):
            complete = False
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
        error=search.error,
        complete=complete,
        per=problem.per,
    )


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
