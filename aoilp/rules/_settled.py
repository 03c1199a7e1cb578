"""How far a solution's thresholds hold beyond its caps: as far as a solve at other caps agrees."""

import numpy as np

from aoilp._runtime.arrays import Flags, Floats
from aoilp.errors import Infeasible, NoStationaryPolicy
from aoilp.problems import Problem
from aoilp.reductions import numbers_in, pairs_at_caps, solve_posed
from aoilp.rules._lines import ThresholdLines
from aoilp.rules._optimum import Optimum
from aoilp.solvers import Solution


def confirmed_states(solution: Solution, other: Problem) -> Flags:
    """Mark the states in which the solution's actions are optimal in ``other`` too."""
    mdp, is_confirmed = solution.mdp, np.zeros(solution.mdp.n_states, dtype=bool)
    try:
        optimal = Optimum(solve_posed(other)).optimal_pairs
    except (Infeasible, NoStationaryPolicy):
        return is_confirmed
    codes = {action: code for code, action in enumerate(other.mdp.actions)}
    width = len(codes) + 1
    own_codes = np.array([codes.get(action, len(codes)) for action in mdp.actions])
    taken = np.flatnonzero(solution.policy.probabilities)
    owners = mdp.pair_state[taken]
    wanted = numbers_in(other.mdp, mdp)[owners] * width + own_codes[mdp.pair_action[taken]]
    found = other.mdp.pair_state[optimal].astype(np.int64) * width + other.mdp.pair_action[optimal]
    is_confirmed[:] = True
    is_confirmed[owners[~np.isin(wanted, found)]] = False
    return is_confirmed


def reach_of_lines(lines: ThresholdLines, is_confirmed: Flags) -> Floats:
    """Return for each line the size of the feature up to which it is known, or inf for all.

    A line is known up to its first state that is not confirmed, or else up to a cap that ends it.
    """
    mdp, count = lines.policy.mdp, len(lines.examples)
    sizes = np.abs(lines.values[lines.place]).astype(np.float64)
    first_doubt, reach = np.full(count, np.inf), np.full(count, -np.inf)
    doubted = ~is_confirmed[lines.states]
    np.minimum.at(first_doubt, lines.line[doubted], sizes[doubted])
    known = sizes < first_doubt[lines.line]
    np.maximum.at(reach, lines.line[known], sizes[known])
    is_cut = np.isfinite(first_doubt)
    for at_cap in pairs_at_caps(mdp, lines.pairs):
        shares = np.bincount(lines.line, at_cap) / np.bincount(lines.line)
        is_cut |= (shares > 0) & (shares < 1)
    return np.where(is_cut, reach, np.inf)
