import numpy as np
import pytest
from matplotlib.figure import Figure

import aoilp
from aoilp import plots


@pytest.fixture
def ax():
    """Axes that the test's function must return, labelled and drawable."""
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    axes.figure.draw_without_rendering()


def test_zero_wait_samples_on_the_row_of_the_empty_queue(paper, ax):
    assert plots.policy(aoilp.steady_state(paper, paper.baselines["zero_wait"]), ax) is ax
    dots = ax.collections[0]
    assert ax.get_yticklabels()[0].get_text() == "empty"
    assert np.array_equal(dots.get_array() == 1, dots.get_offsets()[:, 1] == 0)


def test_another_model_gets_bars_even_with_odd_names(ax):
    mdp = aoilp.MDP.from_pairs([0, 1], [[0, 1], [1, 0]], {"cost": [0, 1]}, states=["$\\x$", "b"])
    plots.policy(aoilp.steady_state(mdp, aoilp.solve(mdp).policy), ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.5, 0.5])


def test_age_distribution(small, ax):
    plots.age_distribution(aoilp.steady_state(small, small.baselines["never_sample"]), ax)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([1 / 6] * 6)


def test_frontier_marks_each_baseline_differently(small, ax):
    curve = aoilp.frontier(small, "sampling")
    assert np.array_equal(plots.frontier(curve, ax).lines[0].get_ydata(), curve.objectives)
    assert len({line.get_marker() for line in ax.lines}) == 4


def test_sweep_leaves_a_gap_at_an_infeasible_point(small, ax):
    vary = {"budget.expensive": [0.5, 1e-4], "p_success": [0.7, 0.8]}
    plots.sweep(aoilp.sweep(small.model, vary, workers=1), ax, where={"p_success": 0.8})
    assert ax.lines[0].get_ydata() == pytest.approx(
        [np.nan, aoilp.solve(small).objective], nan_ok=True
    )


def test_trace(small, ax):
    run = aoilp.simulate(small, small.baselines["zero_wait"], 1000)
    assert np.array_equal(plots.trace(run, ax).lines[0].get_ydata(), run.trace["age"])
