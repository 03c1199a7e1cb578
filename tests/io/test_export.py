"""Every solver that reads an export must find the same optimum as `solve`."""

import re
import shutil
import subprocess

import highspy
import numpy as np
import oracles
import pytest

import aoilp
from aoilp.io import write_export
from aoilp.reductions import pose


def optimum_by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value


def optimum_by_cbc(path):
    answer = path.with_suffix(".cbc")
    answer.unlink(missing_ok=True)
    said = subprocess.check_output(["cbc", path, "solve", "solution", answer], text=True)
    assert not re.search(r"[1-9]\d* errors|###", said), said
    return float(re.match(r"Optimal - objective value (\S+)", answer.read_text())[1])


def optimum_by_glpsol(path):
    answer, kind = path.with_suffix(".glpk"), {".mps": "--freemps", ".lp": "--lp"}[path.suffix]
    said = subprocess.check_output(["glpsol", kind, path, "--output", answer], text=True)
    assert "warning" not in said, said
    return float(re.search(r"OPTIMAL\nObjective: +objective = (\S+)", answer.read_text())[1])


def optimum_by_storm(path, formula):
    stormpy = pytest.importorskip("stormpy", minversion="2")
    model, environment = stormpy.build_model_from_drn(str(path)), stormpy.Environment()
    environment.solver().min_max().precision = stormpy.Rational(1e-10)
    result = stormpy.model_checking(model, stormpy.parse_property(formula), environment=environment)
    (start,) = model.initial_states
    return result.get_value(start)


@pytest.fixture(params=["highs", "cbc", "glpsol"])
def reader(request):
    if request.param != "highs" and not shutil.which(request.param):
        pytest.skip(f"{request.param} is not installed")
    return globals()[f"optimum_by_{request.param}"]


@pytest.fixture(scope="module")
def awkward():
    metrics = {"cost": [4, 1, 0], "a b\nEND": [0, 1, 2], "a_b_END": [1, 0, 0], "é:[": [0, 0, 0]}
    metrics |= {"2x": [3, 0, 1], "min": [1, 1, 2]}
    actions = ["x y\n@model", "x_y__model", "é<=1"]
    rows = np.eye(2)[[0, 1, 0]]
    return aoilp.MDP.from_pairs([0, 0, 1], rows, metrics, [0.25, 0.75], pair_actions=actions)


@pytest.fixture(scope="module", params=[0.99, None])
def solved(request, small, awkward):
    """Problems, each with its optimum."""
    units = small
    for name, metric, unit in [("pico", "sampling", 1e-12), ("nano", "sampling", 1e-9)]:
        units = units.with_metric(name, unit * small.metrics[metric])
    units = units.with_metric("vast", 1e18 * small.metrics["app_delivered"])
    units = units.with_metric("slight", 1e-12 * small.metrics["cost"])
    problems = [
        (small, {}),
        (small, {"budgets": {"sampling": 0.25}, "floors": {"app_delivered": 0.34}}),
        (small, {"maximize": "app_delivered", "budgets": {"expensive": 0.09}}),
        (units, {"budgets": {"pico": 0.15e-12}}),
        (units, {"budgets": {"nano": 0.15e-9}}),
        (units, {"floors": {"vast": 0.34e18}}),
        (units, {"minimize": "slight", "budgets": {"pico": 0.15e-12}}),
        (units, {"maximize": "vast", "budgets": {"expensive": 0.09}}),
        (awkward, {"budgets": {"a b\nEND": 1, "a_b_END": 1, "é:[": 1}}),
        (awkward, {"maximize": "a b\nEND", "floors": {"é:[": 0}}),
        (awkward, {"minimize": "é:["}),
        *((oracles.tiny_mdp(seed), {}) for seed in range(6)),
    ]
    if request.param is None:
        metrics = {"cost": [0, 0, 3, 8], "time": [1, 1, 2, 4], "sent": [0, 0, 1, 0]}
        fork = aoilp.MDP.from_pairs([0, 0, 1, 2], np.eye(3)[[1, 2, 1, 2]], metrics)
        timed = small.with_metric("time", 1 + small.metrics["sampling"])
        timed = timed.with_metric("seconds", 1e-12 * timed.metrics["time"])
        problems += [
            (fork, {"per": "time", "budgets": {"sent": 0.2}}),
            (timed, {"per": "time", "budgets": {"sampling": 0.15}}),
            (timed, {"per": "seconds", "budgets": {"sampling": 0.15e12}}),
        ]
    criterion = oracles.criterion(request.param)
    return [
        (pose(mdp, **asked, **criterion), aoilp.solve(mdp, **asked, **criterion).objective)
        for mdp, asked in problems
    ]


@pytest.mark.parametrize("ending", ["mps", "lp"])
@pytest.mark.parametrize("method", ["dual", "primal"])
def test_each_reader_finds_the_same_optimum(solved, reader, tmp_path, ending, method):
    path = tmp_path / f"problem.{ending}"
    for problem, optimum in solved:
        factor = write_export(problem, path, method).factor
        assert reader(path) == pytest.approx(optimum / factor, rel=1e-6, abs=1e-7)


def test_a_change_of_sign_is_told_to_the_user_and_in_the_file(small, tmp_path):
    told = "The optimal cost is minus the file's optimum"
    with pytest.warns(UserWarning, match=told):
        aoilp.export(small, tmp_path / "primal.mps", method="primal")
    assert f"* {told}" in (tmp_path / "primal.mps").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "method"), [("a.mps", "dual"), ("a.lp", "primal")])
def test_otherwise_the_optimum_is_the_objective(small, tmp_path, name, method):
    aoilp.export(small, tmp_path / name, budgets={"sampling": 0.15}, method=method)
    assert optimum_by_highs(tmp_path / name) == pytest.approx(1190.78796)


def test_numbers_that_solvers_would_lose_are_pointed_out(tmp_path):
    mdp = aoilp.MDP.from_pairs([0, 1], [[1 - 1e-11, 1e-11], [0, 1]], {"cost": [0, 1]})
    with pytest.warns(UserWarning, match="range from 1e-11"):
        aoilp.export(mdp, tmp_path / "rare.lp")


def test_storm_reads_back_the_same_optimum(paper, tmp_path):
    path = tmp_path / "mdp.drn"
    aoilp.export(paper, path)
    assert optimum_by_storm(path, 'R{"cost"}min=? [Cdiscount=0.99]') == pytest.approx(433.966280)
    assert optimum_by_storm(path, 'R{"cost"}min=? [LRA]') == pytest.approx(4.499837)


def test_drn_with_awkward_names_and_a_start_distribution(awkward, tmp_path):
    with pytest.warns(UserWarning, match="metric 2x is named _2x"):
        aoilp.export(awkward, tmp_path / "mdp.drn")
    names = {"a b\nEND": "a_b_END_1", "a_b_END": "a_b_END", "2x": "_2x", "min": "min"}
    for metric, name in names.items():
        found = optimum_by_storm(tmp_path / "mdp.drn", f'R{{"{name}"}}max=? [Cdiscount=0.9]')
        assert found / 0.9 == pytest.approx(aoilp.solve(awkward, 0.9, maximize=metric).objective)


def test_what_cannot_be_written(small, tmp_path):
    with pytest.raises(aoilp.InvalidInput, match="DRN cannot hold budgets"):
        aoilp.export(small, tmp_path / "m.drn", budgets={"age": 5})
    with pytest.raises(aoilp.InvalidInput, match=r"\.mps or \.lp or \.drn"):
        aoilp.export(small, tmp_path / "m.txt")
