"""The optimum as a function of one constraint's level (a parametric LP).

This is the Pareto frontier of the objective and one metric's rate. Its corners are found by the
weighted-sum method with sandwich error bounds (Aneja and Nair, "Bicriteria transportation problem",
1979; Rote, "The convergence rate of the sandwich algorithm for approximating convex functions",
1992).

The curve is convex and piecewise linear, and its corners are deterministic policies. Take the chord
between two known corners, and use its slope as the metric's price (Lagrange multiplier). The
unconstrained optimum at that price is the point farthest below the chord, or shows that the chord
is part of the curve. Each such solve also proves a supporting line, which the curve stays above.
The chord farthest from these lines is split next. So the search always has the whole curve, coarse
at first, and a bound on its error.
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import numbers, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, Table
from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import CORNER_NOISE, SLACK, TINY
from aoilp.chains import occupation_on
from aoilp.errors import TimeLimitReached
from aoilp.mdp import MDP, Policy, deterministic_policy, with_parts
from aoilp.problems import Answer, Problem, objective_text, restriction_note
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._column_generation import ColumnGeneration
from aoilp.solvers.iteration._policy_iteration import PolicyIteration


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
    changes = [corner.changes for corner in corners]
    return Frontier(
        rates=frozen(np.array([constraint.sign * corner.use for corner in corners]) + 0.0),
        objectives=frozen(np.array([factor * corner.cost for corner in corners]) + 0.0),
        policies=LazyPolicies(partial(_changed, problem.mdp, search.base), changes),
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


@dataclass(frozen=True)
class Corner:
    """A deterministic policy on the curve, and its supporting line.

    Attributes:
        use: The rate of the constrained metric, negated for a floor.
        use_noise: Two uses that differ by less than this count as equal.
        scale: What errors in the cost are relative to.
        least: No policy has ``cost + slope * use`` below this.
    """

    use: float
    cost: float
    use_noise: float
    scale: float
    changes: Ints  # the pairs chosen differently from the unconstrained optimum
    slope: float
    least: float


@dataclass(frozen=True, order=True)
class _Chord:
    rank: float  # minus the error, as a heap gives its least first
    left: Corner = field(compare=False)
    right: Corner = field(compare=False)


class CornerSearch:
    """The trade-off between a problem's objective and the metric of its one constraint."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._shares = problem, ToleranceShares(tolerance)
        self._iteration = PolicyIteration(problem.mdp, problem.discount)
        least = self._minimize(problem.cost, self._shares.corner, None)
        self.base = self._iteration.choice.copy()
        right = self._current(0.0, least)
        # Minimising the metric alone gives very different values, so it shares no warm start.
        warm, self._iteration = self._iteration, PolicyIteration(problem.mdp, problem.discount)
        self._minimize(problem.lagrangian_cost(np.ones(1), with_cost=False), SLACK / 20, None)
        left, self._iteration = self._current(0.0, least), warm
        self._found, self._settled = [left, right], 0.0
        self._open_error = 0.0  # of the chord being split, in case the search stops there
        self._chords: list[_Chord] = []
        self._add_chord(left, right)

    @property
    def error(self) -> float:
        return max([self._settled, self._open_error] + [-chord.rank for chord in self._chords[:1]])

    def refine(self) -> None:
        while self._chords:
            watch.checkpoint(
                f"Tracing the frontier: {len(self._found)} corners, within {self.error:.0e}"
            )
            self._open_error = -self._chords[0].rank
            chord = heapq.heappop(self._chords)
            left, right = chord.left, chord.right
            slope, scale = _slope(left, right), min(left.scale, right.scale)
            priced = self._problem.lagrangian_cost(np.array([slope]))
            corner = self._current(slope, self._minimize(priced, self._shares.corner, scale))
            level = right.cost + slope * right.use
            margin = self._shares.chord * scale + slope * left.use_noise / 10
            if level - corner.cost - slope * corner.use > margin and corner.use < right.use:
                self._found.append(corner)
                self._add_chord(left, corner)
                self._add_chord(corner, right)
            else:
                self._settled = max(self._settled, (level - corner.least) / scale)
            self._open_error = 0.0

    def corners(self) -> list[Corner]:
        """Return the corners by rising use, without points on a straight or vertical piece."""
        kept: list[Corner] = []
        for corner in sorted(self._found, key=lambda corner: (corner.use, corner.cost)):
            noise = CORNER_NOISE * corner.scale
            if kept and corner.cost >= kept[-1].cost - noise:
                continue
            while kept and corner.use - kept[-1].use <= kept[-1].use_noise:
                kept.pop()
            while len(kept) > 1:
                chord = corner.cost + _slope(kept[-2], corner) * (corner.use - kept[-1].use)
                if kept[-1].cost < chord - noise:
                    break
                kept.pop()
            kept.append(corner)
        return kept

    def _add_chord(self, left: Corner, right: Corner) -> None:
        if right.use - left.use <= left.use_noise or left.cost <= right.cost:
            return
        # The chord is farthest from the two supporting lines at an end, or where they cross.
        uses = [left.use, right.use]
        if left.slope != right.slope:
            crossing = (left.least - right.least) / (left.slope - right.slope)
            uses.append(min(max(crossing, left.use), right.use))
        distance = max(
            right.cost
            + _slope(left, right) * (right.use - use)
            - max(end.least - end.slope * use for end in (left, right))
            for use in uses
        )
        error = distance / min(left.scale, right.scale)
        heapq.heappush(self._chords, _Chord(-error, left, right))

    def _minimize(self, cost: Floats, tolerance: float, scale: float | None) -> float:
        """Minimise the rate or ratio of ``cost``, and return a lower bound on it."""
        problem, iteration = self._problem, self._iteration
        if not problem.per:
            iteration.minimize(cost, tolerance, scale)
            return iteration.bounds.lower
        metrics = {"priced": cost, "time": problem.mdp.metrics[problem.per]}
        criterion = replace(problem.criterion, per="time")
        ratio = Problem(with_parts(problem.mdp, metrics=metrics), criterion, "priced")
        generation = ColumnGeneration(ratio, iteration)
        generation.find_feasible()
        mixture = generation.optimize(ToleranceShares(tolerance))
        own = mixture.occupation.pairs
        iteration.choice[problem.mdp.pair_state[own]] = own
        return generation.lower_bound(mixture, tolerance * mixture.abs_cost)

    def _current(self, slope: float, least: float) -> Corner:
        problem, choice = self._problem, self._iteration.choice
        (constraint,) = problem.constraints
        occupation = occupation_on(self._iteration.reached(), problem.discount, problem.per)
        return Corner(
            use=constraint.sign * problem.rate(occupation, constraint.metric),
            cost=problem.sign * problem.rate(occupation, problem.metric),
            use_noise=SLACK / 10 * float(problem.sizes(occupation)[0]),
            scale=problem.scale(occupation),
            changes=choice[choice != self.base],
            slope=slope,
            least=least,
        )


def _slope(left: Corner, right: Corner) -> float:
    return min((left.cost - right.cost) / (right.use - left.use), 1 / TINY)
