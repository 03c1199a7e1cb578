import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import aoilp

SMALL = aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2)
VERSION_1 = Path(__file__).parents[1] / "data" / "sweep_v1.csv"
# Points above 1 wait until the test creates the file "go", so it can act in the middle of a sweep.
GATED = """\
import os, time
from pathlib import Path
import aoilp

def gated(number=0, folder=""):
    class Model:
        def build(self):
            Path(folder, f"began-{number}-{os.getpid()}").touch()
            while number > 1 and not Path(folder, "go").exists():
                time.sleep(0.02)
            return aoilp.MDP.from_pairs([0], [[1]], {"cost": [number]})
    return Model()
"""
# The text from which the digest in sweep_v1_own_model.csv was made.
LINK = """\
class Link:
    start = 1

    def __init__(self, p=0.5, cap=5, name="a, b"):
        self.p, self.cap = p, cap
        self.baselines = {"always": lambda age: "send"}

    def actions(self, age):
        return ["wait", "send"]

    def transitions(self, age, action):
        amounts = {"cost": age, "sent": action == "send"}
        yield self.p * amounts["sent"], 1, amounts
        yield 1 - self.p * amounts["sent"], min(age + 1, self.cap), amounts
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.02)


def gated_sweep(folder, *flags):
    (folder / "gated.py").write_text(GATED)
    line = ["sweep", "--model", "gated.py:gated", "--folder", folder, "--average"]
    line += ["--vary", "number=0:5", "--out", "grid.csv", *flags]
    return subprocess.Popen(
        [sys.executable, "-m", "aoilp", *line], cwd=folder, text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True,
    )  # fmt: skip


def until_midway(folder):
    table = folder / "grid.csv"
    until(lambda: table.exists() and table.read_text().count("\n") == 3)
    until(lambda: len(list(folder.glob("began-*"))) == 4)


def test_rows_are_tidy_and_equal_direct_solves(tmp_path):
    vary = {"p_arrival": "0:0.4:0.2", "discount": [0.9, 0.99]}
    result = aoilp.sweep(aoilp.SharedQueue, vary, out=tmp_path / "grid.csv")
    table = pd.read_csv(tmp_path / "grid.csv")
    assert (len(table), set(table.status)) == (24, {"ok"})
    assert table.objective.tolist() == pytest.approx(pd.DataFrame(result.rows).objective.tolist())
    basic = table.query("p_arrival == 0.4 and discount == 0.99").set_index("policy")
    assert basic.objective.tolist() == pytest.approx(
        [433.96628, 640.92204, 699.012947, 1478.080604]
    )
    assert basic.long_run_expensive["optimal"] == pytest.approx(0.00532965)


def test_infeasible_too_large_and_restricted_points_are_rows():
    vary = {"budget.expensive": [1e-4, 0.5], "max_updates": [None, 1], "max_age": [6, 10**8]}
    rows = aoilp.sweep(SMALL, vary, workers=1).rows
    assert [row["status"] for row in rows[::4]] == [
        *("infeasible", "too_large", "infeasible", "too_large"),
        *("ok", "too_large", "upper_bound", "too_large"),
    ]
    assert (rows[0]["objective"], rows[1]["meets_bounds"], len(rows)) == (None, False, 32)


def test_a_bad_value_ends_the_sweep_before_it_begins(tmp_path):
    with pytest.raises(aoilp.InvalidInput, match="p_arrival must be"):
        aoilp.sweep(SMALL, {"p_arrival": [0.5, 1.5]}, out=tmp_path / "grid.csv", workers=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("cut", [0, 1, 20, 700])
def test_a_file_of_version_1_resumes_wherever_it_was_cut(tmp_path, cut):
    whole, path = VERSION_1.read_bytes(), tmp_path / "grid.csv"
    path.write_bytes(whole[: len(whole) - cut])
    problem = {"vary": {"p_arrival": [0.2, 0.4]}, "budgets": {"sampling": 0.15}, "workers": 1}
    result = aoilp.sweep(SMALL, **problem, out=path)
    assert result.resumed == (2 if cut < 2 else 1)
    for row, fresh in zip(result.rows, aoilp.sweep(SMALL, **problem).rows, strict=True):
        # Several policies attain this discounted optimum, and they differ in the long run.
        tied = [name for name in row if name.startswith("long_run_") and row["policy"] == "optimal"]
        # The file is from another solver, and a price in the thousands has only relative accuracy.
        assert row.pop("price_sampling") == pytest.approx(fresh.pop("price_sampling"))
        assert row | {name: fresh[name] for name in tied} == pytest.approx(fresh, abs=1e-7)
    assert len(pd.read_csv(path)) == 8


@pytest.mark.parametrize(
    ("old", "new", "values", "message"),
    [
        ("", "", [0.2, 0.5], "a different sweep"),
        (",ok,", ",fine,", [0.2, 0.4], "changed in row 2"),
        (",sweep", ",mine", [0.2, 0.4], "not the file of a sweep"),
        ("aoilp1-", "aoilp2-", [0.2, 0.4], "version 2, newer"),
    ],
)
def test_a_foreign_or_edited_file_is_left_alone(tmp_path, old, new, values, message):
    path, text = tmp_path / "grid.csv", VERSION_1.read_text().replace(old, new)
    path.write_text(text)
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.sweep(SMALL, {"p_arrival": values}, budgets={"sampling": 0.15}, out=path)
    assert path.read_text() == text


def test_cut_off_files_of_version_1_resume_from_the_command_line(data):
    Path("link.py").write_bytes(LINK.encode())
    own = "--model link.py:Link --vary cap=4:6 --vary p=0.5,1 --average --budget sent=0.3"
    scenario = f"--scenario '{VERSION_1.with_name('scenario_v1.toml')}'"
    for name, flags, resumed in [("own_model", own, 3), ("ranges", scenario, 2)]:
        shutil.copy(VERSION_1.with_name(f"sweep_v1_{name}.csv"), "grid.csv")
        found = data(f"sweep {flags} --workers 1 --out grid.csv")
        fresh = data(f"sweep {flags} --workers 1")
        assert found["resumed"] == resumed
        objectives = [row["objective"] for row in fresh["rows"]]
        assert pd.read_csv("grid.csv").objective.tolist() == pytest.approx(objectives)


def test_a_point_cut_between_its_rows_is_solved_again(tmp_path):
    path = tmp_path / "grid.csv"
    path.write_text("".join(VERSION_1.read_text().splitlines(keepends=True)[:3]))
    result = aoilp.sweep(
        SMALL, {"p_arrival": [0.2, 0.4]}, budgets={"sampling": 0.15}, workers=1, out=path
    )
    assert (result.resumed, len(pd.read_csv(path))) == (0, 8)


def meddling(act):
    """Return a model that calls ``act`` as its third point is built."""

    class Model:
        def __init__(self, number=0):
            self.number = number

        def build(self):
            if self.number == 2:
                act()
            return aoilp.MDP.from_pairs([0], [[1]], {"cost": [self.number]})

    return Model


def test_a_file_that_is_removed_or_overwritten_meanwhile(tmp_path):
    path, asked = tmp_path / "grid.csv", {"vary": {"number": "0:3"}, "average": True, "workers": 1}
    aoilp.sweep(meddling(path.unlink), **asked, out=path)
    assert pd.read_csv(path).objective.tolist() == [0, 1, 2, 3]
    path.unlink()
    with pytest.raises(aoilp.InvalidInput, match="written by another program"):
        aoilp.sweep(meddling(lambda: path.write_text("mine")), **asked, out=path)
    assert path.read_text() == "mine"


def test_a_million_points_start_without_all_being_made(tmp_path):
    def stop():
        raise KeyboardInterrupt

    class Counted(meddling(stop)):
        def __init__(self, number=0):
            made.append(number)
            self.number = number

    made, path = [], tmp_path / "grid.csv"
    with pytest.raises(KeyboardInterrupt):
        aoilp.sweep(Counted, {"number": "0:999998"}, average=True, workers=1, out=path)
    assert len(made) < 5000
    assert pd.read_csv(path).objective.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"p_arrival": "0:1:2e-6", "p_success": "0:1:2e-6"}, "250,001,000,001 points"),
        ({"max_age": range(10**30)}, "too many values"),
        ({"p_arrival": "0:1.1:0.001", "p_success": "0.5:1:0.01"}, "p_arrival must be"),
    ],
)
def test_a_huge_grid_is_validated_before_it_begins(vary, message):
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.sweep(SMALL, vary)


def test_ratios_and_growing_caps(tmp_path):
    class Sender:
        """A transmission takes two slots. ``per`` is the packet error rate."""

        start = 1

        def __init__(self, per=0.5, cap=4):
            self.per, self.cap = per, cap
            self.baselines = {"always": lambda age: "send"}

        def actions(self, age):
            return ["send"]

        def transitions(self, age, action):
            yield 1 - self.per, 1, {"cost": age, "time": 2}
            yield self.per, min(age + 1, self.cap), {"cost": age, "time": 2}

    asked = {"vary": {"per": [0.5, 0.75]}, "average": True, "workers": 1, "out": tmp_path / "a.csv"}
    rows = aoilp.sweep(Sender, **asked, per="time", grow="cap").rows
    assert [row["objective"] for row in rows] == pytest.approx([1, 1, 2, 2], rel=1e-5)
    assert 4 == rows[0]["cap"] < rows[0]["grown_cap"] <= rows[2]["grown_cap"]
    assert aoilp.sweep(Sender, **asked, per="time", grow="cap").resumed == 2
    for other in ({"per": "time"}, {"grow": "cap"}):
        with pytest.raises(aoilp.InvalidInput, match="a different sweep"):
            aoilp.sweep(Sender, **asked, **other)


def test_a_sweep_as_a_table_in_a_notebook():
    result = aoilp.sweep(SMALL, {"budget.expensive": [1e-4, 0.5]}, workers=1)
    table = result._repr_html_()
    assert table.rpartition("<table>")[2].count("<tr>") == 3
    assert "<td>infeasible</td><td>*1150.713</td>" in table
    assert "* This policy breaks a constraint." in table


def test_a_point_that_was_too_large_is_tried_again(tmp_path):
    problem = {"vary": {"queue_size": [1, 4]}, "out": tmp_path / "grid.csv", "workers": 1}
    assert "1 too_large" in repr(aoilp.sweep(aoilp.SharedQueue, **problem, memory_limit="1MB"))
    again = aoilp.sweep(aoilp.SharedQueue, **problem)
    assert (again.resumed, {row["status"] for row in again.rows}) == (1, {"ok"})


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_sweep_resumes_and_no_other_writes_meanwhile(tmp_path, how):
    with gated_sweep(tmp_path, "--workers", "2") as first:
        until_midway(tmp_path)
        with pytest.raises(aoilp.InvalidInput, match="another run is writing it"):
            aoilp.sweep(SMALL, {"p_arrival": [0.5]}, out=tmp_path / "grid.csv")
        if how == "kill":
            first.kill()
        else:
            os.killpg(first.pid, signal.SIGINT)
        assert "Traceback" not in first.communicate()[0]  # this ends only when the workers have
    (tmp_path / "go").touch()
    with gated_sweep(tmp_path, "--workers", "1") as second:
        assert "2 taken from grid.csv" in second.communicate()[0]
    assert pd.read_csv(tmp_path / "grid.csv").objective.tolist() == [0, 1, 2, 3, 4, 5]
    assert len(list(tmp_path.glob("began-[01]-*"))) == 2


def test_a_worker_that_dies_costs_only_its_point():
    def model(fate=""):
        if fate == "dies" and os.getpid() != home:
            os._exit(1)
        return aoilp.MDP.from_pairs([0], [[1]], {"cost": [1]})

    home = os.getpid()
    rows = aoilp.sweep(model, {"fate": ["", "dies", "lives"]}, workers=2).rows
    assert [row["status"] for row in rows] == ["ok", "failed", "ok"]
    assert "worker died" in rows[1]["note"]


def test_points_of_unknown_size_that_do_not_fit_together_take_turns(tmp_path):
    class Heavy:
        def __init__(self, number=0):
            self.number = number

        def bytes_needed(self):
            return 1

        def build(self):
            (tmp_path / f"{self.number}-{os.getpid()}").touch()
            held = np.ones(70_000_000)
            while len(list(tmp_path.iterdir())) < 3 and not crowded_out():
                time.sleep(0.02)
            return aoilp.MDP.from_pairs([0], [[1]], {"cost": held[:1]})

    def crowded_out():
        return any(not psutil.pid_exists(int(file.name[2:])) for file in tmp_path.iterdir())

    rows = aoilp.sweep(Heavy, {"number": [0, 1]}, workers=2, memory_limit="1.2GB").rows
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert sorted(file.name[0] for file in tmp_path.iterdir()) == ["0", "1", "1"]


def test_a_worker_that_runs_past_the_time_limit_is_ended(monkeypatch):
    class Unresponsive:
        def __init__(self, seconds=0):
            self.seconds = seconds

        def build(self):
            time.sleep(self.seconds)

    monkeypatch.setattr("aoilp.studies._workers._GRACE", 0)
    (row,) = aoilp.sweep(Unresponsive, {"seconds": [600]}, backend="cvxpy", time_limit=0.1).rows
    assert (row["status"], row["note"]) == (
        "failed",
        "its worker was stopped for running past the time limit",
    )
