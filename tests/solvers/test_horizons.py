import pickle
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from one_link import OneLink
from oracles import sparse_mdp, tiny_mdp
from scipy import sparse
from scipy.optimize import linprog

import aoilp
from aoilp.io import write_export


class State(NamedTuple):
    age: int


@dataclass
class Link:
    """It has no cap, and its rules work on arrays too."""

    price: float = 4
    vectorized: bool = False
    start = State(1)

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        sent = action == "send"
        amounts = {"cost": state.age + self.price * sent, "sent": sent}
        yield 0.6 * sent, State(0 * state.age + 1), amounts
        yield 1 - 0.6 * sent, State(state.age + 1), amounts

    def baselines(self):
        return {"always": lambda state: "send"}


def exact_values(mdp, cost, horizon, discount):
    """Backward induction in fractions; the first slot's values come first."""
    rows = [[Fraction(p) for p in row] for row in mdp.transitions.toarray()]
    values, slots = [Fraction(0)] * mdp.n_states, []
    for _ in range(horizon):
        worth = [
            Fraction(c) + Fraction(discount) * sum(map(Fraction.__mul__, row, values)) / sum(row)
            for c, row in zip(cost, rows, strict=True)
        ]
        pairs = (np.flatnonzero(mdp.pair_state == state) for state in range(mdp.n_states))
        slots.insert(0, values := [min(worth[pair] for pair in own) for own in pairs])
    return slots


def least_by_lp(mdp, horizon, discount, budget):
    owners = np.eye(mdp.n_states)[mdp.pair_state].T
    flow = sparse.kron(np.eye(horizon), owners)
    flow -= sparse.kron(np.eye(horizon, k=-1), mdp.transitions.T.toarray())
    weights, supply = discount ** np.arange(horizon), np.eye(horizon)[0]
    uses = np.kron(weights / weights.sum(), mdp.metrics["fuel"])
    cost = np.kron(weights, mdp.metrics["cost"])
    found = linprog(cost, [uses], [budget], flow, np.kron(supply, mdp.start))
    return (found.fun, -found.ineqlin.marginals[0]) if found.success else None


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_link_without_a_cap(vectorized):
    best = aoilp.solve(Link(vectorized=vectorized), horizon=20)
    assert best.objective == pytest.approx(79.346319, abs=1e-6)
    assert (best.caps, best.cap_warning, best.discount, best.horizon) == ({}, None, None, 20)
    assert list(best.mdp.states[:3]) == [(0, (1,)), (1, (1,)), (1, (2,))] or vectorized
    assert best.mdp.n_states == 210
    assert (best.policy[10, State(5)], best.policy[19, State(5)]) == ({"send": 1}, {"idle": 1})
    assert best.rates["cost"] * 20 == pytest.approx(best.objective)
    constrained = aoilp.solve(Link(0, vectorized), horizon=20, budgets={"sent": 0.25})
    assert constrained.objective == pytest.approx(62.632871, abs=1e-6)
    assert constrained.rates["sent"] == pytest.approx(0.25)


@pytest.mark.parametrize("seed", range(24))
def test_the_certificate_encloses_the_exact_optimum(seed):
    mdp, horizon, discount = tiny_mdp(seed), (1, 2, 30)[seed % 3], (1, 0.9, 0, 1)[seed % 4]
    mdp = mdp.with_metric("size", np.abs(mdp.metrics["cost"]) / 3)
    for metric in ("cost", "size"):
        slots = exact_values(mdp, mdp.metrics[metric], horizon, discount)
        weights = list(map(Fraction, mdp.start))
        exact = sum(map(Fraction.__mul__, weights, slots[0])) / sum(weights)
        best = aoilp.solve(mdp, discount, horizon=horizon, minimize=metric)
        assert best.certificate.lower <= exact <= best.certificate.upper
        assert best.values == pytest.approx(np.array(slots, dtype=float).ravel())
        again = aoilp.evaluate(mdp, best)
        assert again.values == pytest.approx(best.values)
        assert again.rates == pytest.approx(best.rates)


def test_rounding_that_adds_up_over_many_slots_is_enclosed():
    for amounts in ([0.1, 0.1], [0.1, -1e-3]):
        mdp = aoilp.MDP.from_pairs([0, 1], np.eye(2), {"cost": amounts})
        proof = aoilp.solve(mdp, horizon=20_000, tolerance=1e-12).certificate
        assert proof.lower <= 20_000 * Fraction(0.1) <= proof.upper


