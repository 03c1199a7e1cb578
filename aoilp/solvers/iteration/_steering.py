"""Stochastic shortest paths to given states, for joining a policy's recurrent classes.

Each path is found by policy iteration on an MDP in which the targets are merged into one absorbing
state. A tour joins several such paths into a cycle, which visits each of the given states in turn.
"""

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.tolerances import STEERING_ACCURACY
from aoilp.chains import LongRun, Occupation, chain_of, quotient_mdp
from aoilp.mdp import MDP, Policy, unchecked_policy, with_parts
from aoilp.solvers.iteration._bellman import Accuracy
from aoilp.solvers.iteration._policy_iteration_loop import PolicyIterationLoop


def steer(mdp: MDP, is_steered: Flags, pairs: Ints, step_costs: Floats) -> Ints:
    """Return which of ``pairs`` leads each marked state most cheaply to an unmarked one."""
    places = np.where(is_steered, is_steered.cumsum(), 0)
    solver = PolicyIterationLoop(quotient_mdp(mdp, places, pairs, np.zeros(1, dtype=int)), 1.0)
    solver.solve(np.pad(step_costs, (0, 2)), Accuracy(STEERING_ACCURACY, 1.0))
    return pairs[solver.at.choice[1:-1]]


def with_one_class(policy: Policy, time: Floats) -> Policy:
    """Keep the recurrent class that takes the most ``time``, and lead all other states there.

    The MDP has one end component, so every state can get there.
    """
    mdp, chain = policy.mdp, chain_of(policy.mdp, policy)
    long_run = LongRun(chain.matrix, absolute_amounts=chain.absolute_amounts)
    if len(long_run.sizes) == 1:
        return policy
    kept = (long_run.endings(chain.start) * long_run.class_means(chain.expected(time))).argmax()
    is_steered = np.ones(mdp.n_states, dtype=bool)
    is_steered[chain.states[long_run.classes == kept]] = False
    pairs = np.flatnonzero(is_steered[mdp.pair_state])
    probabilities = policy.probabilities * ~is_steered[mdp.pair_state]
    probabilities[steer(mdp, is_steered, pairs, np.ones(len(pairs)))] = 1.0
    return unchecked_policy(mdp, probabilities)


def tour(mdp: MDP, stops: Ints, step_costs: Floats) -> Occupation | None:
    """Return the occupation of visiting ``stops`` in turn for ever, or None if impossible."""
    legs = []
    for source, target in zip(stops, np.roll(stops, -1), strict=True):
        numbers = np.arange(mdp.n_states)
        pairs = np.flatnonzero(mdp.pair_state != target)
        way = steer(mdp, numbers != target, pairs, step_costs[pairs])
        leg = quotient_mdp(mdp, numbers, way, np.array([target]))
        start = (np.arange(leg.n_states) == source).astype(float)
        chain = chain_of(with_parts(leg, start=start), np.argsort(leg.pair_state).astype(np.int32))
        long_run = LongRun(chain.matrix)
        if chain.states[long_run.recurrent].tolist() != [mdp.n_states]:
            return None
        visits = Occupation.on(chain, long_run.transient_visits(chain.start))
        visits = visits.only(visits.pairs < len(way))
        legs.append(Occupation(way[visits.pairs], visits.weights))
    steps = sum(leg.weights.sum() for leg in legs)
    return Occupation.mixed([(1 / steps, leg) for leg in legs])
