"""Where to end up: the least expected payment, if each end component may stop and pay its gain."""

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.tolerances import (
    LEAST_LEEWAY,
    PAYMENT_ACCURACY,
    PAYMENT_LEEWAY,
    PLATEAU,
    PLATEAU_LOSS,
    STEERING_ACCURACY,
)
from aoilp.chains import collapsed, leaving
from aoilp.mdp import MDP, layout_of
from aoilp.solvers._bellman import Accuracy
from aoilp.solvers._bounds import least_total
from aoilp.solvers._search import Search

_TO_ROUNDING = Accuracy(0.0, 0.0)


def payments_of(mdp: MDP, paid: Floats) -> Floats:
    return np.concatenate([np.zeros(mdp.n_pairs - len(paid) - 1), paid, [0.0]])


def stopping(mdp: MDP, groups: Ints, exits: Ints, stops: Ints, paid: Floats) -> Search:
    """Solve for the least expected payment, where each group in ``stops`` may stop and pay."""
    quotient = collapsed(mdp, groups, exits, stops)
    # Time does not count, and a rare exit would hide behind the chance of staying.
    matrix = quotient.transitions
    lengths = np.diff(matrix.indptr)
    matrix.data[:-1][(matrix.indices == np.repeat(quotient.pair_state, lengths))[:-1]] = 0.0
    matrix.data /= np.repeat(np.add.reduceat(matrix.data, matrix.indptr[:-1]), lengths)
    solver = Search(quotient, 1.0)
    # Ties go to the policy that one starts from, and a slow one is hard to evaluate.
    solver.solve(np.append(np.ones(quotient.n_pairs - 1), 0.0), Accuracy(STEERING_ACCURACY, 1.0))
    solver.solve(payments_of(quotient, paid), Accuracy(PAYMENT_ACCURACY, largest(paid)))
    return solver


def least_payment(solver: Search, payments: Floats, accuracy: Accuracy) -> float:
    """Prove a bound on the payment, with some leeway in each step unless that loses too much."""
    end, from_start = solver.at.mdp.n_states - 1, layout_of(solver.at.mdp).from_start
    if not solver.evaluator.is_exact:
        estimate = from_start(solver.at.relative) - solver.at.relative[end]
        goal = accuracy.goal(estimate)
        if goal > PAYMENT_ACCURACY * largest(payments):
            proven = least_total(solver, payments, end, PAYMENT_LEEWAY * goal)
            if abs(proven - estimate) <= goal:
                return proven
    solver.solve(payments, _TO_ROUNDING)
    return _least_to_rounding(solver, payments)


def _least_to_rounding(solver: Search, payments: Floats) -> float:
    """Prove a bound on the payment with no more room in each step than rounding needs.

    Where values are level, a policy may linger for ever so long and collect even that room. So such
    plateaus are collapsed too, which can only lower the optimum.
    """
    mdp, end = solver.at.mdp, solver.at.mdp.n_states - 1
    values = solver.at.relative[:end] - solver.at.relative[end]
    estimate = float((mdp.start[:end] * values).sum())
    paid = float((mdp.start[:end] * np.abs(values)).sum())
    ranks = np.argsort(values, kind="stable")
    ranked = values[ranks]
    levels = np.full(end + 1, -1)
    levels[ranks] = np.append(0, np.diff(ranked) > PLATEAU * np.abs(ranked[1:])).cumsum()
    proven = -np.inf
    if levels.max() + 1 < end:
        is_stop = mdp.transitions.indices[mdp.transitions.indptr[:-1]] == end
        stops = np.flatnonzero(is_stop)[:-1]
        exits = np.flatnonzero(leaving(mdp, levels) & ~is_stop)
        groups = levels[mdp.pair_state[stops]]
        coarse = stopping(mdp, np.maximum(levels, 0), exits, groups, payments[stops])
        proven = _to_rounding(coarse, payments_of(coarse.at.mdp, payments[stops]))
    if not proven >= estimate - PLATEAU_LOSS * paid:
        proven = max(proven, _to_rounding(solver, payments))
    return proven


def _to_rounding(solver: Search, payments: Floats) -> float:
    solver.solve(payments, _TO_ROUNDING)
    end = solver.at.mdp.n_states - 1
    if (proven := least_total(solver, payments, end)) > -np.inf:
        return proven
    # Among equal values a step has no rounding, and so gets no room for that of the correction.
    return least_total(solver, payments, end, LEAST_LEEWAY * largest(payments))
