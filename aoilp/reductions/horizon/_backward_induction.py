"""Backward induction, for a finite horizon without constraints.

See Puterman, "Markov Decision Processes", section 4.5. The code reads only the base MDP (the one
without the slot in its states), and stores only the actions chosen in each slot.

The certificate comes from a rounding error analysis. In exact arithmetic, the values are feasible
in the primal LP and the policy attains them. A Bellman backup with n transitions has an error below
(n + 8) EPSILON times the sum of its terms' absolute values, even if its row does not sum to exactly
1. If all costs have one sign, so do the terms, and the error is relative to the value itself.
Otherwise it is bounded through the largest absolute value in each slot.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from aoilp._runtime import memory, watch
from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import EPSILON, TINY
from aoilp.chains import Occupation, Values
from aoilp.mdp import layout_of
from aoilp.problems import Problem, Score, too_large
from aoilp.reductions.horizon._timed_mdp import Clock, SlotPolicy, timed
from aoilp.solvers import Proof, Solution, ToleranceShares, backward_pass, solution_of


def by_backward_induction(problem: Problem, tolerance: float) -> Solution:
    """Return a solution whose certificate is valid, though its gap may exceed ``tolerance``."""
    mdp = timed(problem.mdp)
    clock = mdp.states
    base, span = clock.base, problem.criterion.span
    on_base = replace(problem, mdp=base)
    need = 4 * clock.horizon * base.n_states
    memory.require(need, f"a policy for {clock.horizon:,} slots and {base.n_states:,} states")
    choices = np.zeros((clock.horizon, base.n_states), dtype=np.int32)
    cost = problem.sign * base.metrics[problem.metric]
    is_signed, greatest = cost.min() < 0 < cost.max(), largest(cost)
    rounding = (int(np.diff(base.transitions.indptr).max()) + 8) * EPSILON
    error = largest_value = 0.0
    for values in backward_pass(clock.base, clock.sizes, cost, problem.discount, choices):
        if is_signed:
            error = problem.discount * error + rounding * (greatest + largest_value)
            largest_value = largest(values)
    with np.errstate(all="ignore"):
        least = layout_of(base).from_start(values) / span
    if not np.isfinite(least):
        raise too_large(problem.metric)

    occupation = Lazy(_summed_occupation, clock, choices, problem.discount, span)
    abs_cost = occupation().rate(cost, absolute=True) if is_signed else abs(least)
    if is_signed:
        error = (error + len(layout_of(base).start_states) * EPSILON * largest_value) / span
    else:
        relative = np.expm1(clock.horizon * rounding) + np.log2(2 * base.n_states) * EPSILON
        error = relative * abs_cost
    scale = abs_cost if abs_cost > TINY else on_base.least_amount(problem.metric)
    proof = Proof(problem, ToleranceShares(tolerance), least - error, np.zeros(0), least)
    certificate = proof.between(proof.lower, least + error, abs_cost, scale)
    policy = SlotPolicy(mdp, choices)
    known: dict[str, Any] = {"_values": Lazy(_values, clock, cost, problem)}
    if base.metrics.keys() == problem.mdp.metrics.keys():  # then no slot's arrays are needed
        known["_rates"] = occupation.then(on_base.rates)
        known["_score"] = Lazy(Score, on_base, policy, occupation)
    return solution_of(problem, policy, certificate, **known)


def _values(clock: Clock, cost: Floats, problem: Problem) -> Values:
    unused = np.empty((clock.horizon, clock.base.n_states), dtype=np.int32)
    passed = backward_pass(clock.base, clock.sizes, cost, problem.discount, unused)
    slots = [problem.sign * each for each in passed]
    return Values(0.0, np.concatenate(slots[::-1]) + 0.0)


def _summed_occupation(clock: Clock, choices: Ints, discount: float, span: float) -> Occupation:
    """Return the occupation measure on the base MDP's pairs, summed over all slots."""
    base = clock.base
    distribution, weights = base.start / span, np.zeros(base.n_pairs)
    for slot in range(clock.horizon):
        watch.checkpoint()
        states = np.flatnonzero(distribution)
        pairs = choices[slot, states]
        weights[pairs] += distribution[states]
        distribution = discount * (distribution[states] @ base.transitions[pairs])
    return Occupation.of_dense(weights)
