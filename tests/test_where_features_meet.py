"""Right values where two features meet, and messages that name the true cause."""

import json
import os
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytest
from table_models import CappedHiddenLink, CappedLink, HiddenLink, Link, from_arrays

import aoilp
from aoilp._runtime import watch
from aoilp.reductions import _reduction

# Steps of unequal length


def test_the_steady_state_of_a_queue_in_continuous_time():
    def events(length, speed):
        rates = [(0.8 * (length < 50), length + 1), (speed * (length > 0), length - 1)]
        total = sum(rate for rate, _ in rates)
        amounts = {"cost": length / total, "fast": (speed == 2) / total, "time": 1 / total}
        for rate, after in rates:
            yield rate / total, after, amounts

    queue = aoilp.explore(0, lambda length: [1, 2], events)
    best = aoilp.solve(queue, average=True, per="time", budgets={"fast": 0.2})
    steady = aoilp.steady_state(queue, best)
    # Work arrives at the rate 0.8 and leaves at the rate P(busy) + P(fast), so P(busy) is 0.6.
    assert steady.distribution[0] == pytest.approx(0.4)
    assert steady.rates["cost"] == pytest.approx(best.objective)
    assert steady.distribution @ list(queue.states) == pytest.approx(1.0667, abs=1e-4)

    slow = aoilp.steady_state(queue, lambda length: 1, per="time")
    geometric = 0.8 ** np.array(list(queue.states))
    assert slow.distribution == pytest.approx(geometric / geometric.sum())


