"""The finite-horizon criterion, and its link in the chain.

A policy's visits and values solve the equations of a transient chain, (I - Q) x = b, in which the
last slot has no successors.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Ints, Sparse
from aoilp._runtime.text import criterion_text
from aoilp.chains import Chain, Occupation, Values, chain_of, solve_leaky
from aoilp.errors import InvalidInput
from aoilp.mdp import (
    MDP,
    Policy,
    extension,
    mdp_in,
    on_same_pairs,
    other_states,
    policy_for,
    unchecked_policy,
    unwrapped,
)
from aoilp.problems import Criterion, Ending, Episode, Problem, Score, never_ending
from aoilp.reductions._restarts import Restarts
from aoilp.reductions.horizon._backward_induction import by_backward_induction
from aoilp.reductions.horizon._timed_mdp import TimedMDP, timed
from aoilp.solvers import Solution


@dataclass(frozen=True)
class Horizon(Criterion):
    """The expected sum over some slots, with or without a discount. Rates are means over them."""

    name, phrase, also_takes = "horizon", "a horizon", ("discount",)
    unconstrained_method = "backward induction"

    slots: int = 1

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        given = options.get("discount")
        discount = 1.0 if given is None or given == 1 else checks.criterion(given, average=False)
        return cls(discount, slots=checks.integer("horizon", options["horizon"]))

    @property
    def options(self) -> dict[str, Any]:
        discount = {"discount": self.discount} if self.discount < 1 else {}
        return {**discount, "horizon": self.slots}

    @property
    def span(self) -> float:
        if self.discount in (0, 1):
            return float(self.slots) if self.discount else 1.0
        return -math.expm1(self.slots * math.log(self.discount)) / (1 - self.discount)

    @property
    def depth(self) -> int:
        return self.slots

    def prepared(self, mdp: MDP) -> MDP:
        return mdp if isinstance(mdp, TimedMDP) else TimedMDP(mdp, self.slots)

    def state_in_slot(self, slot: int, state: Any) -> Any:
        if slot == self.slots:
            raise InvalidInput(f"the horizon of {self.slots} slots is over; make a new controller")
        return slot, state

    def occupation(self, mdp: MDP, policy: Policy | Ints) -> Occupation:
        chain = chain_of(mdp, policy)
        visits = solve_leaky(*self._before_the_end(mdp, chain), chain.start, True)
        return Occupation.on(chain, visits / self.span)

    def values(self, mdp: MDP, policy: Policy | Ints, cost: Floats) -> Values:
        chain = chain_of(mdp, policy, everywhere=True)
        values = solve_leaky(*self._before_the_end(mdp, chain), chain.expected(cost))
        return Values(0.0, chain.spread(values, mdp.n_states))

    def objectives(self, values: Values) -> Floats:
        return values.relative

    def last_pairs(self, mdp: MDP) -> Flags:
        return np.arange(mdp.n_pairs) >= timed(mdp).states.last_pairs.start

    def episode(self, policy: Policy) -> Episode:
        mdp, pairs = policy.mdp, chain_of(policy.mdp, policy).pairs
        weights = self.discount ** timed(mdp).states.split_pairs(pairs)[0] / self.span
        return Episode(Ending(pairs, pairs[:0]), weights, dict.fromkeys(mdp.metrics, 0.0))

    def _before_the_end(self, mdp: MDP, chain: Chain) -> tuple[Sparse, Floats]:
        """Return Q, and the probability that each of its rows lacks."""
        kept = self.discount * (chain.states < timed(mdp).states.first_states[-2])
        matrix = chain.matrix.copy()
        matrix.data *= np.repeat(kept, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return matrix, 1 - kept

    @property
    def rate_title(self) -> str:
        return "Discounted rate" if self.discount < 1 else "Mean"

    @property
    def conversion_note(self) -> str:
        return f"The objective is a sum. Divide it by {self.span:.6g} to get the rate per slot."

    def objective_name(self, metric: str) -> str:
        return f"{'discounted sum' if self.discount < 1 else 'expected total'} of {metric}"

    def objective_text(self, metric: str) -> str:
        return f"{self.objective_name(metric)} over {self.slots:,} slots"

    def __str__(self) -> str:
        text = f"{self.slots:,}-slot total"
        return f"{criterion_text(self.discount)} {text}" if self.discount < 1 else text


class HorizonReduction(Restarts):
    """Backward induction, or else a restart after the last slot."""

    @staticmethod
    def accepts(problem: Problem) -> bool:
        return isinstance(problem.criterion, Horizon)

    def solve_directly(self, tolerance: float) -> Solution | None:
        is_same_in_every_slot = self.problem.metric in timed(self.problem.mdp).base.metrics
        return by_backward_induction(self.problem, tolerance) if is_same_in_every_slot else None

    @cached_property
    def stretch(self) -> float:  # type: ignore[override]
        """The restart takes a slot of its own."""
        longer = Horizon(self.problem.discount, slots=timed(self.problem.mdp).horizon + 1)
        return longer.span / self.problem.criterion.span

    @cached_property
    def reduced(self) -> Problem:
        return self.repeated(never_ending(self.problem.discount))

    def inverted_policy(self, policy: Policy) -> Policy:
        return unchecked_policy(self.problem.mdp, policy.probabilities[:-1])

    def score(self, policy: Any) -> Score:
        """A stationary policy acts alike in every slot. One for a longer horizon is cut short."""
        mdp, own = timed(self.problem.mdp), mdp_in(policy)
        if not isinstance(own, TimedMDP):
            return super().score(mdp.in_every_slot(policy_for(mdp.base, policy)))
        if isinstance(policy := unwrapped(policy), Policy) and not on_same_pairs(mdp, policy):
            policy, lacking = extension(policy, mdp)
            if len(lacking):
                raise other_states()
        return super().score(policy)
