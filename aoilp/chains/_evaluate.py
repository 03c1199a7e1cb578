"""Evaluating a given policy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.display import html_table
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import criterion_text, rates_text
from aoilp.chains._occupation import occupation_of
from aoilp.chains._values import Values, checked_per, horizon, ratio_values, values_of
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.mdp import MDP, Policy, layout_of, policy_for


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
        return f"Evaluation: {self._headline()}\n  rates: {rates_text(self.rates)}"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), self.rates.items(), ("Metric", self._rate_title()))

    def _headline(self) -> str:
        per = f" per {self.per}" if self.per else ""
        return f"{criterion_text(self.discount)} {self.metric}{per} {self.objective:.9g}"

    def _rate_title(self) -> str:
        return f"{'Rate' if self.discount is None else 'Discounted rate'} per {self.per or 'slot'}"


def evaluate(
    mdp: MDP,
    policy: Policy,
    discount: float | None = None,
    *,
    average: bool = False,
    metric: str | None = None,
    per: str | None = None,
    time_limit: float | None = None,
) -> Evaluation:
    """Return the exact objective and rates of ``policy``.

    The discount defaults to 0.99, and ``metric`` to ``cost`` or else the MDP's first metric.
    With ``per`` and ``average``, the objective and the rates are ratios to that metric.
    """
    factor = checks.criterion(discount, average)
    policy = policy_for(mdp, policy)
    if metric is None:
        metric = "cost" if "cost" in mdp.metrics else next(iter(mdp.metrics))
    checks.one_of("metric", metric, mdp.metrics)
    per = checked_per(mdp, per, factor)
    with watch.limited(time_limit):
        watch.checkpoint("Evaluating a policy")
        rates = occupation_of(mdp, policy, factor).rates(mdp, per)
    if per and rates[per] != 1:
        raise InvalidInput(
            f"the policy's long-run rate of {per} is 0, so there is no ratio to it; leave out per"
        )
    if not math.isfinite(objective := rates[metric] * horizon(factor)):
        raise too_large(metric)
    return Evaluation(
        policy=policy,
        metric=metric,
        discount=None if average else factor,
        objective=objective,
        per=per,
        _rates=Lazy.of(rates),
        _values=lazy_values(policy, metric, factor, per),
    )


def lazy_values(policy: Policy, metric: str, discount: float, per: str | None) -> Lazy[Values]:
    mdp = policy.mdp
    if per:
        return Lazy(ratio_values, mdp, policy, mdp.metrics[metric], mdp.metrics[per])
    return Lazy(values_of, mdp, policy, mdp.metrics[metric], discount)


def too_large(metric: str) -> SolverFailed:
    return SolverFailed(
        f"the total of {metric} is beyond the range of double precision; use larger units for it"
    )
