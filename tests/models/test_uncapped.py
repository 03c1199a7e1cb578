"""Rules that let a field grow without end."""

import json
import math
import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from models.cap_models import (
    MEAN,
    UNCAPPED_CACHE,
    Age,
    CappedLink,
    Link,
    LinkOnArrays,
    coin,
    mean_age,
    model_of,
)

import aoilp

LINK = """
from dataclasses import dataclass

@dataclass
class Link:
    p: float = 0.5
    growth: float = 1.0
    start = 1

    def actions(self, age):
        return ["idle", "send"]

    def transitions(self, age, action):
        sent = action == "send"
        paid = {"cost": age * self.growth**age, "sent": sent}
        yield sent * self.p, 1, paid
        yield 1 - sent * self.p, age + 1, paid

    def baselines(self):
        return {"never": lambda age: "idle", "late": lambda age: "send" if age >= 100 else "idle"}
"""
FLAGS = "--model link.py:Link --average"
LATE = mean_age(0.5, 1 / 50.5)  # sending from the age 100 on


@pytest.mark.parametrize("kind", [Link, LinkOnArrays])
@pytest.mark.parametrize(("p", "budget"), [(0.7, 0.4), (0.8, 0.02), (0.1, 0.01)])
def test_a_link_under_a_budget(kind, p, budget):
    best = aoilp.solve(kind(p, penalty=abs), **MEAN, budgets={"sent": budget})
    assert best.objective == pytest.approx(mean_age(p, budget), rel=1e-6)
    assert (best.caps, best.cap_warning) == ({"age": best.mdp.n_states}, None)
    assert "evidence, not proof" in repr(best)
    assert best.policy[Age(10**9)] == {1: 1}


@pytest.mark.parametrize(
    ("model", "problem", "right"),
    [
        (Link(penalty=lambda age: 1.9**age), MEAN, 19),
        (Link(0.99, penalty=lambda age: 50.0**age), MEAN, 99),
        (Link(0.05, lambda age: 100.0 * (age > 150)), MEAN, 100 * 0.95**150),
        (Link(1.0, price=2e6), MEAN, 2000.5),
        (Link(penalty=lambda age: min(age, 3), price=100), MEAN, 3),
        (Link(0.0), {"discount": 0.9}, 100),
        (Link(), {**MEAN, "minimize": "sent", "budgets": {"cost": mean_age(0.5, 0.01)}}, 0.01),
        (UNCAPPED_CACHE, MEAN, 10.18218),
    ],
)
def test_known_optima(model, problem, right):
    best = aoilp.solve(model, **problem)
    assert (best.objective, best.cap_warning) == (pytest.approx(right, rel=2e-6), None)


@pytest.mark.parametrize("penalty", [lambda age: 2.2**age, lambda age: 2.0**age])
def test_an_infinite_optimum_gets_no_number(penalty):
    with pytest.raises(
        aoilp.SolverFailed, match=r"does not settle as age grows.*infinite"
    ) as error:
        aoilp.solve(Link(penalty=penalty), **MEAN)
    assert error.value.best is None


def test_a_link_that_is_lost_beyond_the_first_cap():
    class Drifting(Link):
        def actions(self, state):
            return [0, 1] if state.age < 40 else [0]

        max_states = 3_000

    with pytest.raises(aoilp.SolverFailed, match="does not settle"):
        aoilp.solve(Drifting(0.6), **MEAN)


def test_a_queue_and_an_error_of_either_sign():
    def queue(jobs, _, self):
        return [(0.45, jobs + 1, {"cost": jobs}), (0.55, max(jobs - 1, 0), {"cost": jobs})]

    def drift(error, reset, self):
        for step in (-1, 1):
            yield 0.5, (0 if reset else error) + step, {"cost": error**2 + 2e6 * reset}

    best = aoilp.solve(model_of(0, lambda *_: [0], queue), **MEAN)
    assert best.objective == pytest.approx(4.5, rel=1e-6)
    best = aoilp.solve(model_of(0, lambda *_: [0, 1], drift), **MEAN)
    # Resetting at a distance of k takes k² slots, in which the squares sum to k² (k² + 5) / 6.
    right = min((k * k + 5) / 6 + 2e6 / k**2 for k in range(1, 200))
    assert best.objective == pytest.approx(right, rel=1e-6)


def test_a_metric_that_begins_beyond_the_first_cap():
    def transitions(age, send, self):
        paid = {"sent": send} | ({"late": 1} if age > 50 else {})
        return [(send, 1, paid), (1 - send, age + 1, paid)]

    model = model_of(1, lambda *_: [0, 1], transitions)
    best = aoilp.solve(model, **MEAN, minimize="sent", budgets={"late": 0})
    assert best.objective == pytest.approx(1 / 50)


@dataclass(frozen=True)
class Nested:
    mode: str
    ages: tuple
    minute: int


