"""Reports on narrow screens, and numbers of any size."""

import re
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given, strategies as st
from rich.cells import cell_len

from aoilp._runtime import numbers
from aoilp.cli._output import TimeLeft

SMALL = "--queue-size 2 --max-age 6 --max-attempts 2"
AXES = "--vary p_arrival=0.125,0.25 --vary p_success=0.875 --vary expensive_cost=1234.5"


def numbers_in(text):
    return set(re.findall(r"\d+\.\d+(?:e[-+]\d+)?", text))


@pytest.mark.parametrize(
    "line",
    [
        "solve --budget sampling=0.15 --top 3",
        "compare --budget sampling=0.15",
        "simulate --slots 1000 --baselines",
        "frontier sampling",
        f"sweep --workers 1 {AXES} --vary budget.transmissions=0.625",
    ],
    ids=lambda line: line.split()[0],
)
def test_no_number_is_split_across_lines(cli, monkeypatch, line):
    whole = numbers_in(cli(f"{line} {SMALL}")[1])
    for width in (60, 80):
        monkeypatch.setenv("COLUMNS", str(width))
        out = cli(f"{line} {SMALL}")[1]
        assert max(map(len, out.splitlines())) <= width
        assert numbers_in(out) == whole


@pytest.mark.parametrize(("unit", "shown"), [(3e40, "3e+40"), (3e-40, "3e-40"), (0, "0")])
def test_wide_names_and_extreme_numbers(cli, monkeypatch, unit, shown):
    Path("m.py").write_text(
        "import aoilp\n"
        "def model(unit=1.0):\n"
        "    amounts = {'cost': [unit, 7 * unit], '接收端的信息年龄': [-unit / 7, 1]}\n"
        "    mdp = aoilp.MDP.from_pairs([0, 0], [[1], [1]], amounts)\n"
        "    return mdp.with_baseline('worst', lambda state: 1)\n",
        encoding="utf-8",
    )
    monkeypatch.setenv("COLUMNS", "60")
    out = cli(f"solve --model m.py:model --average --unit {unit}")[1]
    assert f"Optimum  cost {shown}\n" in out
    assert ("85.7% over worst" in out) == bool(unit)
    table = out.split("\n\n")[1].splitlines()
    assert len(set(map(cell_len, table))) == 1


def test_the_report_relates_the_objective_to_its_rate(cli):
    assert "discounted sum. Multiply it by 0.01 (" in cli(f"solve {SMALL}")[1]
    assert "discounted" not in cli(f"solve {SMALL} --average")[1]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_printed_bounds_still_hold(value):
    lower, upper = Fraction(numbers.rounded_down(value)), Fraction(numbers.rounded_up(value))
    assert lower <= Fraction(value) <= upper
    assert upper - lower <= abs(Fraction(value)) / 10**6
    assert len(numbers.number(value)) <= 17


def test_time_left():
    clock = TimeLeft()
    assert clock.added_to("Simulating: 0 of 1,000 slots", 50.0) == "Simulating: 0 of 1,000 slots"
    assert clock.added_to("Simulating: 250 of 1,000 slots", 60.0).endswith(", about 30 s left")
    assert clock.added_to("Writing: 10%", 61.0) == "Writing: 10%"
    assert clock.added_to("Writing: 20%", 91.0) == "Writing: 20%, about 4 min left"
    assert clock.added_to("Writing: 5%", 92.0) == "Writing: 5%"


def test_a_model_cannot_garble_the_output(cli, data):
    Path("m.py").write_text(
        "import aoilp\n"
        "print('loading')\n"
        "def model():\n"
        "    print('building')\n"
        "    return aoilp.MDP.from_pairs([0], [[1]], {'cost': [2]}, states=['a\\rb'])\n"
    )
    assert data("solve --model m.py:model --average")["objective"] == pytest.approx(2)
    assert "a\\rb  " in cli("solve --model m.py:model --top 1")[1]
