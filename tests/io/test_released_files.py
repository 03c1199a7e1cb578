"""The files that release 0.3 wrote open whole, and give what they gave in that release.

Its ``facts.json`` holds what the functions in `READINGS` returned there. An array is recorded as
its size and two sums, of which one depends on the order.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import aoilp

FOLDER = Path(__file__).parents[1] / "data" / "release_v0.3"
FACTS = json.loads((FOLDER / "facts.json").read_text())
SOLUTIONS = sorted(path.stem for path in FOLDER.glob("*.npz"))
Link = runpy.run_path(str(FOLDER / "links.py"))["Link"]

SWEEPS = {
    "sweep_horizon": "--model links.py:Link --vary horizon=3,5 --vary budget.sent=0.2,0.4",
    "sweep_hidden": "--model links.py:HiddenLink --max-age 6 --average --vary p_stay=0.6,0.7",
}
# Each is asked of the policy, and of a controller in this order. Some lie beyond a chosen cap.
STATES = {
    "caps_budget": [(1,), (2,), (3,), (4,), (3,), (3,), (10_000,)],
    "horizon_no_cap": [(0, (1,)), (1, (2,)), (2, (3,)), (3, (1,)), (4, (2,)), (5, (3,))],
    "horizon_discount_budget": [(0, (1,)), (1, (2,)), (2, (3,)), (3, (4,)), (4, (4,)), (5, (1,))],
    "horizon_additions": [(0, (1,)), (1, (2,)), (2, (3,)), (3, (1,)), (4, (2,)), (5, (3,))],
    "total_budget": [(3, 1), (3, 2), (2, 3), (2, 4), (1, 5), (0, 6)],
    "per": [(1,), (2,), (3,), (8,)],
    "joint": [((1,), (1,)), ((2,), (1,)), ((1,), (3,)), ((4,), (4,))],
}


def summary(array):
    array = np.asarray(array, float).ravel()
    return [array.size, array.sum(), array @ np.arange(array.size)]


def members(result, names):
    return {name: getattr(result, name) for name in names.split()}


def results(best):
    return members(
        best,
        "objective rates prices binding caps cap_warning full_knowledge restriction growth "
        "method backend solver warm_started pivots",
    ) | members(best.certificate, "lower upper gap solver_objective")


def request(best):
    return members(best, "metric maximized discount horizon total per budgets floors scenario")


def arrays(best):
    is_controller = best.full_knowledge is not None  # its values come from evaluate
    found = members(best, "occupation" if is_controller else "occupation values relative_values")
    return {name: summary(array) for name, array in found.items()}


def parts_of_mdp(best):
    mdp = best.mdp
    return members(mdp, "n_states n_pairs actions") | {
        **{name: summary(getattr(mdp, name)) for name in ("pair_state", "pair_action", "start")},
        "transitions": summary(mdp.transitions @ np.arange(mdp.n_states)),
        "metrics": {name: summary(amounts) for name, amounts in mdp.metrics.items()},
        "baselines": {name: summary(rule.probabilities) for name, rule in mdp.baselines.items()},
    }


def choices(policy, states):
    ends = policy.mdp.states[0], policy.mdp.states[policy.mdp.n_states - 1]
    return {
        "probabilities": summary(policy.probabilities),
        "randomized": len(policy.randomized),
        "lookups": [list(policy[state].items()) for state in [*states, *ends]],
        "numbers": [policy.mdp.states.index(state) for state in states if state != (10_000,)],
    }


def actions_of_controller(best, states):
    act = best.controller(seed=1)
    if best.horizon:  # the controller counts the slots itself
        return [act(state) for _, state in states]
    if states:
        return [act(state) for state in states]
    age, sent, history = 1, False, []
    for good in [True, False, False, True, True, False, True, True, False, True] * 3:
        history.append([act((age, sent)), best.mdp.states.index(act.belief)])
        sent = history[-1][0] == "send"
        age = 1 if sent and good else min(age + 1, best.scenario["model"]["max_age"] or 100)
    return history


def evaluation(best):
    found = aoilp.evaluate(best.mdp, best)
    return members(found, "objective rates") | {"values": summary(found.values)}


READINGS = {
    "results": lambda best, states: results(best),
    "request": lambda best, states: request(best),
    "arrays": lambda best, states: arrays(best),
    "mdp": lambda best, states: parts_of_mdp(best),
    "policy": lambda best, states: choices(best.policy, states),
    "controller": actions_of_controller,
    "evaluation": lambda best, states: evaluation(best),
}


def approx(recorded):
    """Return what equals ``recorded`` up to rounding, at any depth."""
    if isinstance(recorded, dict):
        return {key: approx(value) for key, value in recorded.items()}
    if isinstance(recorded, list):
        return [approx(value) for value in recorded]
    return pytest.approx(recorded, rel=1e-8, abs=1e-9) if isinstance(recorded, float) else recorded


def as_json(found):
    return json.loads(json.dumps(found, default=dict))


@pytest.fixture(params=["as released", "saved again"])
def opened(request, name, tmp_path):
    best = aoilp.load(FOLDER / f"{name}.npz")
    if request.param == "as released":
        return best
    aoilp.save(best, tmp_path / "again.npz")
    return aoilp.load(tmp_path / "again.npz")


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_opens_whole(name, opened):
    for part, read in READINGS.items():
        assert as_json(read(opened, STATES.get(name, []))) == approx(FACTS[name][part]), part


@pytest.mark.parametrize("name", ["horizon_additions"])
def test_what_was_added_to_a_horizon_can_be_used(name, opened):
    late = aoilp.evaluate(opened.mdp, opened.mdp.baselines["late"], metric="penalty")
    assert late.objective == approx(FACTS["late_baseline"])
    assert aoilp.solve(opened.mdp, minimize="penalty").objective == approx(opened.objective)


def test_a_policy_table_under_a_horizon_opens():
    name = "horizon_discount_budget"
    fresh = aoilp.solve(Link(max_age=4), 0.9, horizon=6).mdp
    for mdp in (fresh, aoilp.load(FOLDER / f"{name}.npz").mdp):
        policy = aoilp.read_policy(mdp, FOLDER / "policy_horizon.csv")
        assert as_json(choices(policy, STATES[name])) == approx(FACTS[name]["policy"])
        found = aoilp.evaluate(mdp, policy, 0.9, horizon=6)
        assert found.objective == approx(FACTS[name]["results"]["objective"])


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_resumes_with_no_point_solved_again(name, data):
    Path("links.py").write_text((FOLDER / "links.py").read_text(), newline="\n")
    shutil.copy(FOLDER / f"{name}.csv", "table.csv")
    found = data(f"sweep {SWEEPS[name]} --workers 1 --out table.csv")
    assert found["resumed"] == len({row["point"] for row in FACTS[name]})
    for row, recorded in zip(found["rows"], FACTS[name], strict=True):
        assert {column: row[column] for column in recorded} == approx(recorded)
