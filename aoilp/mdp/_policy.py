"""A stationary policy: in each state, a probability for each action."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp.errors import InvalidInput
from aoilp.mdp._arrays import SUM_TOLERANCE, numbers
from aoilp.mdp._layout import layout_of
from aoilp.mdp._states import label

if TYPE_CHECKING:
    from aoilp.mdp._mdp import MDP

Rule: TypeAlias = Callable[[Any], Any]


class Policy:
    """A stationary policy of ``mdp``; ``policy[state]`` gives ``{action: probability}``.

    Attributes:
        probabilities: Shape (L,), the chance of each pair's action in its state.
    """

    def __init__(self, mdp: MDP, probabilities: ArrayLike) -> None:
        chances = numbers("probabilities", probabilities)
        if chances.shape != (mdp.n_pairs,):
            raise InvalidInput(
                f"probabilities has shape {chances.shape}, but the MDP has {mdp.n_pairs} "
                "state-action pairs"
            )
        for pair in np.flatnonzero(~(chances >= 0))[:1]:
            raise InvalidInput(
                f"{layout_of(mdp).describe(int(pair))}: the probability is {chances[pair]}; "
                "it must be from 0 to 1"
            )
        sums = layout_of(mdp).per_state(chances)
        for state in np.flatnonzero(abs(sums - 1) > SUM_TOLERANCE)[:1]:
            raise InvalidInput(
                f"state {mdp.states.label_of(int(state))}: the probabilities of the actions sum to "
                f"{sums[state]:.12g}; they must sum to 1"
            )
        self.mdp = mdp
        self.probabilities: Floats = frozen(chances / sums[mdp.pair_state])

    @classmethod
    def from_rule(cls, mdp: MDP, rule: Rule) -> Policy:
        """Make the policy in which ``rule(state)`` is an action or ``{action: probability}``."""
        chances: list[Any] = [0.0] * mdp.n_pairs
        for number, state in enumerate(mdp.states):
            allowed = {
                layout_of(mdp).action_of(pair): pair for pair in layout_of(mdp).pairs_of(number)
            }
            answer = rule(state)
            for action, chance in answer.items() if isinstance(answer, Mapping) else [(answer, 1)]:
                if action in allowed:
                    chances[allowed[action]] = chance
                elif chance != 0:
                    raise InvalidInput(
                        f"state {mdp.states.label_of(number)}: action {label(action)} is not "
                        f"allowed there; choose from {', '.join(map(label, allowed))}"
                    )
        return cls(mdp, chances)

    def __getitem__(self, state: Any) -> dict[Any, float]:
        if state not in self.mdp.states:
            raise InvalidInput(f"{state!r} is not a state; they look like {self.mdp.states[0]!r}")
        return actions_at(self, self.mdp.states.index(state))

    @property
    def randomized(self) -> dict[Any, dict[Any, float]]:
        """The states in which the policy draws lots, each with ``{action: probability}``."""
        return {
            self.mdp.states[number]: actions_at(self, number) for number in randomized_states(self)
        }

    def extended_to(self, mdp: MDP) -> Policy:
        """Return this policy on another MDP; states new to it take their first action."""
        # A file keeps some actions only as their text.
        same = {label(a): a for a in mdp.actions if a not in self.mdp.actions}

        def rule(state: Any) -> Any:
            if state not in self.mdp.states:
                return layout_of(mdp).action_of(layout_of(mdp).pairs_of(mdp.states.index(state))[0])
            return {same.get(action, action): chance for action, chance in self[state].items()}

        return Policy.from_rule(mdp, rule)

    def __repr__(self) -> str:
        count = len(randomized_states(self))
        kind = f"randomized in {count:,}" if count else "deterministic"
        return f"<Policy on {self.mdp.n_states:,} states, {kind}>"


def unchecked_policy(mdp: MDP, probabilities: Floats) -> Policy:
    policy = Policy.__new__(Policy)
    policy.mdp, policy.probabilities = mdp, frozen(probabilities)
    return policy


def deterministic_policy(mdp: MDP, choice: Ints) -> Policy:
    """Make the policy that takes pair ``choice[s]`` in state s."""
    probabilities = np.zeros(mdp.n_pairs)
    probabilities[choice] = 1.0
    return unchecked_policy(mdp, probabilities)


def actions_at(policy: Policy, number: int) -> dict[Any, float]:
    """Return ``{action: probability}`` for the state of this number."""
    layout = layout_of(policy.mdp)
    chances = ((pair, float(policy.probabilities[pair])) for pair in layout.pairs_of(number))
    return {layout.action_of(pair): chance for pair, chance in chances if chance > 0}


def randomized_states(policy: Policy) -> list[int]:
    partial = (policy.probabilities > 0) & (policy.probabilities < 1)
    return np.unique(policy.mdp.pair_state[partial]).tolist()


def policy_for(mdp: MDP, policy: object) -> Policy:
    """Return ``policy`` bound to ``mdp``, if the two have the same states and actions."""
    if not isinstance(policy, Policy):
        raise InvalidInput(
            "policy must be a Policy, such as solution.policy, mdp.baselines[name] or "
            f"Policy.from_rule(mdp, rule), not a {type(policy).__name__}"
        )
    own = policy.mdp
    if own is mdp:
        return policy
    if own.states is mdp.states or (
        list(map(label, own.actions)) == list(map(label, mdp.actions))
        and np.array_equal(own.pair_state, mdp.pair_state)
        and np.array_equal(own.pair_action, mdp.pair_action)
        and own.states.same_as(mdp.states)
    ):
        return unchecked_policy(mdp, policy.probabilities)
    # Rules that loop over a set number the same states differently in each process.
    if own.n_pairs == mdp.n_pairs:
        chances = dict(zip(_pair_labels(own), policy.probabilities.tolist(), strict=True))
        found = [chances.pop(pair, None) for pair in _pair_labels(mdp)]
        if None not in found:
            return unchecked_policy(mdp, np.array(found))
    raise InvalidInput(
        "the policy belongs to an MDP with other states or actions; "
        "use policy.extended_to(mdp) to carry it over"
    )


def _pair_labels(mdp: MDP) -> Iterator[tuple[str, str]]:
    states, actions = list(mdp.states.all_labels()), list(map(label, mdp.actions))
    for state, action in zip(mdp.pair_state.tolist(), mdp.pair_action.tolist(), strict=True):
        yield states[state], actions[action]
