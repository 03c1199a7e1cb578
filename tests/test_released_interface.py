"""Every name, argument, flag and JSON key of each release keeps working.

Each release wrote its file in data/, from its own signatures, flags and output. A later file has
what is new or changed.
"""

import ast
import inspect
import json
import runpy
import shutil
from functools import reduce
from pathlib import Path

import pytest

import aoilp
from aoilp.cli._commands import commands

DATA = Path(__file__).parent / "data"
FILES = sorted(DATA.glob("interface_v*.json"))
LINKS = DATA / "release_v0.3" / "links.py"
RELEASES = [json.loads(file.read_text()) for file in FILES]
SMALL = "--queue-size 2 --max-age 6 --max-attempts 2"


def released(kind):
    return [item for release in RELEASES for item in release.get(kind, {}).items()]


def test_names():
    names = [name for release in RELEASES for name in release["names"].split()]
    assert [name for name in names if not hasattr(aoilp, name)] == []


def make_results():
    """Return one result of each kind. A name starts with the public class, if there is one."""
    models = runpy.run_path(str(LINKS))
    link, hidden = models["Link"], models["HiddenLink"]
    mdp = aoilp.build(link(max_age=30))
    best = aoilp.solve(mdp, average=True, budgets={"sent": 0.4})
    timed, controller = aoilp.solve(link(), horizon=4), aoilp.solve(hidden(max_age=6))
    ending = aoilp.MDP.from_pairs([0, 1], [[0.5, 0.5], [0, 1]], {"cost": [1, 0]})
    queue = aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2)
    steady, run = aoilp.steady_state(mdp, best), aoilp.simulate(mdp, best, 1000)
    return {
        "Solution": best,
        "Solution with chosen caps": aoilp.solve(link()),
        "Solution of a horizon": timed,
        "Solution of a total": aoilp.solve(ending, total=True),
        "Solution with hidden state": controller,
        "MDP": mdp,
        "MDP of a horizon": timed.mdp,
        "MDP of beliefs": controller.mdp,
        "Policy": best.policy,
        "Policy of a horizon": timed.policy,
        "Policy of beliefs": controller.policy,
        "controller with hidden state": controller.controller(),
        "Certificate": best.certificate,
        "Growth": aoilp.grow(link(max_age=4), "max_age").growth,
        "Evaluation": aoilp.evaluate(mdp, best),
        "Evaluation of a horizon": aoilp.evaluate(timed.mdp, timed),
        "SteadyState": steady,
        "RecurrentClass": steady.classes[0],
        "Simulation": run,
        "Simulation of a horizon": aoilp.simulate(timed.mdp, timed, 1000),
        "Estimate": run.estimates["cost"],
        "Frontier": aoilp.frontier(mdp, "sent", tolerance=0.01),
        "LiveLP": aoilp.formulate(mdp, backend="pulp"),
        "Sweep": aoilp.sweep(queue, {"p_success": [0.5]}, workers=1),
        "Thresholds": aoilp.thresholds(best),
        "Rule": aoilp.simplify(aoilp.solve(mdp), leaves=2),
        "Plan": aoilp.schedule([mdp, mdp], limits={"sent": 1}, slots=2000),
        "Indices": aoilp.whittle(mdp, "sent"),
        "Approximation": aoilp.approximate(queue, precision=0.1),
        "environment": aoilp.environment(mdp),
        "Infeasible": aoilp.Infeasible(""),
        "SolverFailed": aoilp.SolverFailed(""),
        "TimeLimitReached": aoilp.TimeLimitReached(""),
        "NoStationaryPolicy": aoilp.NoStationaryPolicy(""),
    }


@pytest.fixture(scope="module")
def results():
    return make_results()


@pytest.mark.parametrize(("name", "members"), released("members"))
def test_members(results, name, members):
    result, kind = results[name], name.split()[0]
    assert kind.islower() or isinstance(result, getattr(aoilp, kind))
    assert [member for member in members.split() if not hasattr(result, member)] == []


