import csv
import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest

from aoilp import paper
from aoilp.studies import _cross_check

SMALL = "--queue-size 2 --max-age 6 --max-attempts 2"
EXAMPLES = Path(__file__).parents[2] / "examples"
LINK = f"--model '{EXAMPLES / 'one_link.py'}:OneLink'"


def test_solve_fits_a_screen(cli):
    code, out, error = cli("solve")
    assert (code, error) == (0, "")
    assert len(out.splitlines()) <= 24
    assert all(
        part in out for part in ("433.966280", "8,236 states", "32.3% over zero_wait", "gap")
    )


def test_solve_as_json(data):
    found = data("solve --budget expensive=0.004 --floor app_delivered=0.3 --top 2")
    assert (found["states"], found["method"]) == (8236, "accelerated")
    assert found["certificate"]["lower"] <= found["objective"] == pytest.approx(442.911164)
    assert found["prices"] == pytest.approx({"expensive": 28508.73, "app_delivered": 0})
    assert found["long_run"]["expensive"] > found["rates"]["expensive"]
    assert (len(found["randomized"]), len(found["most_visited"])) == (1, 2)


def test_constraints_are_explained(cli):
    out = cli("solve --budget expensive=0.004 --budget late=0.5 --deadline 6")[1]
    assert "late <= 0.5 does not bind" in out
    assert "use --average" in out
    assert "randomises in 1 state" in out
    assert "use --average" not in cli("solve --budget expensive=0.0045 --average")[1]


@pytest.mark.parametrize("command", ["solve", "compare", "frontier sampling", "evaluate"])
def test_a_restricted_optimum_is_called_a_bound(cli, command):
    out = cli(f"{command} --max-updates 1")[1]
    assert "upper bound" in out
    assert "Optimum " not in out


def test_compare(data):
    policies = data("compare --budget sampling=0.4 --out c.csv")["policies"]
    assert policies["zero_wait"]["objective"] == pytest.approx(640.922040)
    with open("c.csv") as file:
        assert [row["meets_bounds"] for row in csv.DictReader(file)] == [
            "True",
            "True",
            "False",
            "True",
        ]


def test_verify_passes_and_can_fail(cli, data, monkeypatch):
    found = data(f"verify {SMALL}")
    assert (found["agree"], len(found["checks"])) == (True, 8)
    honest = _cross_check.solve_posed

    def slightly_wrong_on_pulp(problem, method):
        best = honest(problem, method)
        assert not best.warm_started
        own = best.certificate.solver_objective * (1 + 1e-5 * (best.backend == "pulp"))
        return dataclasses.replace(
            best, certificate=dataclasses.replace(best.certificate, solver_objective=own)
        )

    monkeypatch.setattr(_cross_check, "solve_posed", slightly_wrong_on_pulp)
    code, out, _ = cli(f"verify {SMALL}")
    assert (code, "DISAGREE" in out) == (1, True)


def test_verify_fails_when_a_method_does(cli):
    code, out, _ = cli(f"verify {SMALL} --backend highs --max-iterations 3")
    assert (code, "did not converge" in out) == (1, True)


def test_frontier_writes_each_corner_and_its_policy(cli, data):
    assert len(cli("frontier expensive")[1].splitlines()) <= 24
    found = data(f"frontier sampling {SMALL} --out f.csv --policies corners --plot f.svg")
    with open("f.csv") as file:
        assert [float(row["rate"]) for row in csv.DictReader(file)] == found["rates"]
    third = sorted(Path("corners").iterdir())[2]
    objective = data(f"evaluate {SMALL} --policy {third}")["objective"]
    assert objective == pytest.approx(found["objectives"][2])


def test_a_policy_goes_out_and_comes_back(cli, data):
    best = data(f"solve {SMALL} --budget sampling=0.15 --out p.csv --out s.npz --plot p.pdf")
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")
    assert data(f"evaluate {SMALL} --policy p.csv")["objective"] == pytest.approx(best["objective"])
    assert data("evaluate --policy s.npz")["objective"] == pytest.approx(best["objective"])
    assert data("evaluate --policy s.npz --p-success 0.5")["objective"] > best["objective"]
    assert "leave out max_age" in cli("evaluate --policy s.npz --max-age 7")[2]
    run = data(f"simulate {SMALL} --policy p.csv --slots 2e5 --confidence 0.999 --plot t.png")
    assert (
        run["estimates"]["age"]["low"] < best["long_run"]["age"] < run["estimates"]["age"]["high"]
    )


