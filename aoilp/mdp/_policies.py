"""Making policies, and converting whatever a user passes as a policy, for the other packages."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp.errors import InvalidInput
from aoilp.mdp._labels import label
from aoilp.mdp._layout import origin_of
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


def randomized_states(policy: Policy) -> list[int]:
    return policy._randomized_states()


def policy_for(mdp: MDP, policy: Any) -> Policy:
    """Return a policy of ``mdp``, from a `Policy`, a result that has one, or a rule.

    The policy of another MDP must have the same states and actions, or differ only in how far the
    rules were explored.
    """
    policy = unwrapped(policy)
    if not isinstance(policy, Policy):
        return Policy.from_rule(mdp, policy)
    if same := on_same_pairs(mdp, policy):
        return same
    if origin_of(policy.mdp).caps or origin_of(mdp).reached_by_slot:
        return Policy.from_rule(mdp, rule_of(policy))
    raise other_states()


def on_same_pairs(mdp: MDP, policy: Policy) -> Policy | None:
    """Return the policy as one of ``mdp``, or None if that has other states or actions."""
    own = policy.mdp
    if own is mdp:
        return policy
    if own.n_pairs != mdp.n_pairs:
        return None
    if own.states is mdp.states or (
        list(map(label, own.actions)) == list(map(label, mdp.actions))
        and np.array_equal(own.pair_state, mdp.pair_state)
        and np.array_equal(own.pair_action, mdp.pair_action)
        and own.states.same_as(mdp.states)
    ):
        return unchecked_policy(mdp, policy.probabilities)
    # Rules that loop over a set number the same states differently in each process.
    by_label = dict(zip(_pair_labels(own), policy.probabilities.tolist(), strict=True))
    found = [by_label.pop(pair, None) for pair in _pair_labels(mdp)]
    return None if None in found else unchecked_policy(mdp, np.array(found))


def other_states() -> InvalidInput:
    return InvalidInput(
        "the policy belongs to an MDP with other states or actions. Pass a function of the state "
        "that says what to do in the new states; for a higher cap, it can look the policy up at "
        "the old cap. If the policy never reaches a new state, policy.extended_to(mdp) also works"
    )


def mdp_in(policy: Any) -> MDP | None:
    """Return a policy's MDP. A `Rule` has one only if it reads the slot or a belief."""
    policy = unwrapped(policy)
    return policy.mdp if isinstance(policy, Policy) else getattr(policy, "_derived_mdp", None)


def rule_of(policy: Any) -> Rule:
    """Convert anything that `policy_for` takes to a function of the state."""
    policy = unwrapped(policy)
    return policy.__getitem__ if isinstance(policy, Policy) else policy


def unwrapped(policy: Any) -> Any:
    """Return a result's `Policy`, or else the given policy or function."""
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