def test_calls_on_results(results):
    env, best, mdp = results["environment"], results["Solution"], results["MDP"]
    env.reset(seed=0)
    assert list(env.action_masks()) == [True, True]
    assert env.policy(agent=lambda observation: 1)[(5,)] == {"send": 1}
    assert results["Rule"](state=mdp.states[5]) == "send"
    assert best.controller(seed=0)(mdp.states[5]) == "send"
    assert sorted(results["Plan"].controller(seed=0)([(5,), (5,)])) == ["idle", "send"]


def test_errors_keep_their_bases():
    failures = (aoilp.TimeLimitReached, aoilp.NoStationaryPolicy)
    others = (aoilp.InvalidInput, aoilp.Infeasible, aoilp.ModelTooLarge, aoilp.SolverFailed)
    assert all(issubclass(error, aoilp.SolverFailed) for error in failures)
    assert all(issubclass(error, aoilp.AoilpError) for error in others)
    assert issubclass(aoilp.InvalidInput, ValueError)


@pytest.mark.parametrize(("name", "arguments"), released("calls"))
def test_arguments_keep_their_places_and_defaults(name, arguments):
    function = reduce(getattr, name.split("."), aoilp)
    now = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}
    by_place, _, by_name = arguments.removesuffix("**").partition("*")
    placed = [word.partition("=")[0] for word in by_place.split()]
    assert [k for k, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(placed)] == placed
    old = dict(word.partition("=")[::2] for word in f"{by_place} {by_name}".split())
    for key, default in old.items():
        # None may come to stand for a default that depends on the other arguments.
        assert key in now
        assert not default or now[key].default in (ast.literal_eval(default), None)
    needed = [k for k, p in now.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    assert set(needed) <= set(old)


def test_members_of_results(small):
    best = aoilp.solve(small, budgets={"sampling": 0.15})
    steady = aoilp.steady_state(small, best.policy)
    run = aoilp.simulate(small, best.policy, 1000)
    members = [
        (small, "n_states n_pairs states actions pair_state pair_action transitions metrics start"),
        (small, "baselines model"),
        (best, "objective values relative_values policy occupation rates prices binding"),
        (best, "certificate method backend solver warm_started pivots mdp metric maximized"),
        (best, "discount budgets floors scenario restriction"),
        (best.policy, "probabilities randomized mdp"),
        (best.certificate, "lower upper gap solver_objective"),
        (aoilp.evaluate(small, best.policy), "objective values relative_values rates"),
        (steady, "rates distribution classes graph"),
        (steady.classes[0], "states period probability"),
        (aoilp.frontier(small, "sampling"), "rates objectives policies prices"),
        (aoilp.formulate(small, backend="pulp"), "problem occupation values gain multipliers"),
        (run, "trace estimates"),
        (run.estimates["age"], "mean low high"),
        (aoilp.sweep(small.model, {"p_success": [0.5]}), "rows axes resumed"),
        (aoilp.Infeasible(""), "attainable conflict"),
        (aoilp.NoStationaryPolicy(""), "objective"),
    ]
    assert [n for result, names in members for n in names.split() if not hasattr(result, n)] == []


@pytest.mark.parametrize(("name", "flags"), released("flags"))
def test_flags(name, flags):
    now = {flag for p in commands.commands[name].params for flag in (*p.opts, *p.secondary_opts)}
    assert set(flags.split()) <= now


@pytest.mark.parametrize(("line", "keys"), released("json"))
def test_json_keys(data, reproduced, line, keys):
    Path("s.csv").write_text("p_arrival\n0.1\n0.3\n")
    shutil.copy(LINKS, ".")
    size = "" if "--model" in line else SMALL
    found = reproduced()[1] if line == "reproduce" else data(f"{line} {size}")
    for path in keys.split():
        inner = found
        for key in path.split("/"):
            assert key == "0" or key in inner, path
            inner = inner[0 if key == "0" else key]


def test_a_parameter_keeps_its_flag_where_a_later_flag_has_its_name(data):
    Path("m.py").write_text(
        "import aoilp\n"
        "def model(per=0.1, grow=1):\n"
        "    return aoilp.MDP.from_pairs([0], [[1]], {'cost': [per * grow]})\n"
    )
    assert data("solve --model m.py:model --average --per 0.25 --grow 3")["objective"] == 0.75
