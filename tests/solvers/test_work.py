"""Models whose structure is hard for the solver: the right value, within a work limit."""

import numpy as np
import pytest
from benchmarks import cases, paper_models
from scipy import sparse
from scipy.optimize import linprog

import aoilp
from aoilp._runtime import work
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.iteration import _multichain


def solved(mdp, **problem):
    with work.counted() as counts:
        return aoilp.solve(mdp, average=True, method="accelerated", **problem), counts


def test_the_shares_stay_within_the_tolerance():
    s = ToleranceShares(1.0)
    assert 2 * s.unconstrained + 2 * s.data < 1
    assert max(2 * s.pricing, s.ratio) + s.recovery + s.upper + s.slack + 2 * s.data < 1


@pytest.mark.parametrize("family", ["solar", "data-queue", "version-age"])
def test_a_field_that_wanders_needs_no_elimination(family):
    mdp = paper_models.FAMILIES[family](0.2)
    best, counts = solved(mdp)
    assert not counts["factorisations"]
    assert counts["cycles"] < 120
    evaluated = aoilp.evaluate(mdp, best.policy, average=True).objective
    assert evaluated == pytest.approx(best.objective, rel=1e-8)


@pytest.mark.parametrize("family", ["two-batteries", "relay"])
def test_columns_on_the_probable_states_agree_with_the_lp(family):
    mdp, budgets = paper_models.FAMILIES[family](0.05), {"sent": 0.25}
    best, counts = solved(mdp, budgets=budgets)
    by_lp = aoilp.solve(mdp, average=True, budgets=budgets, method="dual")
    assert best.objective == pytest.approx(by_lp.certificate.solver_objective, rel=1e-6)
    assert counts["columns"] < 35


def test_an_end_that_is_improbable_but_certain():
    """A link breaks for good after 70 failures in a row."""

    def moves(state, send):
        if state == "broken":
            return [(1, state, {"cost": 100 - 50 * send, "sent": send})]
        age, noise = state
        paid, success = {"cost": age, "sent": send}, 0.5 + 0.4 * send
        older = "broken" if age == 70 else (age + 1, (7 * noise + 1) % 97)
        return [(success, (1, (noise + 1) % 97), paid), (1 - success, older, paid)]

    mdp = aoilp.explore((1, 0), lambda state: (0, 1), moves)
    assert mdp.n_states > 5_000
    assert solved(mdp, budgets={"sent": 0.2})[0].objective == pytest.approx(90, rel=1e-8)


@pytest.mark.parametrize("cap", [7_000, 10_240, 30_000])
def test_a_threshold_in_the_thousands(cap):
    # A cycle waits for T - 1 slots, and then sends until it succeeds: twice on average.
    logs = np.log(np.arange(1, cap + 1))
    tails = np.convolve(np.pad(logs, (0, 79), "edge"), 0.5 ** np.arange(80)[::-1], "valid")
    by_threshold = (logs.cumsum() - logs + tails + 6000) / (np.arange(cap) + 2)
    best, counts = solved(cases.long_wait(cap).to_mdp())
    assert best.objective == pytest.approx(by_threshold.min(), rel=1e-8)
    assert counts["factorisations"] < 30


def test_thousands_of_dead_ends():
    best, counts = solved(cases.dead_ends(2_000).to_mdp())
    # The best of a machine's eight policies, in which a phase lasts 1 / 0.3 or 1 / 0.8 slots.
    fast = np.array(np.unravel_index(np.arange(8), (2, 2, 2))).T
    stays, prices = 1 / (0.3 + 0.5 * fast), np.arange(2_000)[:, None, None] / 2_000
    gains = ((np.arange(3) + prices * fast) * stays).sum(axis=2) / stays.sum(axis=1)
    assert best.objective == pytest.approx(gains.min(axis=1).mean(), rel=1e-8)
    assert counts["factorisations"] < 40


@pytest.mark.parametrize("seed", range(4))
def test_small_components_in_a_batch_and_one_by_one(seed, monkeypatch):
    random, blocks = np.random.default_rng(seed), []
    for _ in range(40):  # each state may stay, go round, or jump at random
        stay, around = np.eye(4), np.roll(np.eye(4), 1, axis=1)
        blocks.append(np.stack([stay, around, random.dirichlet([0.2] * 4, 4)], 1).reshape(12, 4))
    moves = sparse.vstack([np.full((1, 160), 1 / 160), sparse.block_diag(blocks)])
    moves = sparse.hstack([sparse.csr_array((481, 1)), moves], format="csr")
    owners = np.append(0, 1 + np.arange(480) // 3)
    mdp = aoilp.MDP.from_pairs(owners, moves, {"cost": random.integers(-3, 9, 481) / 7})
    together, counts = solved(mdp)
    monkeypatch.setattr(_multichain, "_MANY", 1_000)
    apart, more = solved(mdp)
    assert together.objective == pytest.approx(apart.objective, abs=1e-12)
    assert together.certificate.lower <= apart.objective <= together.certificate.upper
    assert counts["factorisations"] < more["factorisations"] / 2


def test_two_ends_behind_a_large_transient_part():
    arrays = cases.overflow(9)
    best, counts = solved(arrays.to_mdp())
    probabilities = arrays.cost[::4].copy()
    for _ in range(3_000):
        probabilities = (arrays.transitions @ probabilities).reshape(-1, 4).min(axis=1)
    assert best.objective == pytest.approx(probabilities[0], rel=1e-8)
    assert not counts["orderings"]


@pytest.mark.parametrize("seed", [17, 56])
def test_a_slippery_lake_with_level_values(seed):
    is_hole = np.random.default_rng(seed).random((26, 26)) < 0.1
    is_hole[:2, :2] = is_hole[-2:, -2:] = False

    def moves(at, heading):
        if is_hole[at[1], at[0]] or at == (25, 25):
            return [(1, at, {"reward": at == (25, 25)})]
        steps = [((-1, 0), (0, 1), (1, 0), (0, -1))[(heading + turn) % 4] for turn in (-1, 0, 1)]
        ends = (np.clip(np.add(at, step), 0, 25) for step in steps)
        return [(1 / 3, tuple(end.tolist()), {"reward": 0}) for end in ends]

    mdp = aoilp.explore((0, 0), lambda at: range(4), moves)
    # The best probability is the least function that is 1 at the goal and that no step raises.
    owners = sparse.eye_array(mdp.n_states, format="csr")[mdp.pair_state]
    limits = [(float(at == (25, 25)), 1) for at in mdp.states]
    least = linprog(
        np.ones(mdp.n_states),
        mdp.transitions - owners,
        np.zeros(mdp.n_pairs),
        bounds=limits,
        options={"primal_feasibility_tolerance": 1e-10},
    )
    assert solved(mdp, maximize="reward")[0].objective == pytest.approx(least.x[0], abs=1e-6)
