"""A result's text, its HTML, the command's report and the JSON state the same numbers."""

import html
import re
import runpy
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

import aoilp

EXAMPLES = Path(__file__).parents[2] / "examples"
QUEUE, FLAGS = aoilp.SharedQueue(queue_size=2, max_age=6), "--queue-size 2 --max-age 6"


def example(file, name, **parameters):
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in parameters.items())
    model = runpy.run_path(str(EXAMPLES / file))[name](**parameters)
    return model, f"--model {EXAMPLES / file}:{name} {flags}"


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", text)]


@pytest.fixture
def agree(cli, data):
    """Check that the JSON's value at each dotted path is in all three texts."""

    def check(result, line, *paths):
        found = data(line)
        in_notebook = html.unescape(re.sub(r"<[^>]*>", " ", result._repr_html_()))
        for path in paths:
            keys = [int(key) if re.fullmatch(r"-?\d+", key) else key for key in path.split(".")]
            value = pytest.approx(reduce(getitem, keys, found), rel=1e-5)
            for text in (repr(result), in_notebook, cli(line)[1]):
                assert value in numbers_in(text), (path, text)

    return check


def test_a_solution(agree):
    best = aoilp.solve(QUEUE, budgets={"sampling": 0.15})
    line = f"solve {FLAGS} --budget sampling=0.15"
    agree(best, line, "objective", "certificate.lower", "prices.sampling", "rates.cost")
    assert repr(best).startswith("Solution: ")


@pytest.mark.parametrize(
    ("file", "name", "parameters", "options", "flags"),
    [
        ("one_link.py", "OneLink", {}, {"horizon": 9}, "--horizon 9"),
        ("drone.py", "Drone", {"distance": 4}, {"total": True}, "--total"),
        (
            "update_or_wait.py",
            "UpdateOrWait",
            {"resolution": 0.5},
            {"average": True, "per": "time"},
            "--average --per time",
        ),
    ],
    ids=["horizon", "total", "per"],
)
def test_a_solution_under_each_criterion(agree, file, name, parameters, options, flags):
    model, named = example(file, name, **parameters)
    agree(aoilp.solve(model, **options), f"solve {named} {flags}", "objective", "rates.cost")


def test_a_controller(agree):
    model, named = example("hidden_state.py", "HiddenChannel", max_age=8)
    best = aoilp.solve(model, average=True)
    agree(best, f"solve {named} --average", "objective", "certificate.lower", "full_knowledge")


def test_an_evaluation_and_a_steady_state(agree):
    mdp, line = QUEUE.build(), f"evaluate {FLAGS} --policy zero_wait"
    policy = mdp.baselines["zero_wait"]
    agree(aoilp.evaluate(mdp, policy), line, "objective", "rates.sampling")
    agree(aoilp.steady_state(mdp, policy), line, "long_run.cost", "long_run.sampling")


def test_a_simulation(agree):
    mdp = QUEUE.build()
    run = aoilp.simulate(mdp, mdp.baselines["zero_wait"], 2000)
    line = f"simulate {FLAGS} --policy zero_wait --slots 2000"
    agree(run, line, "estimates.cost.mean", "estimates.cost.low", "estimates.cost.high")


def test_a_frontier(agree):
    curve = aoilp.frontier(QUEUE, "sampling")
    agree(curve, f"frontier sampling {FLAGS}", "rates.-1", "objectives.0", "objectives.-1")


def test_a_sweep(agree):
    result = aoilp.sweep(QUEUE, {"p_arrival": [0.1, 0.2, 0.3]}, workers=1)
    line = f"sweep {FLAGS} --vary p_arrival=0.1,0.2,0.3 --workers 1"
    agree(result, line, "statuses.ok")
    assert f"{result.rows[0]['objective']:.7g}" in result._repr_html_()


def test_a_rule_and_its_thresholds(agree):
    model, named = example("one_link.py", "OneLink")
    best = aoilp.solve(model, budgets={"transmissions": 0.15})
    line = f"rule {named} --budget transmissions=0.15 --threshold age"
    agree(aoilp.simplify(best), line, "objective", "leaves")
    found = aoilp.thresholds(best)
    agree(found, line, "thresholds.table.0.threshold", "thresholds.table.0.chance")


def test_a_plan(agree):
    model, named = example("one_link.py", "OneLink", max_age=20)
    Path("s.csv").write_text("count\n3\n")
    plan = aoilp.schedule([model] * 3, limits={"transmissions": 1}, slots=2000)
    line = f"schedule {named} --sources s.csv --limit transmissions=1 --slots 2000"
    agree(plan, line, "bound", "estimate.mean", "estimate.high", "baselines.round_robin.mean")


def test_an_approximation(agree):
    near = aoilp.approximate(QUEUE, precision=0.1)
    line = f"approximate {FLAGS} --precision 0.1"
    agree(near, line, "bound", "estimate.mean", "estimate.low", "thresholds.0.threshold")
