"""`frontier`: the optimum as a function of one constraint's level (a parametric LP).

This is the Pareto frontier of the objective and one metric's rate. `_corners` has the algorithm.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.criterion import Criterion
from aoilp._runtime.display import html_table
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import DEFAULT_FRONTIER_ERROR, DEFAULT_GAP
from aoilp.chains import end_components
from aoilp.errors import Infeasible, InvalidInput, NoStationaryPolicy, TimeLimitReached
from aoilp.lp import Constraint, Problem, pose
from aoilp.mdp import MDP, Policy, deterministic_policy, origin_of, require_fully_observed
from aoilp.models import Blueprint, DoesNotSettle, caps_text
from aoilp.solvers._corner_warnings import CornerWarnings, corner_warnings
from aoilp.solvers._episodes import Episodes
from aoilp.solvers._semi_markov import Uniformization
from aoilp.solvers._solution import Solution
from aoilp.solvers._solve import solve_problem
from aoilp.solvers._truncated import solve_model
from aoilp.solvers.constraints._corners import CornerSearch
from aoilp.solvers.constraints._infeasible import best_rate

_MOST_SHOWN = 12
# For a model without caps, the caps are chosen by solving at these levels of the constraint. Each
# is a share of the way from the tightest level to the rate of the unconstrained optimum.
_SHARES_OF_THE_RANGE = (0.5, 0.1)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The corners of the curve, by rising rate.

    Attributes:
        metric: The metric whose rate varies.
        objective_metric: The metric that is optimised.
        discount: The discount, or None if there is none.
        rates: The rate at each corner.
        objectives: The best objective at that rate.
        policies: The deterministic policy of each corner.
        error: A proven bound on how far the lines between the corners lie from the true curve,
            relative to the objective.
        complete: False if the time limit or Ctrl-C stopped the search before the tolerance.
        per: The metric to which the rates and objectives are ratios, or None.
        horizon, total: As in `solve`.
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
    _warnings: Lazy[CornerWarnings] = field(default_factory=lambda: Lazy.of(CornerWarnings()))
    horizon: int | None = None
    total: bool = False

    @property
    def cap_warning(self) -> str | None:
        """Which corners a cap on some field may change, or None."""
        return self._warnings().warning

    @property
    def prices(self) -> Floats:
        """The constraint's price (Lagrange multiplier) between each corner and the next."""
        return np.abs(np.diff(self.objectives) / np.diff(self.rates))

    def _title(self) -> str:
        return (
            f"Frontier: {counted(len(self.rates), 'corner')}, {self.metric} {self.rates[0]:.6g} to "
            f"{self.rates[-1]:.6g}, {Criterion.of(self)} {self.objective_metric} "
            f"{self.objectives[0]:.9g} to {self.objectives[-1]:.9g}"
        ) + ("" if self.complete else f"; cut short, with a relative error of {self.error:.1e}")

    def __repr__(self) -> str:
        return "\n  ".join(filter(None, (self._title(), self.cap_warning)))

    def _repr_html_(self) -> str:
        shown = np.unique(np.linspace(0, len(self.rates) - 1, _MOST_SHOWN).round().astype(int))
        rows = ((n + 1, float(self.rates[n]), float(self.objectives[n])) for n in shown.tolist())
        return html_table(repr(self), rows, ("Corner", self.metric, self.objective_metric))


def cap_dependent_corners(curve: Frontier) -> list[int]:
    """Return the numbers, from 0, of the corners that a cap may change."""
    return list(curve._warnings().corners)


def frontier(
    mdp: MDP | Any,
    metric: str,
    discount: float | None = None,
    *,
    average: bool = False,
    horizon: int | None = None,
    total: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    per: str | None = None,
    floor: bool = False,
    tolerance: float = DEFAULT_FRONTIER_ERROR,
    time_limit: float | None = None,
) -> Frontier:
    """Return the optimum as a function of a budget on ``metric``, or with ``floor`` of a floor.

    The curve runs from the tightest constraint that can be met to the unconstrained optimum.
    Straight lines between the corners have a relative error of at most ``tolerance``. Once both
    ends are known, the time limit or Ctrl-C returns the curve so far, with ``complete`` False.

    A model may stand in place of the MDP. If its rules have no cap, the curve may have no end. It
    then covers the rates at which the caps that aoilp chose change nothing.
    """
    sign, accuracy = (
        -1 if checks.switch("floor", floor) else 1,
        checks.fraction("tolerance", tolerance),
    )

    def posed(mdp: MDP) -> Problem:
        problem = pose(
            require_fully_observed(mdp, "a frontier"),
            discount,
            average,
            minimize,
            maximize,
            None,
            None,
            per,
            horizon,
            total,
        )
        if checks.one_of("metric", metric, mdp.metrics) == problem.metric:
            raise InvalidInput(
                f"{metric} is the objective; name another metric to trade against it"
            )
        return replace(problem, constraints=(Constraint(metric, sign, 0.0),))

    with watch.limited(time_limit):
        if isinstance(mdp, MDP):
            return _traced(posed(mdp), accuracy)
        criterion = Criterion.checked(discount, average, horizon, total)
        built = Blueprint.of(mdp).over(criterion.horizon).build_with_caps()
        if not built[0].caps:
            return _traced(posed(built[1]), accuracy)
        curve = _traced(posed(_capped_for_frontier(built, posed)), accuracy)
    return _without_cap_dependent_corners(curve)


