"""Evaluating a given policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import criterion_text, rates_text
from aoilp.chains._occupation import occupation_of
from aoilp.chains._values import Values, horizon, values_of
from aoilp.mdp import MDP, Policy, layout_of, metric_of, policy_for


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """What a policy achieves.

    Attributes:
        metric: The metric that ``objective`` and ``values`` measure.
        discount: The discount, or None under the average criterion.
        objective: From the start: the expected discounted sum, or the long-run mean.
        per: The metric to which the objective and the rates are ratios, or None for a slot.
    """

    policy: Policy
    metric: str
    discount: float | None
    objective: float
    per: str | None = None
    _rates: Lazy[Mapping[str, float]]
    _values: Lazy[Values]

    @property
    def rates(self) -> Mapping[str, float]:
        """The rate of every metric under the same criterion."""
        return self._rates()

    @cached_property
    def values(self) -> Floats:
        """Shape (S,): the objective from each state. Computed when first asked for."""
        return frozen(self._values().totals(1.0 if self.discount is None else self.discount))

    @cached_property
    def relative_values(self) -> Floats:
        """Shape (S,): the values less that of the start; under the average criterion, the bias."""
        relative = self._values().relative
        return frozen(relative - layout_of(self.policy.mdp).from_start(relative))

    def __repr__(self) -> str:
        return (
            f"Evaluation: {criterion_text(self.discount)} {self.metric} {self.objective:.9g}\n"
            f"  rates: {rates_text(self.rates)}"
        )


def evaluate(
    mdp: MDP,
    policy: Policy,
    discount: float | None = None,
    *,
    average: bool = False,
    metric: str | None = None,
    time_limit: float | None = None,
) -> Evaluation:
    """Return the exact objective and rates of ``policy``.

    The discount defaults to 0.99, and ``metric`` to ``cost`` or else the MDP's first metric.
    """
    factor = checks.criterion(discount, average)
    policy = policy_for(mdp, policy)
    if metric is None:
        metric = "cost" if "cost" in mdp.metrics else next(iter(mdp.metrics))
    cost = metric_of(mdp, metric)
    with watch.limited(time_limit):
        watch.checkpoint("Evaluating a policy")
        rates = occupation_of(mdp, policy, factor).rates(mdp)
    return Evaluation(
        policy=policy,
        metric=metric,
        discount=None if average else factor,
        objective=rates[metric] * horizon(factor),
        _rates=Lazy.of(rates),
        _values=Lazy(values_of, mdp, policy, cost, factor),
    )