def test_each_recurrent_class_has_its_own_clock():
    """A quarter of the runs alternate between steps of length 1 and 3. The others take 10."""
    moves = [[0, 0.25, 0, 0.75], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    mdp = aoilp.MDP.from_pairs(range(4), moves, {"cost": [0, 8, 0, 50], "time": [1, 1, 3, 10]})
    best = aoilp.solve(mdp, average=True, per="time")
    steady = aoilp.steady_state(mdp, best)
    assert steady.distribution == pytest.approx([0, 1 / 16, 3 / 16, 3 / 4])
    assert [each.probability for each in steady.classes] == pytest.approx([0.75, 0.25])
    assert [steady.rates["cost"], best.objective] == pytest.approx([0.25 * 2 + 0.75 * 5] * 2)


# Horizons


class Shorter(CappedLink):
    def transitions(self, age, action):
        p = 0.5 * (action == "send")
        yield p, 1, {"cost": age}
        yield 1 - p, self.older(age), {"cost": age}


def with_final_penalty(weight=1.0):
    timed = aoilp.solve(Shorter(), horizon=8).mdp
    return timed.with_metric("final", lambda s, action: weight * s.state * (s.slot == 7))


def test_a_horizon_with_an_added_metric(tmp_path):
    best = aoilp.solve(with_final_penalty(), minimize="final")
    aoilp.save(best, tmp_path / "best.npz")
    for each in (best, aoilp.load(tmp_path / "best.npz")):
        assert (each.objective, each.horizon) == (pytest.approx(1.875), 8)
        assert "1.875" in str(each)
        assert "1.875" in each._repr_html_()
        assert each.cap_warning  # the age is at its cap in 1/8 of the runs


def test_a_model_may_build_an_mdp_with_a_horizon():
    assert aoilp.solve(with_final_penalty, minimize="final").objective == pytest.approx(1.875)
    rows = aoilp.sweep(with_final_penalty, {"weight": [1, 2]}, minimize="final", workers=1).rows
    assert [row["objective"] for row in rows] == pytest.approx([1.875, 3.75])
    with pytest.raises(aoilp.InvalidInput, match="built for a horizon"):
        aoilp.solve(with_final_penalty, average=True)


def test_a_model_may_return_a_loaded_mdp(tmp_path):
    best = aoilp.solve(Link(), average=True)
    aoilp.save(best, tmp_path / "best.npz")
    again = aoilp.solve(lambda: aoilp.load(tmp_path / "best.npz").mdp, average=True)
    assert again.objective == pytest.approx(best.objective)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd")
def test_a_table_is_read_from_a_pipe():
    out, into = os.pipe()
    with open(into, "w") as pipe:
        pipe.write("state,action,probability\n" + "".join(f"{age},1,1\n" for age in range(5)))
    with open(out):
        assert aoilp.read_policy(from_arrays(), f"/dev/fd/{out}")[3] == {1: 1}


def expected_sum(model, action_in, slots):
    """Follow the distribution of the state forward, by the model's rules alone."""
    shares, total = {model.start: 1.0}, 0.0
    for slot in range(slots):
        following = {}
        for state, share in shares.items():
            for p, after, amounts in model.transitions(state, action_in(slot, state)):
                following[after] = following.get(after, 0) + share * p
                total += share * p * amounts["cost"]
        shares = following
    return total


@pytest.mark.parametrize("model", [Link(0.7), CappedLink(0.7)])
def test_a_policy_for_another_horizon(model):
    best = aoilp.solve(model, horizon=20)
    right = expected_sum(model, lambda *state: next(iter(best.policy[state])), 10)
    assert aoilp.evaluate(model, best, horizon=10).objective == pytest.approx(right)
    for longer in ({"horizon": 21}, {"average": True}):
        with pytest.raises(aoilp.InvalidInput, match="give horizon=20 or less"):
            aoilp.evaluate(model, best, **longer)


@pytest.mark.parametrize("criterion", [{"discount": 0.5}, {"average": True}])
def test_an_mdp_with_a_horizon_supplies_it_to_a_stationary_solution(criterion):
    link = CappedLink(0.7)
    best, timed = aoilp.solve(link, **criterion), aoilp.solve(link, horizon=6).mdp
    right = expected_sum(link, lambda slot, age: next(iter(best.policy[age])), 6)
    assert aoilp.evaluate(timed, best).objective == pytest.approx(right)
    estimate = aoilp.simulate(timed, best, 20_000).estimates["cost"]
    assert estimate.low < right / 6 < estimate.high


@pytest.mark.parametrize("model", [HiddenLink(0.7), CappedHiddenLink(0.7)])
def test_a_controller_over_a_horizon(model):
    """The channel has no memory, so the controller's action follows from the age alone."""
    best = aoilp.solve(model, average=True)
    act = best.controller()
    actions = {age: act(age) for age in range(1, 5)}
    assert set(actions.values()) == {"idle", "send"}
    right = expected_sum(model, lambda slot, state: actions[min(state.age, 4)], 7)
    for source in (model, best.mdp):
        assert aoilp.evaluate(source, best, horizon=7).objective == pytest.approx(right)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_long_horizon_with_a_budget_is_refused_before_memory_runs_out():
    code = """
import resource, numpy as np, pytest, aoilp
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
ring = np.roll(np.eye(80), 1, axis=1)
metrics = {"cost": np.ones((80, 2)), "sent": np.tile([0, 1], (80, 1))}
mdp = aoilp.MDP.from_matrices([ring, ring], metrics)
with pytest.raises(aoilp.ModelTooLarge, match="Shorten the horizon"):
    aoilp.solve(mdp, horizon=10**7, budgets={"sent": 0.1})
with pytest.raises(aoilp.ModelTooLarge, match="Shorten the horizon"):
    aoilp.frontier(mdp, "sent", horizon=10**7)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


# A model in place of an MDP


def test_a_model_with_no_cap_against_closed_forms():
    """Sending always is optimal, and then the age is geometric."""
    link = Link(p=0.9)
    best = aoilp.solve(link, average=True)
    assert best.objective == pytest.approx(1 / 0.9 + 0.3)
    assert aoilp.steady_state(link, best).age_distribution("state")[2] == pytest.approx(0.09)
    estimate = aoilp.simulate(link, best, 10_000).estimates["cost"]
    assert estimate.low < best.objective < estimate.high
    with pytest.warns(UserWarning, match="the model has no cap"):
        live = aoilp.formulate(link, average=True)
    assert live.problem.solve(solver="HIGHS") == pytest.approx(best.objective)
    indices = aoilp.whittle(link, "sent", average=True).indices
    # The index of age 1 is the price of sending at which these two policies are equally good.
    idle_once = aoilp.evaluate(link, lambda age: "send" if age > 1 else "idle", average=True)
    assert indices[0] == pytest.approx(
        (idle_once.objective - best.objective) / (1 - idle_once.rates["sent"])
    )


# `joint` of models


class Named(NamedTuple):
    inner: Any
    state: Any


@dataclass(frozen=True)
class Record:
    age: int


class Wrapped:
    """`Link`, with the age inside another kind of state."""

    def __init__(self, wrap, unwrap):
        self.start, self._wrap, self._unwrap = wrap(1), wrap, unwrap

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        for p, age, amounts in Link().transitions(self._unwrap(state), action):
            yield p, self._wrap(age), amounts


class HighCap(Link):
    def older(self, age):
        return min(age + 1, 30)


def joint_optimum(sources, **criterion):
    return aoilp.solve(aoilp.joint(sources, limits={"sent": 1}), **criterion)


@pytest.mark.parametrize(
    ("wrap", "unwrap", "name"),
    [
        (lambda age: age, lambda s: s, "state_1"),
        (lambda age: ("x", age), lambda s: s[1], "state_1_1"),
        (lambda age: Named(age, 0), lambda s: s.inner, "state_1_inner"),
        (lambda age: Named(0, age), lambda s: s.state, "state_1_state"),
        (lambda age: Named((0, Record(age)), 0), lambda s: s.inner[1].age, "state_1_inner_1_age"),
    ],
)
def test_a_joint_model_of_any_states_and_an_mdp(wrap, unwrap, name):
    best = joint_optimum([from_arrays(0.8), Wrapped(wrap, unwrap)], average=True)
    right = joint_optimum([from_arrays(0.8), aoilp.build(HighCap())], average=True)
    assert best.objective == pytest.approx(right.objective)
    assert list(best.caps) == [name]
    assert name in best.mdp.states.fields()


@pytest.mark.parametrize("criterion", [{"average": True}, {"horizon": 1}, {"horizon": 7}])
def test_a_joint_model_against_the_joint_of_mdps_with_a_high_cap(criterion):
    best = joint_optimum([Link(0.9), Link(0.7)], **criterion)
    right = joint_optimum([aoilp.build(HighCap(p)) for p in (0.9, 0.7)], **criterion)
    assert best.objective == pytest.approx(right.objective)


@dataclass
class Deadline:
    """It must send at its deadline, so two of them can run into a dead end."""

    deadline: int
    start = 1

    def actions(self, age):
        return ["idle", "send"] if age < self.deadline else ["send"]

    def transitions(self, age, action):
        sent = action == "send"
        yield 1, 1 if sent else age + 1, {"cost": age + 9 * sent, "sent": sent}


@pytest.mark.parametrize("criterion", [{"average": True}, *({"horizon": n} for n in (3, 4, 5))])
@pytest.mark.parametrize("deadlines", [(3, 3), (2, 4), (3, 6), (2, 5, 6)])
def test_a_joint_model_avoids_dead_ends(deadlines, criterion):
    models = list(map(Deadline, deadlines))
    mdps = list(map(aoilp.build, models))
    right = pytest.approx(joint_optimum(mdps, **criterion).objective)
    assert joint_optimum(models, **criterion).objective == right
    assert joint_optimum([mdps[0], *models[1:]], **criterion).objective == right


def test_a_forced_source_beside_one_with_no_cap():
    for criterion in ({"average": True}, {"horizon": 5}):
        right = joint_optimum([aoilp.build(Deadline(3)), aoilp.build(HighCap())], **criterion)
        best = joint_optimum([Deadline(3), Link()], **criterion)
        assert best.objective == pytest.approx(right.objective)
    with pytest.raises(aoilp.Infeasible, match="cannot be kept in every slot"):
        joint_optimum([Deadline(2), Deadline(2), Deadline(9), Link()], average=True)


def test_a_joint_model_in_commands(data):
    Path("pair.py").write_text(
        "import aoilp\nfrom table_models import Link\n\n"
        "def pair(p=0.9):\n    return aoilp.joint([Link(p), Link(0.7)], limits={'sent': 1})\n"
    )
    right = [
        joint_optimum([aoilp.build(HighCap(p)), aoilp.build(HighCap(0.7))], average=True).objective
        for p in (0.8, 0.9)
    ]
    assert data("solve --model pair.py:pair --p 0.8 --average")["objective"] == pytest.approx(
        right[0]
    )
    rows = data("sweep --model pair.py:pair --vary p=0.8,0.9 --average --workers 1")["rows"]
    assert [row["objective"] for row in rows] == pytest.approx(right)


# Messages and limits


@pytest.mark.parametrize("solves_in_time", [0, 1])
def test_a_point_that_runs_out_of_time_keeps_its_baselines(solves_in_time, monkeypatch):
    """The clock stands still, except that one solve takes an hour."""
    solves, solve_core = [], _reduction.solve_core
    clock = SimpleNamespace(monotonic=lambda: 3600.0 * (len(solves) > solves_in_time))

    def counted(*arguments):
        solves.append(arguments)
        return solve_core(*arguments)

    monkeypatch.setattr(watch, "time", clock)
    monkeypatch.setattr(_reduction, "solve_core", counted)

    class Slow(Link):
        def baselines(self):
            return {"always": lambda age: "send"}

    optimal, always = aoilp.sweep(Slow, {"p": [0.9]}, average=True, time_limit=60, workers=1).rows
    assert optimal["status"] == "failed"
    assert "time limit" in optimal["note"]
    assert "settle" not in optimal["note"]
    assert always["objective"] == pytest.approx(1 / 0.9 + 0.3)


def test_two_time_stamps_are_refused():
    class Stamps:
        start = (1, 0)

        def actions(self, state):
            return ["idle", "send"]

        def transitions(self, state, action):
            now, last = state
            p, amounts = 0.8 * (action == "send"), {"cost": now - last + 3 * (action == "send")}
            yield p, (now + 1, now), amounts
            yield 1 - p, (now + 1, last), amounts

    for criterion in ({}, {"per": "cost"}):
        with pytest.raises(aoilp.InvalidInput, match="such as the age"):
            aoilp.solve(Stamps(), average=True, **criterion)


@pytest.mark.parametrize("key", ["full_knowledge", "objective", "rates", "certificate"])
def test_a_controller_with_a_null_result_is_refused_on_loading(key, tmp_path):
    released = Path(__file__).parent / "data" / "solution_v4_controller.npz"
    with zipfile.ZipFile(released) as source, zipfile.ZipFile(tmp_path / "a.npz", "w") as target:
        header = json.loads(source.read("solution.json"))
        header["controller"][key] = None
        target.writestr("solution.json", json.dumps(header))
        for name in set(source.namelist()) - {"solution.json"}:
            target.writestr(name, source.read(name))
    with pytest.raises(aoilp.InvalidInput, match="damaged"):
        aoilp.load(tmp_path / "a.npz")