def _traced(problem: Problem, tolerance: float) -> Frontier:
    mdp, (constraint,), searched = problem.mdp, problem.constraints, problem
    episodes = Episodes(problem) if problem.criterion.ends else None
    if episodes:
        searched = episodes.problem
    elif problem.per and len((components := end_components(mdp)).numbers) > 1:
        searched = Uniformization(problem, components).problem
    with episodes.explained() if episodes else nullcontext():
        search = CornerSearch(searched, tolerance)
        try:
            search.refine()
            complete = True
        except (TimeLimitReached, KeyboardInterrupt):
            complete = False
    corners = search.corners()[:: constraint.sign]
    factor = problem.sign * problem.criterion.span
    rates = frozen(np.array([constraint.sign * corner.use for corner in corners]) + 0.0)
    changes = [corner.changes for corner in corners]
    policies = _Policies(searched.mdp if episodes else mdp, search.base, changes, episodes)
    return Frontier(
        mdp=mdp,
        metric=constraint.metric,
        objective_metric=problem.metric,
        **problem.criterion.attributes,
        rates=rates,
        objectives=frozen(np.array([factor * corner.cost for corner in corners]) + 0.0),
        policies=policies,
        error=search.error,
        complete=complete,
        per=problem.per,
        _warnings=Lazy(corner_warnings, problem, policies, rates),
    )


def _capped_for_frontier(built: tuple[Blueprint, MDP], posed: Callable[[MDP], Problem]) -> MDP:
    """Return an MDP whose caps suit the unconstrained optimum and, if possible, tight levels."""

    def optimum(constraints: tuple[Constraint, ...], first: MDP) -> Solution:
        def solver(mdp: MDP) -> Solution:
            return solve_problem(replace(posed(mdp), constraints=constraints))

        return solve_model(
            (replace(built[0], caps=origin_of(first).caps), first), solver, DEFAULT_GAP
        )

    best = optimum((), built[1])
    problem = posed(best.mdp)
    (constraint,) = problem.constraints
    searched = Episodes(problem).problem if problem.total else problem
    loosest, tightest = best.rates[constraint.metric], best_rate(searched, constraint)
    for share in _SHARES_OF_THE_RANGE:
        try:
            level = tightest + share * (loosest - tightest)
            best = optimum((replace(constraint, level=level),), best.mdp)
        except (DoesNotSettle, Infeasible, NoStationaryPolicy):
            break
    return best.mdp


def _without_cap_dependent_corners(curve: Frontier) -> Frontier:
    """Drop the corners at either end that depend on the caps."""
    sure = np.setdiff1d(np.arange(len(curve.rates)), cap_dependent_corners(curve))
    if len(sure) in (0, len(curve.rates)) or sure[-1] - sure[0] >= len(sure):
        return curve
    kept = slice(sure[0], sure[-1] + 1)
    caps = caps_text(origin_of(curve.mdp).caps_by_name, curve.mdp)
    warning = (
        f"The curve is given for {curve.metric} from {curve.rates[sure[0]]:.6g} to "
        f"{curve.rates[sure[-1]]:.6g}, with {caps}. Beyond that range it depends on the caps. For "
        "a point there, call solve with a budget or a floor, which raises the caps as needed."
    )
    parts = {name: getattr(curve, name)[kept] for name in ("rates", "objectives", "policies")}
    return replace(curve, **parts, _warnings=Lazy.of(CornerWarnings((), warning)))


class _Policies(Sequence[Policy]):
    """Policies stored as changes to a base policy, as a large model has thousands of corners."""

    def __init__(
        self, mdp: MDP, base: Ints, changes: list[Ints], episodes: Episodes | None
    ) -> None:
        self._episodes = episodes
        self._mdp, self._base, self._changes = mdp, base, changes

    def __len__(self) -> int:
        return len(self._changes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Policies(self._mdp, self._base, self._changes[index], self._episodes)
        choice, changes = self._base.copy(), self._changes[index]
        choice[self._mdp.pair_state[changes]] = changes
        policy = deterministic_policy(self._mdp, choice)
        return self._episodes.policy(policy) if self._episodes else policy

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'policy', 'policies')}>"
