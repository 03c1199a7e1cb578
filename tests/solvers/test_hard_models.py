"""Models that are large or badly scaled, against closed forms or another route to the answer."""

import numpy as np
import pytest
from scipy import sparse

import aoilp
from aoilp._runtime import watch
from aoilp.chains.equations import _evaluators

pytestmark = pytest.mark.filterwarnings("error")
BEST = {"average": True, "maximize": "reward"}


def link(penalty, p, cap):
    def transitions(age, send):
        yield p * send, 1, {"cost": penalty(age), "sent": send}
        yield 1 - p * send, min(age + 1, cap), {"cost": penalty(age), "sent": send}

    return aoilp.explore(1, lambda age: (0, 1), transitions)


def two_sources(cap):
    state, served = np.divmod(np.arange(2 * cap * cap), 2)
    ages = np.array(np.divmod(state, cap))
    older = np.minimum(ages + 1, cap - 1)
    fresh, p = older * (np.arange(2)[:, None] != served), np.array([0.65, 0.8])[served]
    places = np.tile(np.arange(len(state)), 2), np.append([cap, 1] @ fresh, [cap, 1] @ older)
    metrics = {"cost": (ages[0] + 1.0) ** 2 + 3.0 ** (ages[1] + 1), "first": served == 0}
    return aoilp.MDP.from_pairs(state, sparse.coo_array((np.append(p, 1 - p), places)), metrics)


def ladders(height):
    def transitions(rung, _):
        paid = {"reward": rung == height}
        if abs(rung) == height:
            return [(1, rung, paid)]
        if rung == 0:
            return [(0.7, 1, paid), (0.3, -1, paid)]
        return [(0.5, rung + np.sign(rung).item(), paid), (0.5, 0, paid)]

    return aoilp.explore(0, lambda rung: [0], transitions)


@pytest.mark.parametrize(
    "problem", [{"average": True}, {"discount": 0.99}, {"average": True, "budgets": {"first": 0.3}}]
)
def test_iteration_and_elimination_agree_on_an_exponential_penalty(problem, monkeypatch):
    mdp = two_sources(50)
    eliminated = aoilp.solve(mdp, **problem).certificate
    monkeypatch.setattr(_evaluators.ChainMatrix, "analyse", lambda *_: None)
    iterated = aoilp.solve(mdp, **problem, method="accelerated").certificate
    assert max(iterated.lower, eliminated.lower) <= min(iterated.upper, eliminated.upper)


def test_a_large_chain_is_evaluated_to_its_least_probability():
    mdp = two_sources(200)
    best = aoilp.solve(mdp, average=True)
    assert best.objective == pytest.approx(23.0557991, rel=1e-8)
    assert aoilp.evaluate(mdp, best.policy, average=True).objective == pytest.approx(23.0557991)


@pytest.mark.parametrize("height", [20, 45, 60])
def test_ladders_that_are_seldom_climbed(height):
    proof = aoilp.solve(ladders(height), **BEST).certificate
    assert proof.lower <= 0.7 <= proof.upper


@pytest.mark.parametrize(("height", "is_right"), [(900, True), (1100, False)])
def test_evaluate_is_right_or_refuses(height, is_right):
    mdp = ladders(height)
    only = aoilp.Policy(mdp, np.ones(mdp.n_pairs))
    if is_right:
        assert aoilp.steady_state(mdp, only).rates["reward"] == pytest.approx(0.7, rel=1e-12)
        return
    with pytest.raises(aoilp.SolverFailed, match="double precision"):
        aoilp.evaluate(mdp, only, average=True, metric="reward")


def test_a_failure_that_takes_for_ever_still_sets_the_long_run():
    def transitions(age, send):
        if age == 2000:
            return [(1, age, {"cost": 50})]
        return [(send / 2, 1, {"cost": age}), (1 - send / 2, age + 1, {"cost": age})]

    best = aoilp.solve(aoilp.explore(1, lambda age: (0, 1), transitions), average=True)
    assert best.objective == pytest.approx(50)


def test_ties_under_a_budget_randomise_in_one_state():
    # Each send buys 5 slots without the penalty, whenever it is made.
    mdp = link(lambda age: age > 10, 0.5, 3000)
    best = aoilp.solve(mdp, average=True, budgets={"sent": 0.023})
    assert best.objective == pytest.approx(1 - 5 * 0.023)
    assert len(best.policy.randomized) == 1


def test_a_budget_at_a_corner_has_the_price_of_relaxing_it():
    mdp = link(lambda age: age, 0.5, 400)
    at_corner, eased = (aoilp.solve(mdp, average=True, budgets={"sent": b}) for b in (0.4, 0.41))
    assert not at_corner.policy.randomized
    assert at_corner.prices["sent"] == pytest.approx((3.2 - eased.objective) / 0.01)
    assert aoilp.solve(mdp, average=True, budgets={"sent": 1}).prices["sent"] == 0


def test_costs_at_the_end_of_the_range():
    mdp = aoilp.SharedQueue(expensive_cost=1e308).build()
    assert aoilp.solve(mdp, average=True).objective == pytest.approx(0.00428990e308, rel=1e-6)
    with pytest.raises(aoilp.SolverFailed, match="larger units"):
        aoilp.solve(mdp, discount=0.9999, method="accelerated")


def test_a_frontier_cut_short_keeps_its_curve_within_its_error():
    mdp, chords = link(lambda age: age, 0.5, 60), []

    def press(message):
        chords.extend([message] * message.startswith("Tracing"))
        if len(chords) > 12:
            raise KeyboardInterrupt

    whole = aoilp.frontier(mdp, "sent", average=True)
    with watch.reporting(press, lambda *_: None):
        coarse = aoilp.frontier(mdp, "sent", average=True)
    distance = np.interp(whole.rates, coarse.rates, coarse.objectives) / whole.objectives - 1
    assert (whole.complete, coarse.complete) == (True, False)
    assert whole.error < 1e-7 < distance.max() <= coarse.error < 1