def test_reproduce(reproduced):
    folder, found = reproduced()
    verdicts = [claim["verdict"] for claim in found["claims"]]
    assert [n for n, verdict in enumerate(verdicts) if verdict == "holds loosely"] == [1, 6, 7]
    assert [n for n, verdict in enumerate(verdicts) if verdict == "does not hold"] == [5]
    assert sorted(path.name for path in folder.iterdir()) == sorted(paper.file_names(".svg"))
    assert [len(list(folder.glob(kind))) for kind in ("*.svg", "*.csv")] == [6, 5]
    findings = (EXAMPLES.parent / "docs" / "model.md").read_text()
    assert (folder / "report.md").read_text().partition("| Claim")[2] in findings


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve --p-arrival 1.2", 2, "p_arrival must be a probability from 0 to 1"),
        ("solve --p-success nan", 2, "p_success must be a probability"),
        ("solve --p-success 0,8", 2, "decimal point"),
        ("solve --queue-size 2.5", 2, "queue_size must be an integer"),
        ("solve --discount 1", 2, "discount must be at least 0 and below 1"),
        ("solve --discount 0.9 --average", 2, "not both"),
        ("solve --method duel", 2, "did you mean 'dual'"),
        ("solve --backend cvxpy --solver nonesuch", 2, "not installed"),
        ("solve --budget expensive", 2, "as in expensive=0.004"),
        ("solve --budget late=0.1", 2, "'late' needs a deadline"),
        ("solve --budget expensiv=0.1", 2, "did you mean 'expensive'"),
        ("solve --p-arival 1", 2, "--p-arrival"),
        ("solve --out nowhere/p.csv", 2, "folder does not exist"),
        ("solve --plot p.gif", 2, ".png or .pdf or .svg"),
        ("solve --scenario missing.toml", 2, "cannot read missing.toml"),
        ("solve --queue-size 8 --max-age 20 --memory-limit 1GB", 2, "set max_updates to"),
        ("evaluate --policy zero_wat", 2, "did you mean 'zero_wait'"),
        ("sweep", 2, "something to vary"),
        ("solve --budget expensive=0.003", 3, "0.00369567"),
        ("solve --time-limit 1e-6", 1, "time limit"),
        ("solve device.toml", 2, "write --scenario device.toml"),
        ("frontier device.toml", 2, "write --scenario device.toml"),
        ("export problem.mps", 2, "write --out problem.mps"),
        ("export --queue-size 2", 2, "Missing option '--out'"),
        ("simulate --confidence high", 2, "'--confidence': it must be a number"),
        ("device.toml", 2, "name a command"),
        ("evaluate p.csv", 2, "write --policy p.csv"),
        ("solve link.py:Link", 2, "write --model link.py:Link"),
        ("solve p_arrival=0.3", 2, "write --p-arrival 0.3"),
        ("solve --budget age=5 sampling=0.3", 2, "--budget sampling=0.3"),
        ("solve --budget expensive<=0.1", 2, "as in expensive=0.004"),
        (f"frontier {SMALL}", 2, "one of age, expensive, sampling"),
        (f"solve --model '{EXAMPLES / 'one_link.py'}'", 2, "one_link.py:OneLink"),
        (f"solve --out {'x' * 300}.csv", 2, "cannot write"),
        (f"solve --scenario {'x' * 300}.toml", 2, "cannot read"),
        (f"solve --model {'x' * 300}.py:M", 2, "no model file"),
        (f"evaluate {SMALL} --policy {'x' * 3000}", 2, "choose from optimal"),
        ("simulate --slots 2.5", 2, "must be an integer"),
        (f"evaluate {LINK} --grow max_age --policy always_send", 2, "leave out --policy"),
        ("solve --model nowhere.py:Model", 2, "no model file"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_an_error_is_one_line(cli, line, code, message):
    found, out, error = cli(f"{line} --json")
    assert (found, out, error.count("\n")) == (code, "", 1)
    assert message in error
    assert len(error) < 700


def test_help_loads_no_solver():
    script = (
        "import sys; from aoilp.cli._main import run; run(['solve', '--help']); print(*sys.modules)"
    )
    *help_text, modules = subprocess.check_output(
        [sys.executable, "-c", script], text=True
    ).splitlines()
    assert "Model parameters:" in help_text
    slow = {"numpy", "numba", "scipy", "highspy", "cvxpy", "pulp", "networkx", "matplotlib"}
    assert not slow & set(modules.split())


def test_corners_of_another_frontier_are_pointed_out(cli):
    assert cli(f"frontier sampling {SMALL} --policies corners")[2] == ""
    assert cli(f"frontier sampling {SMALL} --policies corners")[2] == ""
    assert "another frontier" in cli(f"frontier late --deadline 9 {SMALL} --policies corners")[2]


def test_a_budget_may_be_a_percentage(data):
    assert data(f"solve {SMALL} --budget sampling=15%")["budgets"] == {"sampling": 0.15}


def test_a_metric_may_have_an_equals_sign_in_its_name(data):
    Path("m.py").write_text(
        "import aoilp\n"
        "def model(remark=''):\n"
        "    return aoilp.MDP.from_pairs([0, 0], [[1], [1]], {'cost': [0, 1], 'age>=5': [1, 0]})\n"
    )
    line = "--model m.py:model --average --set remark=a=b"
    found = data(f"solve {line} --budget 'age>=5=0.25'")
    assert (found["objective"], found["parameters"]) == (pytest.approx(0.75), {"remark": "a=b"})
    rows = data(f"sweep {line} --workers 1 --vary 'budget.age>=5=0.25,0.5'")["rows"]
    assert [row["objective"] for row in rows] == pytest.approx([0.75, 0.5])


def test_an_empty_scenario_is_pointed_out(cli):
    Path("empty.toml").write_text("# nothing yet\n")
    code, _, error = cli(f"solve {SMALL} --scenario empty.toml")
    assert (code, "empty.toml sets nothing" in error) == (0, True)


def test_a_users_model_is_simulated_with_its_baselines(data):
    line = f"simulate {LINK} --average --budget transmissions=0.4 --confidence 99.99%"
    found = data(f"{line} --slots 1e5 --baselines --out run.csv --plot run.svg")
    always = found["baselines"]["always_send"]["cost"]
    assert always["low"] < 1 / 0.7 < always["high"]
    assert found["estimates"]["cost"]["low"] < 2.388571 < found["estimates"]["cost"]["high"]
    with open("run.csv") as file:
        means = {(row["policy"], row["metric"]): float(row["mean"]) for row in csv.DictReader(file)}
    assert means["always_send", "cost"] == always["mean"]
    assert means["optimal", "cost"] == found["estimates"]["cost"]["mean"]


def test_a_low_cap_is_pointed_out_and_can_be_grown(cli, data):
    line = f"solve {LINK} --average --budget transmissions=0.02 --p-failure 0 --max-age 30"
    assert "--grow max_age" in cli(line)[1]
    grown = data(f"{line} --grow max_age")
    assert grown["objective"] == pytest.approx(25.5)  # one update in 50 slots
    assert grown["parameters"]["max_age"] == grown["growth"]["value"] > 50
    out = cli(f"{line} --grow max_age")[1]
    assert ("not proof" in out, "--grow" in out) == (True, False)
    assert "--grow" not in cli(f"solve {SMALL}")[1]


def test_every_command_takes_ratios(cli, data):
    Path("m.py").write_text(
        "import aoilp\n"
        "def model():\n"
        "    amounts = {'cost': [6, 2, 1], 'time': [3, 0.5, 0], 'energy': [3, 0, 0]}\n"
        "    mdp = aoilp.MDP.from_pairs([0, 0, 0], [[1], [1], [1]], amounts)\n"
        "    return mdp.with_baseline('quick', lambda s: 1).with_baseline('stuck', lambda s: 2)\n"
    )
    ratios = "--model m.py:model --average --per time"
    # Half of the time goes to each of the first two actions, which cost 2 and 4 per unit of it.
    line = f"{ratios} --budget energy=0.5"
    best = data(f"solve {line}")
    assert (best["per"], best["objective"]) == ("time", pytest.approx(3))
    assert best["long_run"] == pytest.approx({"cost": 3, "time": 1, "energy": 0.5})
    assert "25.0% over quick" in cli(f"solve {line}")[1]
    assert data(f"evaluate {line} --policy quick")["objective"] == pytest.approx(4)
    assert data(f"compare {line}")["policies"]["stuck"]["objective"] is None
    assert data(f"verify {line} --backend highs")["agree"]
    assert data(f"frontier energy {ratios} --plot f.svg")["objectives"] == pytest.approx([4, 2])
    run = data(f"simulate {line} --baselines --slots 1e4 --confidence 0.9999")
    assert run["estimates"]["cost"]["low"] < 3 < run["estimates"]["cost"]["high"]
    assert list(run["baselines"]) == ["quick"]
    swept = data(f"sweep {ratios} --vary budget.energy=0.25 --workers 1")
    assert swept["rows"][0]["objective"] == pytest.approx(3.5)
