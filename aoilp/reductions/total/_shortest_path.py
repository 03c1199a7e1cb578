"""The expected total cost without constraints, as a stochastic shortest-path problem.

Each end component in which nothing accrues is collapsed into one state that may stop, so that no
cycle of cost 0 can trap the policy (de Alfaro, "Formal verification of probabilistic systems",
1997). Every other cycle must cost more than 0, or the total has no optimum. `_shortest_path` solves
the collapsed problem.
"""

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import TINY
from aoilp.chains import (
    LongRun,
    bare_mdp,
    end_components,
    leaving,
    quotient_mdp,
    reached_from_start,
)
from aoilp.mdp import MDP, deterministic_policy
from aoilp.problems import Problem, too_large
from aoilp.reductions.total._criterion import Endings, endless_total
from aoilp.solvers import (
    Accuracy,
    PolicyIteration,
    Proof,
    ShortestPath,
    Solution,
    ToleranceShares,
    best_pairs,
    solution_of,
)


def as_shortest_path(problem: Problem, endings: Endings, tolerance: float) -> Solution:
    """Return a solution whose certificate is valid, though its gap may exceed ``tolerance``."""
    mdp, cost, idle, shares = problem.mdp, problem.cost, endings.idle, ToleranceShares(tolerance)
    is_usable = endings.is_safe & pairs_with_an_optimum(problem, endings)
    is_kept = np.bincount(mdp.pair_state[is_usable], minlength=mdp.n_states) > 0
    is_kept_group = np.bincount(idle.groups, is_kept) > 0
    groups = np.maximum(is_kept_group.cumsum() - 1, 0)[idle.groups]
    exits = np.flatnonzero(is_usable & leaving(mdp, idle.groups))
    stops = np.unique(groups[endings.is_idle & is_kept])
    nearest = groups[endings.nearest_first[is_kept[endings.nearest_first]]]
    order = nearest[np.sort(np.unique(nearest, return_index=True)[1])]
    path = ShortestPath(mdp, groups, exits, stops, np.pad(cost[exits], (0, len(stops))), order)
    with np.errstate(all="ignore"):
        if not np.isfinite(path.solve().estimate):
            raise too_large(problem.metric)
        watch.checkpoint("Certifying")
        lower = path.lower_bound(Accuracy(shares.unconstrained))
        upper = path.upper_bound(Accuracy(shares.unconstrained))
        choice = best_pairs(mdp, np.where(idle.is_inside, 0.0, 1.0))
        choice = path.expand_policy(choice, idle.is_inside & is_usable)
    policy = deterministic_policy(mdp, choice)
    occupation = Lazy(problem.occupation, policy)
    is_signed = cost.min() < 0 < cost.max()
    abs_cost = occupation().rate(cost, absolute=True) if is_signed else abs(path.estimate)
    scale = abs_cost if abs_cost > TINY else problem.least_amount(problem.metric)
    proof = Proof(problem, shares, lower, np.zeros(0), path.estimate)
    return solution_of(problem, policy, proof.between(lower, upper, abs_cost, scale), occupation)


def pairs_with_an_optimum(problem: Problem, endings: Endings) -> Flags:
    """Mark the pairs on which the total has an optimum.

    These are all pairs, unless a cycle with a negative cost on it has a mean cost of 0 or less. If
    that cycle can be reached, raise `InvalidInput`. Otherwise mark the pairs that can be reached.
    """
    mdp, is_allowed = problem.mdp, np.ones(problem.mdp.n_pairs, dtype=bool)
    if _pair_on_nonpositive_cycle(mdp, problem.cost, endings, is_allowed) is None:
        return is_allowed
    is_allowed = reached_from_start(mdp)[mdp.pair_state]
    if (pair := _pair_on_nonpositive_cycle(mdp, problem.cost, endings, is_allowed)) is None:
        return is_allowed
    raise endless_total(mdp, problem.metric, pair, "the best policy")


def require_no_endless_gain(problem: Problem, endings: Endings, usable: Ints) -> None:
    """Raise `InvalidInput` if a policy that never ends can gain for ever at no cost."""
    mdp = problem.mdp
    is_allowed = reached_from_start(mdp)[mdp.pair_state]
    is_allowed[usable] = False
    aims = [(problem.metric, problem.sign), *((c.metric, c.sign) for c in problem.constraints)]
    costs = [(metric, sign * mdp.metrics[metric]) for metric, sign in aims]
    for _, cost in costs:
        is_allowed &= (cost == 0) | (cost.min() < 0)
    for metric, cost in costs if is_allowed.any() else ():
        if (pair := _pair_on_nonpositive_cycle(mdp, cost, endings, is_allowed)) is not None:
            raise endless_total(mdp, metric, pair, "the best policy")


def _pair_on_nonpositive_cycle(
    mdp: MDP, cost: Floats, endings: Endings, is_allowed: Flags
) -> int | None:
    """Return a pair of negative cost on a cycle whose mean cost is not proven to be above 0."""
    if cost.min() >= 0:
        return None
    components = end_components(mdp, is_allowed)
    owners = components.groups[mdp.pair_state]
    gains = components.is_inside & (cost < 0)
    suspects, entries = np.unique(owners[gains], return_index=True)
    if not len(suspects):
        return None
    is_suspect = components.is_inside & np.isin(owners, suspects)
    pairs, merged = np.flatnonzero(is_suspect & ~endings.idle.is_inside), endings.idle.groups
    is_used = np.bincount(merged[mdp.pair_state[pairs]], minlength=len(merged)) > 0
    groups = np.maximum(is_used.cumsum() - 1, 0)[merged]
    cycles = quotient_mdp(mdp, groups, pairs, pairs[:0])
    # The last state becomes the start, which chooses a component.
    size, entrances = cycles.n_states, groups[mdp.pair_state[np.flatnonzero(gains)[entries]]]
    entering = sparse.eye_array(size, format="csr")[entrances]
    choosing = bare_mdp(
        np.append(cycles.pair_state[:-1], np.full(len(entrances), size - 1)).astype(np.int32),
        sparse.vstack([cycles.transitions[:-1], entering], format="csr"),
        (np.arange(size) == size - 1).astype(np.float64),
    )
    iteration, own = PolicyIteration(choosing, 1.0), np.pad(cost[pairs], (0, len(entrances)))
    iteration.minimize(own, 0.1)
    if iteration.bounds.lower > 0:
        return None
    chain = iteration.reached()
    recurring = chain.pairs[LongRun(chain.matrix).recurrent]
    return int(pairs[recurring[own[recurring].argmin()]])
