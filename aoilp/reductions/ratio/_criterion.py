"""The long-run ratio of each metric to the metric ``per``, which is called time."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp.chains import LongRun, Occupation, Values, chain_of, occupation_on
from aoilp.errors import AoilpError, InvalidInput
from aoilp.mdp import MDP, Policy, layout_of, metric_of
from aoilp.problems import Average, too_large


class Ratio(Average):
    name, phrase = "per", "per"
    also_takes, is_switch = ("average",), False

    per: str

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        if "average" not in options:
            raise InvalidInput(
                f"per={options['per']!r} makes long-run ratios, which have no end and no discount; "
                "set average instead, or leave out per"
            )
        return cls(per=options["per"])

    @property
    def options(self) -> dict[str, Any]:
        return {"average": True, "per": self.per}

    def prepared(self, mdp: MDP) -> MDP:
        amounts = metric_of(mdp, self.per)
        if amounts[pair := int(amounts.argmin())] < 0:
            raise InvalidInput(
                f"{layout_of(mdp).describe(pair)}: {self.per} is {amounts[pair]:g}, but per needs "
                "a metric that is never negative, such as the length of a step"
            )
        return mdp

    def occupation(self, mdp: MDP, policy: Policy | Ints) -> Occupation:
        return occupation_on(chain_of(mdp, policy), 1.0, self.per)

    def objective_values(self, mdp: MDP, policy: Policy, metric: str) -> Values:
        """Return each state's expected long-run ratio, and its bias.

        The ratio is infinite where the chain may end in a class in which no time passes.
        """
        chain = chain_of(mdp, policy, everywhere=True)
        costs, times = chain.expected(mdp.metrics[metric]), chain.expected(mdp.metrics[self.per])
        long_run = LongRun(chain.matrix, absolute_amounts=lambda: [np.abs(costs), times])
        paid, spent = long_run.class_means(costs), long_run.class_means(times)
        ratios = long_run.expected_ending(paid / np.where(spent > 0, spent, np.inf))
        bias = long_run.values(costs - ratios * times, np.zeros(mdp.n_states))[1]
        ratios[long_run.expected_ending((spent == 0).astype(np.float64)) > 0] = np.inf
        return Values(chain.spread(ratios, mdp.n_states), chain.spread(bias, mdp.n_states))

    def why_not_finite(self, mdp: MDP, occupation: Occupation, metric: str) -> AoilpError:
        if occupation.rate(mdp.metrics[self.per]):
            return too_large(metric)
        return InvalidInput(
            f"the policy's long-run rate of {self.per} is 0, in some runs or in all, so there is "
            "no ratio to it; leave out per"
        )

    def objective_name(self, metric: str) -> str:
        return f"long-run {self.with_unit(metric)}"
