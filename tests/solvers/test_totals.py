import math
from fractions import Fraction

import numpy as np
import pytest
from drone import Drone
from oracles import deterministic_policies
from scipy.optimize import linprog

import aoilp

TOTAL = {"total": True}


def small_mdp(seed, least_cost):
    """Many amounts are 0, and the last state ends the process."""
    random = np.random.default_rng(seed)
    size = random.integers(3, 7)
    owners = np.append(np.repeat(np.arange(size - 1), random.integers(1, 4, size - 1)), size - 1)
    rows = np.eye(size)[owners] * (owners == size - 1)[:, None]
    for row in rows[:-1]:
        targets = random.choice(size, random.integers(1, 3))
        np.add.at(row, targets, random.dirichlet(np.ones(len(targets))))

    def amounts(least):
        drawn = random.integers(least, 6, len(owners)) * (random.random(len(owners)) < 0.6)
        return np.append(drawn[:-1], 0)

    return aoilp.MDP.from_pairs(owners, rows, {"cost": amounts(least_cost), "fuel": amounts(1)})


def by_enumeration(mdp):
    """Return the least total of the policies that end, or None if the total has no optimum."""
    totals = []
    for probabilities in deterministic_policies(mdp):
        matrix, cost = (
            mdp.transitions.toarray()[probabilities > 0],
            mdp.metrics["cost"][probabilities > 0],
        )
        reaches = np.linalg.matrix_power(matrix + np.eye(len(cost)) > 0, len(cost))
        recurs, is_reached = (reaches <= reaches.T).all(axis=1), reaches[0]
        for state in np.flatnonzero(recurs & is_reached & (cost != 0)):
            own = reaches[state]
            balance = np.vstack([matrix[own][:, own].T - np.eye(own.sum()), np.ones(own.sum())])
            if np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0] @ cost[own] < 1e-12:
                return None
        if not cost[recurs & is_reached].any():
            passing = np.eye(len(cost)) - matrix * ~recurs[:, None]
            totals.append(np.linalg.solve(passing, cost * ~recurs)[0])
    return min(totals, default=None)


@pytest.mark.parametrize("seed", range(120))
def test_against_every_deterministic_policy(seed):
    mdp, method = small_mdp(seed, -3 * (seed % 2)), ("auto", "auto", "dual")[seed % 3]
    if (right := by_enumeration(mdp)) is None:
        with pytest.raises(aoilp.InvalidInput, match=r"infinite or undefined.* state \d"):
            aoilp.solve(mdp, **TOTAL, method=method)
        return
    best = aoilp.solve(mdp, **TOTAL, method=method)
    found = best.objective, aoilp.evaluate(mdp, best).objective, best.values[0]
    assert found == pytest.approx([right] * 3, abs=1e-7)
    assert best.certificate.gap <= 1e-8


def with_a_way_out(seed):
    """Every state may give up, at a cost, and every other step takes fuel."""
    mdp = small_mdp(seed, -3)
    size = mdp.n_states
    rows = np.vstack([mdp.transitions.toarray(), np.tile(np.eye(size)[-1], (size - 1, 1))])
    metrics = {
        "cost": np.append(mdp.metrics["cost"], np.full(size - 1, 9)),
        "fuel": np.pad(mdp.metrics["fuel"][:-1] + 1, (0, size)),
    }
    return aoilp.MDP.from_pairs(np.append(mdp.pair_state, np.arange(size - 1)), rows, metrics)


@pytest.mark.parametrize("seed", range(40))
def test_a_budget_against_an_lp(seed):
    mdp, budget = with_a_way_out(seed), 1.3 + seed % 7
    rows, owners = mdp.transitions.toarray(), np.eye(mdp.n_states)[mdp.pair_state]
    reached = np.linalg.matrix_power(owners.T @ rows + np.eye(mdp.n_states) > 0, mdp.n_states)[0]
    ranges = [(0, None if reached[state] else 0) for state in mdp.pair_state]
    cost, fuel = mdp.metrics.values()
    right = linprog(cost, [fuel], [budget], (owners - rows).T[:-1], mdp.start[:-1], ranges)
    best = aoilp.solve(mdp, **TOTAL, budgets={"fuel": budget}, method=("auto", "dual")[seed % 2])
    assert best.objective == pytest.approx(right.fun, abs=1e-6)
    assert best.prices["fuel"] == pytest.approx(-right.ineqlin.marginals[0], abs=1e-6)
    again = aoilp.evaluate(mdp, best)
    assert again.objective == pytest.approx(right.fun, abs=1e-6)
    assert again.rates["fuel"] <= budget + 1e-8
    for method in ("dual", "primal"):
        live = aoilp.formulate(mdp, **TOTAL, budgets={"fuel": budget}, method=method)
        assert live.problem.solve(solver="HIGHS") == pytest.approx(right.fun, abs=1e-6)


