import highspy
import numpy as np
import oracles
import pytest

import aoilp


def optimum_by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value


def optimum_by_storm(path, formula):
    stormpy = pytest.importorskip("stormpy")
    model, environment = stormpy.build_model_from_drn(str(path)), stormpy.Environment()
    environment.solver().min_max().precision = stormpy.Rational(1e-10)
    result = stormpy.model_checking(model, stormpy.parse_property(formula), environment=environment)
    (start,) = model.initial_states
    return result.get_value(start)


@pytest.fixture(scope="module")
def awkward():
    metrics = {"cost": [4, 1, 0], "a b\nEND": [0, 1, 2], "a-b END": [1, 0, 0], "é:[": [0, 0, 0]}
    actions = ["x y\n@model", "x_y__model", "é<=1"]
    rows = np.eye(2)[[0, 1, 0]]
    return aoilp.MDP.from_pairs([0, 0, 1], rows, metrics, [0.25, 0.75], pair_actions=actions)


@pytest.mark.parametrize("ending", ["mps", "lp"])
@pytest.mark.parametrize("method", ["dual", "primal"])
@pytest.mark.parametrize("discount", [0.99, None])
def test_highs_reads_back_the_same_optimum(small, awkward, tmp_path, ending, method, discount):
    for mdp, problem in [
        (small, {}),
        (small, {"budgets": {"sampling": 0.25}, "floors": {"app_delivered": 0.34}}),
        (small, {"maximize": "app_delivered", "budgets": {"expensive": 0.09}}),
        (awkward, {"budgets": {"a b\nEND": 1, "a-b END": 1, "é:[": 1}}),
        *((oracles.tiny_mdp(seed), {}) for seed in range(10)),
    ]:
        path, problem = tmp_path / f"lp.{ending}", {**problem, **oracles.criterion(discount)}
        aoilp.export(mdp, path, **problem, method=method)
        assert optimum_by_highs(path) == pytest.approx(
            aoilp.solve(mdp, **problem).objective, abs=1e-6
        )


def test_storm_reads_back_the_same_optimum(paper, tmp_path):
    path = tmp_path / "mdp.drn"
    aoilp.export(paper, path)
    assert optimum_by_storm(path, 'R{"cost"}min=? [Cdiscount=0.99]') == pytest.approx(433.966280)
    assert optimum_by_storm(path, 'R{"cost"}min=? [LRA]') == pytest.approx(4.499837)


def test_drn_with_awkward_names_and_a_start_distribution(awkward, tmp_path):
    aoilp.export(awkward, tmp_path / "mdp.drn")
    found = optimum_by_storm(tmp_path / "mdp.drn", 'R{"a_b_END"}max=? [Cdiscount=0.9]')
    assert found / 0.9 == pytest.approx(aoilp.solve(awkward, 0.9, maximize="a b\nEND").objective)


def test_what_cannot_be_written(small, tmp_path):
    with pytest.raises(aoilp.InvalidInput, match="DRN cannot hold budgets"):
        aoilp.export(small, tmp_path / "m.drn", budgets={"age": 5})
    with pytest.raises(aoilp.InvalidInput, match=r"\.mps or \.lp or \.drn"):
        aoilp.export(small, tmp_path / "m.txt")