@pytest.mark.parametrize("seed", range(30))
def test_a_budget_against_an_lp(seed):
    mdp, horizon, discount = tiny_mdp(seed), (1, 3, 12)[seed % 3], (1.0, 0.8)[seed % 2]
    asked = {"discount": discount, "horizon": horizon}
    budget = aoilp.solve(mdp, **asked).rates["fuel"] - 0.37
    method = ("auto", "dual", "primal", "auto", "accelerated")[seed % 5]
    if not (right := least_by_lp(mdp, horizon, discount, budget)):
        with pytest.raises(aoilp.Infeasible, match=f"{horizon}-slot") as refusal:
            aoilp.solve(mdp, **asked, budgets={"fuel": budget}, method=method)
        least = aoilp.solve(mdp, **asked, minimize="fuel").rates["fuel"]
        assert refusal.value.attainable["fuel"] == pytest.approx(least)
        return
    best = aoilp.solve(mdp, **asked, budgets={"fuel": budget}, method=method)
    assert (best.objective, best.prices["fuel"]) == pytest.approx(right, abs=1e-7)
    assert aoilp.evaluate(best.mdp, best).objective == pytest.approx(right[0], abs=1e-7)
    assert best.rates["fuel"] == pytest.approx(budget)
    curve = aoilp.frontier(mdp, "fuel", **asked)
    assert np.interp(budget, curve.rates, curve.objectives) == pytest.approx(right[0], abs=1e-6)
    corner = aoilp.evaluate(mdp, curve.policies[0], discount)
    assert corner.rates["fuel"] == pytest.approx(curve.rates[0])


def test_a_backward_pass_does_not_list_the_slots():
    best = aoilp.solve(sparse_mdp(300), horizon=400)
    assert "120,000 states" in repr(best)
    assert len(best.values) == 120_000
    assert best.policy[399, 7]
    assert "transitions" not in vars(best.mdp)
    assert pickle.loads(pickle.dumps(best)).rates == best.rates


@pytest.mark.parametrize(("method", "backend"), [("dual", "cvxpy"), ("primal", "pulp")])
@pytest.mark.parametrize("discount", [None, 0.9])
def test_the_live_lp(method, backend, discount):
    mdp, asked = aoilp.build(OneLink(max_age=6)), {"horizon": 8, "budgets": {"transmissions": 0.3}}
    best = aoilp.solve(mdp, discount, **asked, method=method, backend=backend)
    live = aoilp.formulate(mdp, discount, **asked)
    assert live.problem.solve(solver="HIGHS") == pytest.approx(best.objective)
    assert live.rate("transmissions").value == pytest.approx(0.3)
    assert aoilp.evaluate(mdp, live.policy(), discount).objective == pytest.approx(best.objective)
    primal = aoilp.formulate(mdp, discount, **asked, method="primal")
    assert primal.problem.solve(solver="HIGHS") == pytest.approx(best.objective)


def test_every_kind_of_policy_is_evaluated():
    mdp, always = aoilp.build(OneLink(max_age=40)), sum((1 - 0.3**t) / 0.7 for t in range(2, 12))
    best = aoilp.solve(OneLink(), horizon=10, budgets={"transmissions": 0.3})
    for where, policy in (
        (mdp, mdp.baselines["always_send"]),
        (OneLink(), aoilp.solve(mdp)),
        (mdp, lambda state: "send" * bool(state.age)),
        (OneLink(), lambda state: "send" * bool(state.age)),
        (best.mdp, lambda timed: "send" * bool(timed.state.age)),
        (best.mdp, best.mdp.baselines["always_send"]),
    ):
        assert aoilp.evaluate(where, policy, horizon=10).objective == pytest.approx(always)
    assert aoilp.evaluate(OneLink(), best).objective == pytest.approx(best.objective)
    assert aoilp.evaluate(mdp, best).objective == pytest.approx(best.objective)


def test_thresholds_and_rules_read_the_slot():
    best = aoilp.solve(Link(), horizon=12)
    found = aoilp.thresholds(best)
    assert (found.holds, found.by) == (True, ("slot",))
    assert found.table[5,] < found.table[10,] < found.table[11,]
    rule = aoilp.simplify(best, 4)
    assert set(rule.features) == {"slot", "age"}
    assert aoilp.evaluate(Link(), rule).objective == pytest.approx(rule.objective)
    assert rule.objective == pytest.approx(best.objective * (1 + rule.loss))
    assert rule.loss < 0.01


