"""A command that fails partway still reports and saves what it has."""

import csv
import dataclasses
import errno
import json
import os
import sys
import time
from pathlib import Path

import pytest

import aoilp
from aoilp import queries, reductions
from aoilp._runtime import watch
from aoilp.cli import _limits
from aoilp.cli._request import Request

SMALL = "--queue-size 2 --max-age 6 --max-attempts 2"
LINK = """
import time
class Link:
    start = 1
    def actions(self, age): return ["idle", "send"]
    def transitions(self, age, action):
        yield 1, 1 if action == "send" else min(age + 1, 3), {"cost": age}
"""


def raising(error):
    def function(*_, **__):
        raise error

    return function


@pytest.mark.parametrize(
    ("line", "result"),
    [
        ("solve --out p.csv", "Optimum"),
        ("compare --out p.csv", "Worse by"),
        ("frontier sampling --out p.csv", "Price of relaxing"),
        ("simulate --slots 100 --out p.csv", "Simulated"),
        ("evaluate --plot p.svg", "Result"),
    ],
)
def test_a_full_disk_leaves_the_report(cli, monkeypatch, line, result):
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.ENOSPC, "No space left on device")))
    code, out, error = cli(f"{line} {SMALL}")
    assert (code, result in out, "Wrote" in out, os.listdir()) == (2, True, False, [])
    assert (error.count("\n"), "No space left" in error) == (1, True)


def test_the_other_files_are_written_when_one_fails(cli, monkeypatch):
    monkeypatch.setattr(aoilp, "write_policy", raising(aoilp.InvalidInput("cannot write p.csv")))
    code, out, _ = cli(f"solve {SMALL} --out p.csv --out s.npz --json")
    found = json.loads(out)
    assert (code, found["error"]) == (2, "cannot write p.csv")
    assert aoilp.load("s.npz").objective == found["objective"]


@pytest.mark.parametrize(
    "line", ["solve --plot", "simulate --out", "frontier age --policies", "reproduce --out"]
)
def test_a_bad_output_path_is_refused_before_the_work(cli, monkeypatch, line):
    monkeypatch.setattr(aoilp.SharedQueue, "build", raising(AssertionError("the work began")))
    Path("file").touch()
    assert cli(f"{line} file/{'p.svg' if 'plot' in line else 'p.csv'}")[:2] == (2, "")


def test_an_input_is_not_written_over(cli):
    cli(f"solve {SMALL} --out p.csv")
    before = Path("p.csv").read_bytes()
    code, _, error = cli(f"simulate {SMALL} --policy p.csv --out ./p.csv")
    assert (code, "is read as --policy" in error, Path("p.csv").read_bytes()) == (2, True, before)


def test_the_time_limit_covers_the_writing(cli, monkeypatch):
    def write_for_a_day(*_):
        later = time.monotonic() + 86400
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda: later)
            watch.checkpoint()

    monkeypatch.setattr(aoilp, "write_policy", write_for_a_day)
    code, out, error = cli(f"solve {SMALL} --time-limit 1000 --out p.csv")
    assert (code, "Optimum" in out, "time limit of 1000 s" in error) == (1, True, True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs an alarm signal")
@pytest.mark.parametrize("stuck", ["time.sleep(600)", "Link.actions = lambda *_: time.sleep(600)"])
def test_the_time_limit_ends_a_model_that_is_stuck(cli, monkeypatch, stuck):
    monkeypatch.setattr(_limits, "_OVERTIME_SECONDS", 0.1)
    Path("m.py").write_text(LINK + stuck)
    code, _, error = cli("solve --model m.py:Link --time-limit 0.2")
    assert (code, "time limit of 0.2 s" in error) == (1, True)


@pytest.mark.parametrize("kind", [aoilp.SolverFailed, aoilp.TimeLimitReached])
def test_an_unproven_policy_is_kept_and_labelled(cli, monkeypatch, small, kind):
    best = aoilp.solve(small)
    loose = dataclasses.replace(best.certificate, lower=100.0000009, upper=2000.0000001, gap=0.95)
    unproven = dataclasses.replace(best, certificate=loose)
    monkeypatch.setattr(reductions, "solve_posed", raising(kind("no proof", unproven)))
    code, out, error = cli(f"solve {SMALL} --out p.csv")
    assert (code, error, "Optimum" in out) == (1, "error: no proof\n", False)
    assert "from 100.000000 to 2000.000001" in " ".join(out.split())
    assert list(aoilp.read_policy(small, "p.csv").probabilities) == list(best.policy.probabilities)
    assert json.loads(cli(f"solve {SMALL} --json")[1])["certified"] is False


def test_a_solution_is_saved_though_the_time_runs_out_after_it(cli, monkeypatch):
    solve, clock = Request.solve, time.monotonic

    def slow_solve(request):
        best = solve(request)
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 86400)
        return best

    monkeypatch.setattr(Request, "solve", slow_solve)
    code, out, error = cli(f"solve {SMALL} --time-limit 1000 --out p.csv")
    assert (code, "Optimum" in out, "Wrote p.csv" in out) == (1, True, True)
    assert (error.count("\n"), "time limit" in error) == (1, True)


def test_the_optimum_is_reported_without_a_steady_state(cli, monkeypatch):
    monkeypatch.setattr(queries, "steady_state", raising(aoilp.SolverFailed("too stiff")))
    code, out, error = cli(f"solve {SMALL} --top 3 --budget sampling=0.15")
    assert (code, "Optimum" in out, "Long run" in out, "too stiff" in error) == (
        0,
        True,
        False,
        True,
    )


def test_the_optimum_is_reported_beside_a_faulty_baseline(cli):
    Path("m.py").write_text(LINK + "    baselines = {'bad': lambda age: 1 / 0}")
    code, out, error = cli("solve --model m.py:Link --average")
    assert (code, "cost 1.000000" in out, "m.py, line 8: ZeroDivision" in error) == (2, True, True)


def test_an_unfinished_frontier_is_kept_and_labelled(cli, monkeypatch, small):
    curve = dataclasses.replace(aoilp.frontier(small, "sampling"), complete=False, error=0.0123)
    monkeypatch.setattr(aoilp, "frontier", lambda *_, **__: curve)
    code, out, error = cli(f"frontier sampling {SMALL} --out f.csv")
    assert (code, "Unfinished" in out, "within 2% of" in out) == (1, True, True)
    assert error == "error: interrupted\n"
    with open("f.csv") as file:
        assert {row["relative_error"] for row in csv.DictReader(file)} == {"0.0123"}


def test_an_interrupted_sweep_says_how_to_resume(cli, monkeypatch):
    monkeypatch.setattr(aoilp, "sweep", raising(KeyboardInterrupt()))
    code, _, error = cli("sweep --vary p_arrival=0,1 --out g.csv")
    assert (code, error) == (1, "error: interrupted; the same command resumes from g.csv\n")
