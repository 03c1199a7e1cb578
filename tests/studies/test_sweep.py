import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import psutil
import pytest

import aoilp

SMALL = aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2)
VERSION_1 = Path(__file__).parents[1] / "data" / "sweep_v1.csv"
# Points above 1 wait for the test's word, which lets it act in the middle of a sweep.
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


def test_infeasible_too_large_and_capped_points_are_rows():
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
        assert row == pytest.approx(fresh, abs=1e-7)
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
def test_a_file_that_is_not_its_own_is_left_alone(tmp_path, old, new, values, message):
    path, text = tmp_path / "grid.csv", VERSION_1.read_text().replace(old, new)
    path.write_text(text)
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.sweep(SMALL, {"p_arrival": values}, budgets={"sampling": 0.15}, out=path)
    assert path.read_text() == text


def test_a_point_that_was_too_large_is_tried_again(tmp_path):
    problem = {"vary": {"queue_size": [1, 4]}, "out": tmp_path / "grid.csv", "workers": 1}
    assert "1 too_large" in repr(aoilp.sweep(aoilp.SharedQueue, **problem, memory_limit="1MB"))
    again = aoilp.sweep(aoilp.SharedQueue, **problem)
    assert (again.resumed, {row["status"] for row in again.rows}) == (1, {"ok"})


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_sweep_resumes(tmp_path, how):
    with gated_sweep(tmp_path, "--workers", "2") as first:
        until_midway(tmp_path)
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


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    def start(*arguments):
        line = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        process = stack.enter_context(
            subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL)
        )
        stack.callback(process.kill)

    with ExitStack() as stack:
        contact = tmp_path / "scheduler.json"
        start(
            "scheduler",
            "--port",
            "0",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            contact,
        )
        until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        sweep = stack.enter_context(gated_sweep(tmp_path, "--scheduler", address))
        stack.callback(sweep.kill)
        until(lambda: list(tmp_path.glob("began-[2-5]-*")))
        _, number, worker = next(tmp_path.glob("began-[2-5]-*")).name.split("-")
        psutil.Process(int(worker)).kill()
        (tmp_path / "go").touch()
        assert "6 ok" in sweep.communicate()[0]
    assert len(list(tmp_path.glob(f"began-{number}-*"))) == 2
    assert pd.read_csv(tmp_path / "grid.csv").objective.tolist() == [0, 1, 2, 3, 4, 5]
