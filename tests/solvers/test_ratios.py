"""Long-run ratios, for steps of unequal length."""

import math

import numpy as np
import oracles
import pytest
from scipy.optimize import linprog

import aoilp
from aoilp import MDP

WAYS = [
    {},
    {"method": "dual"},
    {"method": "primal", "warm_start": False},
    {"method": "dual", "backend": "cvxpy"},
]
every_way = pytest.mark.parametrize("way", WAYS, ids=str)
PER = {"average": True, "per": "time"}


@pytest.fixture(scope="module")
def update_or_wait():
    """Sun, Uysal-Biyikoglu, Yates, Koksal and Shroff: an update takes 0 or 2."""

    def transitions(took, wait):
        for takes in (0, 2):
            area = ((took + wait + takes) ** 2 - took**2) / 2
            yield 0.5, takes, {"cost": area, "time": wait + takes, "updates": 1}

    return aoilp.explore(0, lambda took: (0, 0.5, 2 * math.sqrt(2) - 2, 1, 1.5, 2), transitions)


def fading_link(cap):
    """The peak age is paid on delivery, so that idling at the cap takes neither cost nor time."""

    def transitions(state, send):
        age, good = state
        for chance, after in ((0.7, good), (0.3, not good)):
            p = send * (0.9 if good else 0.2)
            yield chance * p, (1, after), {"cost": age, "time": 1, "sent": send}
            yield chance * (1 - p), (min(age + 1, cap), after), {"sent": send}

    return aoilp.explore((1, True), lambda state: (0, 1), transitions)


def best_ratio(mdp, budgets):
    """Charnes and Cooper's LP over all deterministic policies."""
    points = [oracles.rates(mdp, policy, None) for policy in oracles.deterministic_policies(mdp)]
    rows = {name: np.round([point[name] for point in points], 13) for name in mdp.metrics}
    uses = {"A_ub": [rows[k] for k in budgets], "b_ub": list(budgets.values())} if budgets else {}
    return linprog(rows["cost"], A_eq=[rows["time"]], b_eq=[1], **uses)


@every_way
def test_update_or_wait(update_or_wait, way):
    best = aoilp.solve(update_or_wait, **PER, **way)
    assert best.certificate.lower <= 2 * math.sqrt(2) - 1 <= best.certificate.upper
    assert best.certificate.solver_objective == pytest.approx(2 * math.sqrt(2) - 1, rel=1e-6)
    assert best.policy[2] == {0: 1}
    assert (best.per, best.rates["time"], best.rates["cost"]) == ("time", 1, best.objective)
    assert best.values == pytest.approx(best.objective)


@every_way
def test_a_budget_and_its_price(update_or_wait, way):
    def solve(limit):
        return aoilp.solve(update_or_wait, **PER, budgets={"updates": limit}, **way)

    assert solve(1 / 1.75).objective == pytest.approx(53 / 28, rel=1e-9)
    slope = (solve(0.6 - 1e-5).objective - solve(0.6 + 1e-5).objective) / 2e-5
    assert solve(0.6).prices["updates"] == pytest.approx(slope, rel=1e-4)
    assert solve(0.6).rates["updates"] == pytest.approx(0.6)


def test_evaluate_frontier_and_a_live_lp(update_or_wait):
    never = aoilp.Policy.from_rule(update_or_wait, lambda took: 0)
    assert aoilp.evaluate(update_or_wait, never, **PER).objective == pytest.approx(2)
    curve = aoilp.frontier(update_or_wait, "updates", **PER)
    assert np.interp(1 / 1.75, curve.rates, curve.objectives) == pytest.approx(53 / 28)
    assert curve.error < 1e-7
    live = aoilp.formulate(update_or_wait, **PER)
    assert live.problem.solve() == pytest.approx(2 * math.sqrt(2) - 1, rel=1e-6)


@pytest.mark.parametrize("cap", [8, 400])
def test_cycles_that_take_neither_cost_nor_time(cap):
    mdp = fading_link(cap)
    best = aoilp.solve(mdp, **PER)
    always = aoilp.evaluate(mdp, aoilp.Policy.from_rule(mdp, lambda state: 1), **PER)
    assert best.objective <= always.objective * (1 + 1e-12)
    assert best.objective == pytest.approx(aoilp.evaluate(mdp, best.policy, **PER).objective)
    assert np.isfinite(best.values).all()
    thrifty = aoilp.solve(mdp, **PER, budgets={"sent": 1.4})
    lp = aoilp.solve(mdp, **PER, budgets={"sent": 1.4}, method="dual", warm_start=False)
    assert thrifty.objective == pytest.approx(lp.certificate.solver_objective, rel=1e-6)


@pytest.mark.parametrize("way", WAYS[:3], ids=str)
@pytest.mark.parametrize("budgets", [{}, {"fuel": 2.0}], ids=str)
def test_tiny_mdps_against_enumeration(way, budgets):
    seen = set()
    for seed in range(70):
        mdp = oracles.tiny_mdp(seed)
        mdp = mdp.with_metric("time", np.random.default_rng(seed).integers(0, 4, mdp.n_pairs))
        expected = best_ratio(mdp, budgets)
        seen.add(expected.status)
        if expected.status:
            with pytest.raises((aoilp.Infeasible, aoilp.InvalidInput)) as error:
                aoilp.solve(mdp, **PER, budgets=budgets, **way)
            assert ("unbounded" in str(error.value)) == (expected.status == 3), seed
            continue
        try:
            best = aoilp.solve(mdp, **PER, budgets=budgets, **way)
        except aoilp.NoStationaryPolicy as error:
            found = error.objective
        else:
            rates = oracles.rates(mdp, best.policy.probabilities, None)
            found = rates["cost"] / rates["time"]
            assert best.objective == pytest.approx(found), seed
        assert found == pytest.approx(expected.fun, abs=1e-7), seed
    assert seen >= {0, 3}


@pytest.mark.parametrize(
    ("time", "cost", "arguments", "message"),
    [
        ([0, 0], [1, 1], PER, "is 0 under every policy"),
        ([0, 1], [-1, 1], PER, "unbounded"),
        ([-1, 1], [1, 1], PER, "never negative"),
        ([1, 1], [1, 1], {"per": "time"}, "no discount; set average"),
        ([1, 1], [1, 1], {**PER, "per": "tim"}, "did you mean 'time'"),
    ],
)
def test_what_has_no_ratio(time, cost, arguments, message):
    mdp = MDP.from_pairs([0, 0], [[1], [1]], {"cost": cost, "time": time})
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.solve(mdp, **arguments)


def test_an_unattainable_ratio_is_named(update_or_wait):
    with pytest.raises(aoilp.Infeasible, match=r"updates per time is 0\.333334"):
        aoilp.solve(update_or_wait, **PER, budgets={"updates": 0.1})