def corridor(length, forward=0.5):
    """Waiting is free. A step goes either way, and the ends hold; the far one pays once."""

    def moves(place, action):
        if action == "wait" or place in (0, length):
            yield 1, place, {"reward": 0}
            return
        yield forward, place + 1, {"reward": place + 1 == length, "steps": 1}
        yield 1 - forward, place - 1, {"steps": 1}

    return aoilp.explore(1, lambda place: ["wait", "step"], moves)


@pytest.mark.parametrize(
    ("length", "forward"), [(7, 0.5), (5_000, 0.5), (200, 0.25), (4_000, 0.75)]
)
def test_a_free_cycle_does_not_trap_the_policy(length, forward):
    odds = (1 - Fraction(forward)) / Fraction(forward)
    right = Fraction(1, length) if odds == 1 else (1 - odds) / (1 - odds**length)
    best = aoilp.solve(corridor(length, forward), **TOTAL, maximize="reward")
    assert best.certificate.lower <= right <= best.certificate.upper
    assert best.rates["reward"] == pytest.approx(float(right), rel=1e-8, abs=0)


def test_one_random_choice_between_waiting_and_going_is_named():
    with pytest.raises(aoilp.NoStationaryPolicy, match="ends the process") as refusal:
        aoilp.solve(corridor(2), **TOTAL, maximize="reward", budgets={"steps": 0.5})
    assert refusal.value.objective == pytest.approx(0.25)


def test_a_floor_that_takes_a_cycle():
    free = aoilp.solve(Drone(), **TOTAL, minimize="time")
    assert free.objective == pytest.approx(12 / 0.8)
    best = aoilp.solve(Drone(), **TOTAL, minimize="time", floors={"collected": 30})
    assert (best.objective, best.prices["collected"]) == pytest.approx((15 + 50, 1 / 0.6))
    with pytest.raises(aoilp.Infeasible, match="total of collected is unbounded"):
        aoilp.solve(Drone(), **TOTAL, floors={"collected": 30}, budgets={"time": 20})
    with pytest.raises(aoilp.InvalidInput, match=r"collected is infinite.*action hover"):
        aoilp.solve(Drone(), **TOTAL, maximize="collected", floors={"time": 20})


def test_an_age_without_a_cap():
    class Uncapped(Drone):
        def transitions(self, state, action):
            yield from Drone(max_age=math.inf).transitions(state, action)

    best = aoilp.solve(Uncapped(), **TOTAL)
    assert best.objective == pytest.approx(aoilp.solve(Drone(max_age=200), **TOTAL).objective)
    straight = aoilp.evaluate(Uncapped(), Drone().baselines()["straight"], **TOTAL)
    assert straight.objective == pytest.approx((12 * 0.2 / 0.64 + 15**2 + 15) / 2)
    assert "age" in aoilp.solve(Drone(max_age=4), **TOTAL).cap_warning


def test_a_policy_that_never_ends():
    mdp = aoilp.build(Drone(distance=2))
    with pytest.raises(aoilp.InvalidInput, match=r"under this policy.*distance=2"):
        aoilp.evaluate(mdp, lambda state: "hover" if state.distance else "rest", **TOTAL)
    idling = mdp.with_metric("idle", lambda state, action: action == "rest")
    best = aoilp.solve(idling, **TOTAL)
    assert (
        best.rates["idle"] == aoilp.simulate(idling, best, 100).estimates["idle"].mean == math.inf
    )
    with pytest.raises(
        aoilp.InvalidInput, match="idle is infinite or undefined under every policy"
    ):
        aoilp.solve(idling, **TOTAL, budgets={"idle": 5})
    with pytest.raises(aoilp.InvalidInput, match="no steady state"):
        aoilp.steady_state(idling, best)


