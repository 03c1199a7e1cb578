"""What to optimise: an MDP, a criterion, an objective and constraints on rates.

Inside aoilp, every problem is a minimisation under budgets, in rates per slot. Rewards and floors
are negated to fit that form. A discount of 1 stands for the average criterion. With ``per``, that
metric is called time, and every rate is an amount per unit of time.

If the process ends, the rates are the means over the horizon, or the totals.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import EPSILON, SLACK, TINY
from aoilp.chains import Occupation, Values
from aoilp.mdp import MDP, Policy, layout_of
from aoilp.models import Blueprint
from aoilp.problems._criterion import Criterion


@dataclass(frozen=True)
class Constraint:
    """A budget or a floor on a metric's rate. ``level`` is its level, the right-hand side."""

    metric: str
    sign: int  # 1 for a budget, -1 for a floor
    level: float

    def __str__(self) -> str:
        return f"{self.metric} {'<=' if self.sign > 0 else '>='} {self.level:.12g}"


@dataclass(frozen=True, eq=False)
class Problem:
    """A question about an MDP. The solvers take it once the chain of reductions has simplified it.

    Attributes:
        mdp: The MDP as the criterion has prepared it.
        sign: 1 to minimise, -1 to maximise.
        blueprint: Set if the caps of ``mdp`` are only a first try, which aoilp may raise.
        watched: Further metrics whose rates a cap must not change.
        stands_for: The problem that was reduced to this one, which messages should describe.
        may_switch_rarely: Whether a policy may join recurrent classes by rare trips.
    """

    mdp: MDP
    criterion: Criterion
    metric: str
    sign: int = 1
    constraints: tuple[Constraint, ...] = ()
    blueprint: Blueprint | None = None
    watched: tuple[str, ...] = ()
    stands_for: "Problem | None" = None
    may_switch_rarely: bool = False

    @property
    def discount(self) -> float:
        return self.criterion.discount

    @property
    def per(self) -> str | None:
        return self.criterion.per

    @property
    def budgets(self) -> dict[str, float]:
        return {c.metric: c.level for c in self.constraints if c.sign > 0}

    @property
    def floors(self) -> dict[str, float]:
        return {c.metric: c.level for c in self.constraints if c.sign < 0}

    def on(self, mdp: MDP) -> "Problem":
        """Return the same question about another MDP, whose caps are fixed."""
        return replace(self, mdp=self.criterion.prepared(mdp), blueprint=None)

    @property
    def judged(self) -> list[str]:
        """The metrics that the problem names, with the objective first."""
        names = (self.metric, self.per, *(c.metric for c in self.constraints))
        return list(dict.fromkeys(filter(None, names)))

    @property
    def is_priced(self) -> bool:
        """Whether it needs prices (Lagrange multipliers), for constraints or for time."""
        return bool(self.constraints or self.per)

    @cached_property
    def cost(self) -> Floats:
        amounts = self.mdp.metrics[self.metric]
        return amounts if self.sign > 0 else -amounts

    @cached_property
    def limits(self) -> Floats:
        """The constraints' levels, negated for floors."""
        return np.array([c.sign * c.level for c in self.constraints])

    @cached_property
    def scales(self) -> Floats:
        """A scale for each constraint that does not depend on the policy."""
        return np.array([abs(c.level) or self.least_amount(c.metric) for c in self.constraints])

    def least_amount(self, metric: str) -> float:
        """Return a metric's smallest nonzero absolute amount, as a scale where its rate is 0."""
        sizes = np.abs(self.mdp.metrics[metric])
        return float(sizes[sizes > 0].min()) if sizes.any() else 1.0

    def occupation(self, policy: Policy | Ints) -> Occupation:
        return self.criterion.occupation(self.mdp, policy)

    def values(self, policy: Policy) -> Values:
        """Return the policy's values for the objective's metric."""
        return self.criterion.objective_values(self.mdp, policy, self.metric)

    def rates(self, occupation: Occupation) -> dict[str, float]:
        return occupation.rates(self.mdp, self.per)

    def time(self, occupation: Occupation) -> float:
        return occupation.rate(layout_of(self.mdp).metrics[self.per]) if self.per else 1.0

    def rate(self, occupation: Occupation, metric: str, absolute: bool = False) -> float:
        """Return a metric's rate, or with ``absolute``, the rate of its absolute value."""
        amounts = layout_of(self.mdp).metrics[metric]
        time = self.time(occupation)
        return occupation.rate(amounts, absolute) / time if time else math.inf

    def objective(self, occupation: Occupation) -> float:
        """Return the objective as the user sees it: in its own sign, and over the horizon."""
        if not self.time(occupation):
            return self.sign * math.inf
        return self.rate(occupation, self.metric) * self.criterion.span

    def scale(self, occupation: Occupation) -> float:
        """Return the number that gaps are relative to: the rate of the cost's absolute value."""
        abs_cost = self.rate(occupation, self.metric, absolute=True)
        return abs_cost if abs_cost > TINY else self.least_amount(self.metric)

    def sizes(self, occupation: Occupation) -> Floats:
        """Return each constraint's size: its level plus the policy's rate, in absolute values."""
        used = [self.rate(occupation, c.metric, absolute=True) for c in self.constraints]
        return np.abs(self.limits) + used + TINY

    def excess(self, occupation: Occupation) -> Floats:
        """Return by how much each constraint is violated, as a share of its size."""
        if not self.time(occupation):
            return np.ones(len(self.constraints))
        rates = [c.sign * self.rate(occupation, c.metric) for c in self.constraints]
        return (np.array(rates) - self.limits) / self.sizes(occupation)

    def meets_constraints(self, occupation: Occupation) -> bool:
        with np.errstate(invalid="ignore"):  # an infinite total meets no constraint
            return bool(np.all(self.excess(occupation) <= SLACK))

    def lagrangian_cost(
        self, multipliers: Floats, with_cost: bool = True, ratio: float = 0.0
    ) -> Floats:
        """Return each pair's Lagrangian cost: its cost plus its constrained amounts times prices.

        With ``per``, each unit of time also earns ``ratio``, and the levels times their prices.
        """
        terms = [(self.metric, float(self.sign))] if with_cost else []
        terms += [
            (c.metric, c.sign * m) for c, m in zip(self.constraints, multipliers, strict=True)
        ]
        if self.per:
            earned = multipliers * self.limits
            rounding = EPSILON * np.abs(earned).sum()
            terms += [(self.per, -amount) for amount in (ratio, *earned, rounding)]
        return self.combined(terms)

    def combined(self, terms: Iterable[tuple[str, float]]) -> Floats:
        """Return a weighted sum of metrics, rounded down so that lower bounds on it stay valid."""
        by_metric: dict[str, list[float]] = {}
        for metric, factor in terms:
            by_metric.setdefault(metric, []).append(factor)
        factors = {name: f for name, parts in by_metric.items() if (f := math.fsum(parts))}
        if factors == {self.metric: self.sign}:
            return self.cost
        rounding = (len(factors) + 2) * EPSILON
        total = np.zeros(self.mdp.n_pairs)
        for metric, factor in factors.items():
            amounts = layout_of(self.mdp).metrics[metric]
            if self._is_signed[metric]:
                total += factor * amounts - rounding * np.abs(factor * amounts)
            else:
                total += (factor - rounding * abs(factor)) * amounts
        return total

    @cached_property
    def _is_signed(self) -> dict[str, bool]:
        return {name: bool(layout_of(self.mdp).metrics[name].min() < 0) for name in self.judged}
