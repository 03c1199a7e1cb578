"""The backward pass against rational arithmetic, and the stopping rules of policy iteration."""

from fractions import Fraction

import numpy as np
import pytest

import aoilp
from aoilp._runtime.tolerances import EPSILON
from aoilp.chains import EvaluatorStatus
from aoilp.solvers.iteration._bellman import Accuracy, Improvement, Iterate, backward_pass
from aoilp.solvers.iteration._policy_evaluation import EvaluationResult
from aoilp.solvers.iteration._progress import Progress

STATES = 40
EXACT = EvaluationResult(EvaluatorStatus.EXACT, 0.0)
ROUGH = EvaluationResult(EvaluatorStatus.IMPROVED, 0.0)


def with_two_actions(rows, cost):
    return aoilp.MDP.from_pairs(np.arange(len(cost)) // 2, rows, {"cost": cost})


def two_slots(mdp, discount):
    """Return the values of the last slot, those of the first, and the first one's choice."""
    choices, sizes = np.zeros((2, mdp.n_states), np.int32), np.full(2, mdp.n_states)
    slots = backward_pass(mdp, sizes, mdp.metrics["cost"], discount, choices)
    return *(values.copy() for values in slots), choices[0]


@pytest.mark.parametrize("share", [0.1, 0.7, 1.0], ids=["short", "scattered", "consecutive"])
def test_a_slot_errs_by_no_more_than_its_certificate_assumes(share):
    random = np.random.default_rng(0)
    rows = random.random((2 * STATES, STATES)) * (random.random((2 * STATES, STATES)) < share)
    rows[:, 0] += 0.1
    cost = random.normal(size=2 * STATES)
    mdp = with_two_actions(rows / rows.sum(axis=1, keepdims=True), cost)
    later, values, choice = two_slots(mdp, 0.75)
    for pair, row in enumerate(mdp.transitions.toarray()):
        terms = [Fraction(cost[pair])]
        terms += [Fraction(p) * Fraction(v) * 3 / 4 for p, v in zip(row, later, strict=True) if p]
        excess = sum(terms) - Fraction(values[pair // 2])
        allowed = (np.count_nonzero(row) + 8) * EPSILON * sum(map(abs, terms))
        assert excess >= -allowed
        assert excess <= allowed or pair != choice[pair // 2]


def test_a_slot_has_no_margin_for_ties():
    cost = np.array([1.0, np.nextafter(1.0, 0.0), 1.0, 1.0])
    _, values, choice = two_slots(with_two_actions(np.eye(2)[[1, 1, 1, 1]], cost), 2.0**-60)
    assert choice.tolist() == [1, 2]
    assert values.tolist() == cost[choice].tolist()


@pytest.fixture
def at():
    at = Iterate.blank(with_two_actions(np.eye(2)[[0, 1, 0, 1]], np.ones(4)), 1.0)
    at.gain = 10.0
    return at


def test_only_an_exact_evaluation_of_an_earlier_policy_is_a_cycle(at):
    progress, answers = Progress(at, Accuracy(1e-3)), []
    for first_pair, evaluation in [(0, ROUGH), (0, EXACT), (1, EXACT), (0, ROUGH), (0, EXACT)]:
        at.choice[0] = first_pair
        answers.append(progress.is_cycling(evaluation))
    assert answers == [False, False, False, False, True]


def test_exact_rounds_end_by_the_policy_and_rough_ones_by_the_values(at):
    progress = Progress(at, Accuracy(1e-3))
    same_policy, same_values = Improvement(0.02, 0), Improvement(0.005, 1)
    assert progress.has_converged(EXACT, same_policy)
    assert progress.has_converged(ROUGH, same_values)
    assert not progress.has_converged(EXACT, same_values)
    assert not progress.has_converged(ROUGH, same_policy)


@pytest.mark.parametrize(("factor", "switches", "stalls"), [(0.5, 0, []), (1, 0, [6]), (1, 2, [])])
def test_values_stall_if_they_settle_slowly_under_one_policy(at, factor, switches, stalls):
    progress = Progress(at, Accuracy(1e-9))
    rounds = [progress.has_stalled(ROUGH, Improvement(factor**n, switches)) for n in range(10)]
    assert np.flatnonzero(rounds).tolist() == stalls


def test_values_that_overflow_start_again(at):
    at.relative[:] = np.inf
    assert Progress(at, Accuracy(1e-9)).has_stalled(ROUGH, Improvement(np.inf, 0))
    assert at.gain == 0
    assert not at.relative.any()
