"""What to optimise: an MDP, a criterion, an objective and bounds on rates.

Inside aoilp every problem is a minimisation under upper bounds, in rates per slot. Signs turn
rewards and floors into that form, and a discount of 1 stands for the average criterion.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, largest
from aoilp.chains import Occupation, horizon
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, layout_of

# A bound counts as met within this share of its scale.
SLACK = 1e-10


@dataclass(frozen=True)
class Bound:
    metric: str
    sign: int  # 1 for a budget, -1 for a floor
    limit: float

    def __str__(self) -> str:
        return f"{self.metric} {'<=' if self.sign > 0 else '>='} {self.limit:.12g}"


@dataclass(frozen=True, eq=False)
class Problem:
    mdp: MDP
    discount: float
    metric: str
    sign: int  # 1 to minimise, -1 to maximise
    bounds: tuple[Bound, ...] = ()
    per: str | None = None

    @cached_property
    def cost(self) -> Floats:
        amounts = self.mdp.metrics[self.metric]
        return amounts if self.sign > 0 else -amounts

    @cached_property
    def limits(self) -> Floats:
        return np.array([bound.sign * bound.limit for bound in self.bounds])

    @cached_property
    def scales(self) -> Floats:
        """The size against which each bound's excess is measured."""
        sizes = [
            abs(b.limit) + 1e-3 * largest(layout_of(self.mdp).metrics[b.metric])
            for b in self.bounds
        ]
        return np.array([size or 1.0 for size in sizes])

    def rates(self, occupation: Occupation) -> dict[str, float]:
        return occupation.rates(self.mdp)

    def objective(self, occupation: Occupation) -> float:
        """Return the objective as the user sees it: in its own sign, and over the horizon."""
        return occupation.rate(self.mdp.metrics[self.metric]) * horizon(self.discount)

    def meets_bounds(self, occupation: Occupation) -> bool:
        return bool(np.all(self.excess(occupation) <= SLACK))

    def excess(self, occupation: Occupation) -> Floats:
        """Return by how much each bound is exceeded, as a share of its scale."""
        rates = [
            b.sign * occupation.rate(layout_of(self.mdp).metrics[b.metric]) for b in self.bounds
        ]
        return (np.array(rates) - self.limits) / self.scales

    def priced(self, multipliers: Floats, with_cost: bool = True, ratio: float = 0.0) -> Floats:
        """Return each pair's cost plus its use of the bounded metrics at these prices."""
        total = self.cost if with_cost else np.zeros(self.mdp.n_pairs)
        for bound, multiplier in zip(self.bounds, multipliers, strict=True):
            if multiplier:
                charge = layout_of(self.mdp).metrics[bound.metric] * (bound.sign * multiplier)
                total = np.add(charge, total, out=charge)
        return total


def pose(
    mdp: MDP,
    discount: float | None = None,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    per: str | None = None,
) -> Problem:
    """Check the arguments that all of aoilp's optimising functions share."""
    if not isinstance(mdp, MDP):
        hint = "; call its build() first" if hasattr(mdp, "build") else ""
        raise InvalidInput(f"mdp must be an MDP, not a {type(mdp).__name__}{hint}")
    factor = checks.criterion(discount, average)
    if minimize is not None and maximize is not None:
        raise InvalidInput("give either minimize or maximize, not both")
    if minimize is None and maximize is None:
        if "cost" not in mdp.metrics:
            raise InvalidInput(
                "there is no metric 'cost'; set minimize or maximize to one of "
                + ", ".join(mdp.metrics)
            )
        minimize = "cost"
    metric = checks.one_of("metric", maximize if minimize is None else minimize, mdp.metrics)
    bounds = []
    for kind, sign, limits in (("budget", 1, budgets), ("floor", -1, floors)):
        if not isinstance(limits, Mapping | None):
            raise InvalidInput(f"{kind}s must map metrics to rates, as in {{'expensive': 0.004}}")
        for name, limit in (limits or {}).items():
            checks.one_of("metric", name, mdp.metrics)
            bounds.append(Bound(name, sign, checks.finite(f"the {kind} on {name}", limit)))
    return Problem(mdp, factor, metric, -1 if minimize is None else 1, tuple(bounds), per)