def test_a_fault_that_cannot_be_reached_does_no_harm():
    rows = [[0, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    best = aoilp.solve(aoilp.MDP.from_pairs(range(4), rows, {"cost": [3, 0, -1, 1]}), **TOTAL)
    assert best.values.tolist() == [3, 0, -math.inf, math.inf]


def test_the_other_functions(tmp_path):
    best = aoilp.solve(Drone(), **TOTAL, budgets={"time": 17})
    curve = aoilp.frontier(Drone(), "time", **TOTAL)
    assert np.interp(17, curve.rates, curve.objectives) == pytest.approx(best.objective)
    corner = aoilp.evaluate(curve.mdp, curve.policies[1], **TOTAL)
    assert corner.objective == pytest.approx(curve.objectives[1])
    assert aoilp.thresholds(best).holds

    rule = aoilp.simplify(best, 4)
    assert aoilp.evaluate(best.mdp, rule, **TOTAL).objective == pytest.approx(rule.objective)
    assert rule.rates["time"] <= 17 + 1e-8
    assert rule.loss < 0.03

    found = [aoilp.simulate(best.mdp, best, 20_000, seed=n).estimates["cost"] for n in range(30)]
    assert sum(each.low <= best.objective <= each.high for each in found) >= 26
    assert found[0].high - found[0].low < 0.06 * best.objective

    live = aoilp.formulate(best.mdp, **TOTAL, budgets={"time": 17})
    live.problem.solve(solver="HIGHS")
    assert aoilp.evaluate(best.mdp, live.policy(), **TOTAL).objective == pytest.approx(
        best.objective
    )

    aoilp.save(best, tmp_path / "best.npz")
    again = aoilp.load(tmp_path / "best.npz")
    assert (repr(again), again.scenario) == (repr(best), best.scenario)
    assert np.array_equal(again.values, best.values)


def from_table(table, start="a"):
    """Each state has {action: (successor, amounts)}. A list of successors is drawn from evenly."""

    def moves(state, action):
        after, amounts = table[state][action]
        options = after if isinstance(after, list) else [after]
        return [(1 / len(options), each, amounts) for each in options]

    table["end"] = {"rest": ("end", {})}
    return aoilp.explore(start, table.__getitem__, moves)


def test_a_budget_that_does_not_limit_an_endless_gain():
    def investing(upkeep):
        first = {"cash": ("end", {"gain": 1}), "invest": ("b", {"fuel": 1})}
        return from_table({"a": first, "b": {"earn": ("b", {"gain": 1, "fuel": upkeep})}})

    asked = {"total": True, "maximize": "gain", "budgets": {"fuel": 100}}
    with pytest.raises(aoilp.InvalidInput, match=r"gain is infinite.*action earn"):
        aoilp.solve(investing(0), **asked)
    assert aoilp.solve(investing(1), **asked).objective == pytest.approx(1)


def test_a_gaining_cycle_through_a_free_one_is_named():
    table = {
        "a": {"swap": ("b", {}), "back": ("c", {"cost": 0.5}), "quit": ("end", {})},
        "b": {"swap": ("a", {})},
        "c": {"go": (["a", "b"], {"cost": -1})},
    }
    with pytest.raises(aoilp.InvalidInput, match="state c, action go"):
        aoilp.solve(from_table(table), **TOTAL)


def test_a_budget_limits_a_cycle_whose_costs_cancel():
    first = {"go": ("b", {"cost": 1, "fuel": 1}), "quit": ("end", {"cost": 2})}
    mdp = from_table({"a": first, "b": {"back": ("a", {"cost": -1})}})
    assert aoilp.solve(mdp, **TOTAL, budgets={"fuel": 5}).objective == pytest.approx(2)


@pytest.mark.parametrize("deadline", [40, 1_000])
def test_waiting_at_a_cap_is_no_end(deadline):
    class Task:
        start = 1

        def actions(self, age):
            return ["idle", "send"] if age else ["idle"]

        def transitions(self, age, action):
            sent = action == "send"
            amounts = {"cost": 5 * sent + (age > deadline)}
            yield 0.6 * sent, 0, amounts
            yield 1 - 0.6 * sent, age and age + 1, amounts

    assert aoilp.solve(Task(), **TOTAL).objective == pytest.approx(5 / 0.6)


def lake(side, seed):
    """A step goes as meant with probability 0.7. Reaching the last cell earns 1, and holes end."""
    is_end = np.random.default_rng(seed).random(side * side) < 0.003
    is_end[[0, -1]] = False, True

    def moves(cell, heading):
        for way, (down, right) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
            x, y = (
                np.clip(cell // side + down, 0, side - 1),
                np.clip(cell % side + right, 0, side - 1),
            )
            to = np.where(is_end[cell], cell, x * side + y)
            yield 0.7 if way == heading else 0.1, to, {"reward": (to == side**2 - 1) & (to != cell)}

    return aoilp.explore(0, lambda cell: range(4), moves, vectorized=True)


def test_plateaus_whose_merging_closes_a_free_cycle(monkeypatch):
    # The slow method must not be needed.
    monkeypatch.setattr("aoilp.reductions._restarts.restarting", None)
    mdp = lake(100, seed=1)
    best, values = aoilp.solve(mdp, total=True, maximize="reward"), np.zeros(mdp.n_states)
    for _ in range(3_000):  # value iteration approaches the optimum from below
        values = (mdp.metrics["reward"] + mdp.transitions @ values).reshape(-1, 4).max(axis=1)
    assert best.objective - 1e-6 < values[0] <= best.certificate.upper