@pytest.mark.parametrize("discount", [None, 0.8])
def test_simulated_episodes_cover_the_rates(discount):
    best = aoilp.solve(Link(), discount, horizon=15, budgets={"sent": 0.1})
    runs = [aoilp.simulate(best.mdp, best, 20_000, seed=seed) for seed in range(30)]
    found = [run.estimates["cost"] for run in runs]
    assert sum(each.low <= best.rates["cost"] <= each.high for each in found) >= 26
    assert found[0].high - found[0].low < 0.1 * found[0].mean
    assert (runs[0].episodes, runs[0].fields["slot"].tolist()) == (1_334, list(range(15)))


def test_a_cap_within_the_horizon_is_reported_and_raised():
    asked = {"horizon": 30, "budgets": {"transmissions": 0.05}}
    assert "age" in aoilp.solve(OneLink(max_age=8), **asked).cap_warning
    for model in (OneLink(max_age=30), aoilp.build(OneLink(max_age=30))):  # it pays the next age
        assert aoilp.solve(model, horizon=30, budgets={"transmissions": 0}).cap_warning
    free = aoilp.solve(OneLink(max_age=31), **asked)
    assert free.cap_warning is None
    assert aoilp.grow(OneLink(max_age=8), **asked).objective == pytest.approx(free.objective)


def test_saving(tmp_path):
    first = aoilp.solve(Link(), horizon=9)
    late = first.mdp.with_metric("late", lambda timed, _: timed.slot == 8 and timed.state.age > 1)
    late = late.with_baseline("never", lambda timed: "idle")
    for best in (first, aoilp.solve(late, 0.9, budgets={"late": 0.05})):
        aoilp.save(best, tmp_path / "best.npz")
        again = aoilp.load(tmp_path / "best.npz")
        assert (repr(again), again.scenario) == (repr(best), best.scenario)
        assert list(again.mdp.states) == list(best.mdp.states)
        assert list(again.mdp.baselines) == list(best.mdp.baselines)
        assert np.array_equal(again.values, best.values)
        assert aoilp.solve(again.mdp, **again.scenario["solve"]).objective == best.objective
        aoilp.write_policy(best.policy, tmp_path / "policy.csv")
        table = aoilp.read_policy(again.mdp, tmp_path / "policy.csv")
        assert table.probabilities == pytest.approx(best.policy.probabilities)


def test_an_exported_lp(tmp_path):
    import highspy

    best, solver = aoilp.solve(Link(0), horizon=20, budgets={"sent": 0.25}), highspy.Highs()
    for method in ("dual", "primal"):
        write_export(aoilp.problems.problem_of(best), tmp_path / "a.lp", method)
        solver.readModel(str(tmp_path / "a.lp"))
        solver.run()
        assert solver.getObjectiveValue() == pytest.approx(best.objective)


def test_a_sweep_over_the_horizon():
    rows = aoilp.sweep(Link, {"horizon": [1, 20]}, workers=1).rows
    assert [row["objective"] for row in rows[:3]] == pytest.approx([1, 5, 79.346319])
    assert aoilp.plots.sweep(aoilp.sweep(Link, {"price": [1, 2]}, horizon=3, workers=1))


def test_what_does_not_apply_says_so():
    best = aoilp.solve(Link(), horizon=5)
    for work, words in (
        (lambda: aoilp.steady_state(best.mdp, best), "no steady state"),
        (lambda: aoilp.solve(best.mdp, average=True), "horizon of 5"),
        (lambda: aoilp.solve(best.mdp, horizon=6), "horizon of 5"),
        (lambda: aoilp.evaluate(aoilp.build(OneLink()), best, average=True), "horizon of 5"),
        (lambda: aoilp.whittle(best.mdp, "sent"), "built for a horizon"),
        (lambda: aoilp.schedule([best.mdp] * 2, limits={"sent": 1}), "built for a horizon"),
        (lambda: aoilp.solve(Link(), horizon=5, average=True), "not both"),
        (lambda: aoilp.solve(Link(), horizon=5, total=True), "not both"),
        (lambda: aoilp.solve(Link(), horizon=0), "horizon"),
        (lambda: aoilp.solve(Link(), horizon=5, per="sent"), "no end"),
        (lambda: aoilp.solve(Link(), horizon=5, method="opi"), "opi"),
        (lambda: aoilp.solve(Link(), 1), "horizon or total"),
    ):
        with pytest.raises(aoilp.InvalidInput, match=words):
            work()


def test_a_metric_that_begins_after_the_horizon_counts_as_0():
    class Late(Link):
        def transitions(self, state, action):
            for probability, after, amounts in super().transitions(state, action):
                yield probability, after, amounts | ({"late": 1} if state.age > 50 else {})

    assert aoilp.solve(Late(), horizon=4, budgets={"late": 0.1}).rates["late"] == 0
