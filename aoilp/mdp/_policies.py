"""What the other packages do with policies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp.errors import InvalidInput
from aoilp.mdp._labels import label
from aoilp.mdp._layout import layout_of, origin_of
from aoilp.mdp._mdp import MDP, Policy
from aoilp.mdp._tabulate import Rule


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
    return layout_of(policy.mdp).actions_at(policy.probabilities, number)


def randomized_states(policy: Policy) -> list[int]:
    return layout_of(policy.mdp).randomized_states(policy.probabilities)


def policy_for(mdp: MDP, policy: Any) -> Policy:
    """Return a policy of ``mdp``, from a `Policy`, a result that has one, or a rule.

    The policy of another MDP must have the same states and actions, or differ only in the caps
    that aoilp chose.
    """
    policy = _unwrapped(policy)
    if not isinstance(policy, Policy):
        return Policy.from_rule(mdp, policy)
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
    if origin_of(own).caps:
        return Policy.from_rule(mdp, rule_of(policy))
    raise InvalidInput(
        "the policy belongs to an MDP with other states or actions; "
        "use policy.extended_to(mdp) to carry it over"
    )


def rule_of(policy: Any) -> Rule:
    """Return whatever `policy_for` takes as a function of the state."""
    policy = _unwrapped(policy)
    return policy.__getitem__ if isinstance(policy, Policy) else policy


def _unwrapped(policy: Any) -> Any:
    policy = policy if callable(policy) else getattr(policy, "policy", policy)
    if not (isinstance(policy, Policy) or callable(policy)):
        raise InvalidInput(
            "policy must be a Solution, a Policy such as mdp.baselines[name], a Rule or a function "
            f"of the state, not a {type(policy).__name__}"
        )
    return policy


def _pair_labels(mdp: MDP) -> Iterator[tuple[str, str]]:
    states, actions = list(mdp.states.all_labels()), list(map(label, mdp.actions))
    for state, action in zip(mdp.pair_state.tolist(), mdp.pair_action.tolist(), strict=True):
        yield states[state], actions[action]