def test_nested_fields_beside_a_long_clock():
    def transitions(state, send, self):
        for probability, delivered in coin(0.5 * send):
            ages = (1 if delivered else state.ages[0] + 1,)
            after = Nested("on", ages, (state.minute + 1) % 90)
            yield probability, after, {"cost": state.ages[0]}

    best = aoilp.solve(model_of(Nested("off", (1,), 0), lambda *_: [0, 1], transitions), **MEAN)
    assert (best.objective, list(best.caps)) == (pytest.approx(2), ["ages_0"])


@pytest.mark.parametrize(
    ("older", "states"),
    [
        (lambda age, self: min(age + 1, 30_000), 30_000),
        (lambda age, self: age if age == self.hours else age + 1, 700),
        (lambda age, self: 1 if age == 12 * self.hours else age + 1, 8_400),
        (lambda age, self: age + 1 if age != 4_321 else age, 4_321),
        (lambda age, self: age % 5_000 + 1, 5_000),
        (lambda age, self: [*range(1, 1_000), 1][age], 999),
    ],
)
def test_a_model_that_can_be_listed_gets_no_cap(older, states):
    def transitions(age, send, self):
        return [(0.5 * send, 1, {"cost": age}), (1 - 0.5 * send, older(age, self), {"cost": age})]

    best = aoilp.solve(model_of(1, lambda *_: [0, 1], transitions, hours=700), **MEAN)
    assert (best.mdp.n_states, best.caps) == (states, {})


@pytest.mark.parametrize("is_last", [lambda age: age == 70**2, lambda age: age % 4_900 == 0])
def test_a_finite_model_on_arrays_gets_no_cap(is_last):
    class Ending(LinkOnArrays):
        def older(self, age):
            return np.where(is_last(age), 1, age + 1)

    assert aoilp.solve(Ending(penalty=abs), **MEAN).mdp.n_states == 4_900


@pytest.mark.parametrize("step", [1, -1])
def test_an_age_that_another_field_brings_to_an_end(step):
    def transitions(state, _, self):
        age, clock = state
        after = state if clock == (step > 0) * 600 else (age + 1, clock + step)
        yield 1, after, {"cost": age}

    best = aoilp.solve(model_of((0, (step < 0) * 600), lambda *_: [0], transitions), **MEAN)
    assert (best.objective, best.caps) == (pytest.approx(600), {})


def test_build_says_what_to_do_after_a_few_calls():
    ages = []
    with pytest.raises(aoilp.ModelTooLarge, match=r"growing: age .*aoilp\.solve\(model\)"):
        aoilp.build(Link(penalty=lambda age: ages.append(age) or 1))
    assert len(ages) < 2_000


def test_a_policy_gets_caps_of_its_own():
    rules, best = Link().baselines(), aoilp.solve(Link(), **MEAN)
    assert aoilp.evaluate(best.mdp, lambda state: (state.age > 600) * 1, **MEAN).cap_warning
    for model in (Link(), LinkOnArrays(penalty=abs)):
        late = aoilp.evaluate(model, rules["late"], **MEAN)
        assert (late.objective, late.cap_warning) == (pytest.approx(LATE), None)
    assert aoilp.evaluate(Link(0.05), best).objective == pytest.approx(20)
    assert aoilp.evaluate(Link(), rules["never"], 0.99).objective == pytest.approx(1e4, rel=1e-6)
    with pytest.raises(aoilp.SolverFailed, match="does not settle"):
        aoilp.evaluate(Link(), rules["never"], **MEAN)


def test_a_frontier_keeps_the_corners_that_are_right():
    curve = aoilp.frontier(Link(), "sent", **MEAN)
    assert 0 < curve.rates[0] < 0.1
    assert curve.objectives == pytest.approx([mean_age(0.5, rate) for rate in curve.rates], 1e-5)
    assert f"sent from {curve.rates[0]:.6g} to 1" in curve.cap_warning


def test_a_fleet():
    links = [Link(0.2)] * 10 + [Link(0.9)] * 10 + [aoilp.build(CappedLink(0.9, limit=200))]
    plan = aoilp.schedule(links, limits={"sent": 1}, **MEAN, slots=20_000)
    far = [aoilp.build(CappedLink(link.p, limit=2000)) for link in (links[0], links[10])]
    right = aoilp.schedule([far[0]] * 10 + [far[1]] * 11, limits={"sent": 1}, **MEAN, slots=200)
    assert (plan.bound, plan.cap_warning) == (pytest.approx(right.bound, rel=1e-6), None)
    assert plan.decide([Age(10**6)] + [Age(1)] * 20)[0] == 1


class WithoutBaselines(Link):
    def baselines(self):
        return {}


def test_a_saved_or_pickled_solution_keeps_its_caps(tmp_path):
    best = aoilp.solve(WithoutBaselines(), **MEAN, budgets={"sent": 0.1})
    aoilp.save(best, tmp_path / "s.npz")
    for again in (aoilp.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(best))):
        assert (again.caps, again.cap_warning) == (best.caps, None)
        assert again.policy[Age(10**6)] == {1: 1}
        assert "largest age" in aoilp.evaluate(again.mdp, lambda state: 0, **MEAN).cap_warning


