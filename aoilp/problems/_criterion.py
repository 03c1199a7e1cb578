"""What a criterion must say about itself, and the two criteria that the solvers take.

Every other criterion is a subclass in `aoilp.reductions`. The rest of aoilp calls these methods,
and so need not know which criterion it has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.text import criterion_text
from aoilp.chains import Occupation, Values, effective_horizon, occupation_of, values_of
from aoilp.errors import AoilpError, SolverFailed
from aoilp.mdp import MDP, Policy


class Ending(NamedTuple):
    """The ``pairs`` that a policy may use, and the states in which it may end the process."""

    pairs: Ints
    stops: Ints


class Episode(NamedTuple):
    """One pass of a policy through a process that ends.

    Attributes:
        weights: For each of the ending's pairs, the weight of its amounts in a rate.
        afterwards: The rates that accrue after the end. Each is 0, infinite or NaN.
    """

    ending: Ending
    weights: Floats
    afterwards: Mapping[str, float]


@dataclass(frozen=True)
class Criterion:
    """How the slots are weighted.

    Attributes:
        name: The argument of `solve` that selects this criterion.
        phrase: What a message calls it.
        is_switch: Whether that argument is True or False.
        also_takes: The other arguments that may be given with it.
        discount: 1 if there is none.
        per: The metric that measures the length of a step, or None if all are equally long.
    """

    name: ClassVar[str]
    phrase: ClassVar[str]
    also_takes: ClassVar[tuple[str, ...]] = ()
    is_switch: ClassVar[bool] = False
    is_average: ClassVar[bool] = False

    discount: float = 1.0
    per: str | None = None

    @classmethod
    def is_given(cls, value: object) -> bool:
        """Say whether this value of its argument selects the criterion."""
        return value is not None and (not cls.is_switch or checks.switch(cls.name, value))

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        """Make the criterion from the arguments of `solve`."""
        return cls()

    @property
    def options(self) -> dict[str, Any]:
        """The criterion as arguments of `solve`."""
        return {self.name: True}

    @property
    def span(self) -> float:
        """The factor from a rate to an objective: the sum of the slots' weights."""
        return 1.0

    @property
    def long_run(self) -> "Criterion | None":
        """The criterion of the steady state, or None if the process ends."""
        return None

    # The states on which a policy acts

    @property
    def depth(self) -> int | None:
        """The number of slots for which the rules must be explored, or None for all."""
        return None

    def prepared(self, mdp: MDP) -> MDP:
        """Return the MDP whose stationary policies are the policies under this criterion."""
        return mdp

    def state_in_slot(self, slot: int, state: Any) -> Any:
        """Return a model's state as a state of the `prepared` MDP."""
        return state

    # What a policy of the prepared MDP achieves

    def occupation(self, mdp: MDP, policy: Policy | Ints) -> Occupation:
        return occupation_of(mdp, policy, self.discount)

    def values(self, mdp: MDP, policy: Policy | Ints, cost: Floats) -> Values:
        """Solve the policy's evaluation equations for any cost."""
        return values_of(mdp, policy, cost, self.discount)

    def objective_values(self, mdp: MDP, policy: Policy, metric: str) -> Values:
        """Return the values that a result gives for its objective."""
        return self.values(mdp, policy, mdp.metrics[metric])

    def objectives(self, values: Values) -> Floats:
        """Return the objective from each state."""
        return values.totals(self.discount)

    def greatest_rate(self, amount: float) -> float:
        """Return a bound on a metric's rate, if no step has more than this amount."""
        return amount

    def why_not_finite(self, mdp: MDP, occupation: Occupation, metric: str) -> AoilpError:
        return too_large(metric)

    # How the process ends, if it does

    def ending(self, mdp: MDP, metrics: Sequence[str]) -> Ending:
        """Return how it can end if these metrics count."""
        pairs = mdp.pair_state  # an MDP that is unrolled on demand now checks that it fits
        return Ending(np.arange(len(pairs)), np.arange(0))

    def last_pairs(self, mdp: MDP) -> Flags:
        """Mark the pairs after which nothing counts."""
        return np.zeros(mdp.n_pairs, dtype=bool)

    def final_states(self, mdp: MDP, amounts: Floats) -> Flags:
        """Mark the states in which it has ended, under every policy, if these amounts count."""
        return np.zeros(mdp.n_states, dtype=bool)

    def episode(self, policy: Policy) -> Episode | None:
        return None

    # Words for reports. ``str`` gives those before the metric, such as "long-run average".

    rate_word: ClassVar[str] = "rate"
    unconstrained_method: ClassVar[str] = "compiled policy iteration"

    @property
    def rate_title(self) -> str:
        raise NotImplementedError

    @property
    def column_title(self) -> str:
        if self.is_average:
            return "Long run"
        return "Discounted" if self.discount < 1 else self.rate_title

    @property
    def unit_title(self) -> str:
        return f"Per {self.per or 'slot'}"

    @property
    def conversion_note(self) -> str | None:
        """How to get the rate from the objective, if they differ."""
        return None

    def objective_name(self, metric: str) -> str:
        raise NotImplementedError

    def objective_text(self, metric: str) -> str:
        """Return the objective's name, with how long the process lasts."""
        return self.objective_name(metric)

    def with_unit(self, metric: str) -> str:
        return f"{metric} per {self.per}" if self.per else metric


class Average(Criterion):
    name, phrase = "average", "the average criterion"
    is_switch = is_average = True
    rate_title = "Long-run rate"

    @property
    def long_run(self) -> Criterion:
        return self

    def objective_name(self, metric: str) -> str:
        return f"long-run mean of {metric}"

    def __str__(self) -> str:
        return criterion_text(None)


class Discounted(Criterion):
    name, phrase = "discount", "a discount"
    rate_title = "Discounted rate"

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        return cls(checks.criterion(options.get("discount"), average=False))

    @property
    def options(self) -> dict[str, Any]:
        return {"discount": self.discount}

    @property
    def span(self) -> float:
        return effective_horizon(self.discount)

    @property
    def long_run(self) -> Criterion:
        return Average()

    @property
    def conversion_note(self) -> str:
        return (
            f"The objective is a discounted sum. Multiply it by {1 - self.discount:.6g} "
            "(1 minus the discount) to get the rate per slot."
        )

    def objective_name(self, metric: str) -> str:
        return f"discounted sum of {metric}"

    def __str__(self) -> str:
        return criterion_text(self.discount)


def never_ending(discount: float) -> Criterion:
    """Return the discounted criterion, or at a discount of 1 the average."""
    return Discounted(discount) if discount < 1 else Average()


def too_large(metric: str) -> SolverFailed:
    return SolverFailed(
        f"the total of {metric} is beyond the range of double precision; use larger units for it"
    )
