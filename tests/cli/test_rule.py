import runpy
from pathlib import Path

import one_link
import pytest

import aoilp

LINK = f"rule --model {one_link.__file__}:OneLink --average --budget transmissions=0.4"
SMALL = "rule --queue-size 2 --max-age 6 --max-attempts 2"


def test_the_report_and_the_files(cli):
    code, out, _ = cli(f"{LINK} --out link.h --out link.py --threshold Age --plot map.png")
    assert code == 0
    assert "elif age < 4:\n    send with probability 0.857143, else idle" in out
    assert "A threshold policy in age is optimal in every state." in out
    assert "Wrote link.h, link.py, map.png" in out
    assert "int link_action(long age, double uniform)" in Path("link.h").read_text()
    assert runpy.run_path("link.py")["rule"](age=4, uniform=0) == "send"
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_json(data):
    found = data(f"{LINK} --threshold age")
    assert (found["leaves"], found["loss"], found["features"]) == (3, 0, ["age"])
    assert found["objective"] == pytest.approx(2.3885714)
    assert found["rates"]["transmissions"] == pytest.approx(0.4)
    (row,) = found["thresholds"]["table"]
    assert row == {"where": {}, "threshold": 3, "chance": pytest.approx(6 / 7)}


def test_a_loss_in_percent(data, small):
    found = data(f"{SMALL} --loss 2%")
    rule = aoilp.simplify(aoilp.solve(small), loss=0.02)
    assert (found["leaves"], found["loss"]) == (rule.leaves, pytest.approx(rule.loss))
    assert 0 < found["loss"] <= 0.02


def test_sixty_columns(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    code, out, _ = cli(f"{SMALL} --budget sampling=0.2 --threshold newest_age")
    assert code == 0
    assert max(map(len, out.splitlines())) <= 60


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--leaves 0", 2, "at least 1"),
        ("--loss much", 2, "--loss must be a number"),
        ("--out rule.c", 2, ".h or .py"),
        ("--threshold battery", 2, "unknown feature"),
        ("--x age", 2, "add --plot"),
        ("--leaves 1 --budget expensive=0.004", 3, "found no rule of up to 1 leaf"),
    ],
)
def test_refusals_take_one_line(cli, flags, code, message):
    found, out, error = cli(f"rule {flags}")
    assert (found, out, error.count("\n")) == (code, "", 1)
    assert message in error


def test_the_export_does_not_replace_the_model(cli):
    source = Path(one_link.__file__).read_text()
    Path("link.py").write_text(source)
    assert cli("rule --model link.py:OneLink --out link.py")[0] == 2
    assert Path("link.py").read_text() == source