def test_a_sweep_gives_no_number_for_what_is_infinite(cli):
    Path("link.py").write_text(LINK)
    code, out, _ = cli(f"sweep {FLAGS} --vary growth=1,1.5,2.5 --workers 1 --json --plot s.png")
    rows = {(row["growth"], row["policy"]): row for row in json.loads(out)["rows"]}
    assert rows[1.5, "optimal"]["objective"] == pytest.approx(12)
    assert rows[1, "late"]["objective"] == pytest.approx(LATE)
    assert (rows[1, "late"]["cap_state"], rows[1.5, "optimal"]["cap_state"]) == (512, 128)
    unsettled = {key for key, row in rows.items() if row["objective"] is None}
    assert unsettled == {(2.5, "optimal"), (2.5, "late"), *((g, "never") for g in (1, 1.5, 2.5))}
    assert (code, {rows[key]["status"] for key in unsettled}) == (1, {"unsettled"})


def test_every_command_takes_such_a_model(data):
    Path("link.py").write_text(LINK)
    Path("s.csv").write_text("p,weight\n0.5,1\n0.1,2\n")
    right, budget = mean_age(0.5, 0.05), "--budget sent=0.05"
    solved = data(f"solve {FLAGS} {budget} --out p.csv --out p.npz")
    assert (solved["objective"], solved["caps"]) == (pytest.approx(right), {"state": 512})
    assert solved["baselines"] == {"late": pytest.approx(LATE)}
    assert list(data(f"compare {FLAGS}")["policies"]) == ["optimal", "late"]
    assert data(f"rule {FLAGS} {budget}")["objective"] == pytest.approx(right)
    assert data(f"verify {FLAGS} --backend highs")["agree"]
    assert data(f"export {FLAGS} {budget} --out p.lp")["caps"] == {"state": 128}
    assert data(f"frontier sent {FLAGS}")["objectives"][-1] == pytest.approx(2)
    assert data(f"evaluate {FLAGS} --policy late")["objective"] == pytest.approx(LATE)
    assert data(f"simulate {FLAGS} --policy late")["long_run"]["cost"] == pytest.approx(LATE)
    on_a_worse_link = aoilp.evaluate(
        Link(0.05), aoilp.solve(Link(), **MEAN, budgets={"sent": 0.05})
    )
    for file in ("p.csv", "p.npz"):
        found = data(f"evaluate {FLAGS} --policy {file} --p 0.05")
        assert found["objective"] == pytest.approx(on_a_worse_link.objective, rel=1e-5)
    plan = data(f"schedule {FLAGS} --sources s.csv --limit sent=2")
    assert (plan["bound"], "cap_warning" in plan) == (pytest.approx(2 + 2 * 10), False)
    assert math.isfinite(np.sum(list(plan["estimate"].values())))


def test_an_extended_policy_acts_beyond_a_chosen_cap_as_at_the_cap():
    planned = aoilp.solve(Link(0.7), **MEAN)
    worse = aoilp.solve(Link(0.05), **MEAN).mdp
    assert worse.n_states > planned.mdp.n_states
    found = aoilp.evaluate(worse, planned.policy.extended_to(worse), **MEAN)
    assert found.objective == pytest.approx(1 / 0.05, rel=1e-5)


def test_an_extended_policy_warns_only_of_new_states_that_it_reaches():
    def link(p, cap):
        def moves(age, send):
            yield p * send, 1, {"cost": age}
            yield 1 - p * send, min(age + 1, cap), {"cost": age}

        return aoilp.explore(1, lambda age: [0, 1], moves)

    planned = aoilp.solve(link(0.7, 10), **MEAN).policy
    with pytest.warns(UserWarning, match="such as 11, and takes the first allowed action"):
        planned.extended_to(link(0.5, 20))
    with warnings.catch_warnings(action="error"):
        assert planned.extended_to(link(1.0, 20))[15] == {0: 1}


def test_a_field_that_falls_without_end_is_reported_with_its_sign():
    def moves(state, send, _):
        age, battery = state
        for p, gain in coin(0.3):
            yield p, (1 if send else age + 1, min(battery - send + gain, 2)), {"cost": age}

    best = aoilp.solve(model_of((1, 0), lambda *_: [0, 1], moves), discount=0.5)
    assert f"capped at -{max(best.caps.values())}" in repr(best)


def test_a_policy_is_not_extended_to_states_of_another_kind():
    best = aoilp.solve(Link(), **MEAN)
    with pytest.raises(aoilp.InvalidInput, match="has none of them"):
        best.policy.extended_to(aoilp.solve(Link(), horizon=3).mdp)
    with pytest.raises(aoilp.InvalidInput, match="must be an MDP"):
        best.policy.extended_to(Link())
