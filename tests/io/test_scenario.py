from pathlib import Path

import pytest

import aoilp
from aoilp.io import read_scenario
from aoilp.models import Family

DATA = Path(__file__).parents[1] / "data"

SCENARIO = """\
[model]
queue_size = 2
p_arrival = 0.3

[solve]
average = true
method = "accelerated"
budgets = { sampling = 0.2, age = 9 }
"""
FLAGS = "--queue-size 2 --p-arrival 0.3 --average --budget sampling=0.2 --method accelerated"


@pytest.mark.parametrize(
    "saved",
    [
        SCENARIO.encode(),
        SCENARIO.encode("utf-8-sig"),
        SCENARIO.replace("\n", "\r\n").encode("utf-16"),
        SCENARIO.upper().encode(),
        SCENARIO.replace("_", "-").replace('"acc', '" acc').replace("0.3", '"0.3 "').encode(),
        f"# café\nversion = 1\n{SCENARIO}".encode("cp1252"),
    ],
)
def test_a_scenario_as_people_save_it_equals_its_flags(data, saved):
    Path("s.toml").write_bytes(saved)
    found = data("solve --scenario s.toml")
    assert found["objective"] == pytest.approx(data(f"solve {FLAGS}")["objective"])
    assert (found["method"], found["budgets"]) == ("accelerated", {"sampling": 0.2, "age": 9})


def test_a_scenario_and_a_policy_table_of_version_1(data):
    scenario = f"--scenario '{DATA / 'scenario_v1.toml'}'"
    assert data(f"solve {scenario}")["objective"] == pytest.approx(200.54117795650814)
    found = data(f"evaluate {scenario} --policy '{DATA / 'policy_v1.csv'}'")
    assert found["objective"] == pytest.approx(200.54117795650814)


def test_per_grow_and_percentages(tmp_path):
    text = "[solve]\nper = ' time'\ngrow = 'Max Age'\nbudgets = { expensive = '0.45%' }"
    (tmp_path / "s.toml").write_text(text)
    found = read_scenario(tmp_path / "s.toml", Family(aoilp.SharedQueue)).solve
    assert found == {"per": "time", "grow": "max_age", "budgets": {"expensive": 0.0045}}


def test_flags_override_the_scenario(data):
    Path("s.toml").write_text(SCENARIO + "[sweep]\np_success = [0.5, 0.6]\nmax_age = '5:6'\n")
    found = data("solve --scenario s.toml --discount 0.9 --queue-size 1 --budget sampling=0.1")
    assert (found["discount"], found["budgets"]) == (0.9, {"age": 9, "sampling": 0.1})
    assert (found["parameters"]["queue_size"], found["parameters"]["p_arrival"]) == (1, 0.3)
    assert data("sweep --scenario s.toml --p-success 0.9 --workers 1")["axes"] == {
        "max_age": [5, 6]
    }


@pytest.mark.parametrize(
    "command",
    ["compare", "verify", "frontier sampling", "evaluate", "simulate", "export --out a.lp"],
)
def test_every_command_takes_it(data, command):
    Path("s.toml").write_text(SCENARIO)
    found = data(f"{command} --scenario s.toml")
    assert (found["parameters"]["queue_size"], found["discount"]) == (2, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\np_arival = 1", "did you mean 'p_arrival'"),
        ("[modle]", "did you mean 'model'"),
        ("[solve]\ndiscont = 0.9", "did you mean 'discount'"),
        ("[model]\ndiscount = 0.9", "move it to [solve]"),
        ("queue_size = 2", "move it to [model]"),
        ("[model]\nmax_age = 3\nMax_Age = 4", "max_age is given twice"),
        ("[model]\np_arrival = 0,4", "decimal point"),
        ("[model]\np_arrival = [0.1]", "p_arrival must be a number"),
        ("[solve]\nbudgets = 3", "budgets must be a table"),
        ("[solve]\nmethod = dual", "straight quotes"),
        ("[sweep]\nmax_age = '5:1:1'", "first:last:step"),
        ("model = 'link.py:Link'", "only by --model"),
        ("version = 2\n[future]", "version 2"),
        ("[solve]\ngrow = 'max_aeg'", "did you mean 'max_age'"),
        ("a = " + "[" * 3000 + "]" * 3000, "nested more than"),
        ("a = " + "{a = " * 3000 + "1" + "}" * 3000, "nested more than"),
        ("[sweep]\n" + "a." * 100_000 + "a = 1", "nested more than"),
        ("[model]\nmax_age = " + "9" * 5000, "too large"),
        ("[model]\nmax_age = 0x" + "f" * 5000, "too large"),
        ("[sweep]\np_arrival = '0:1:2e-6, 0:1:2e-6, 0:1:2e-6'", "1,500,003 points"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_scenario(cli, text, message):
    Path("s.toml").write_text(text)
    code, out, error = cli("solve --scenario s.toml")
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert "s.toml" in error
    assert message in error
