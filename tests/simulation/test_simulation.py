import copy

import numpy as np
import pytest

import aoilp


@pytest.mark.parametrize(
    "parameters",
    [
        {"deadline": 6},
        {"queue_size": 1, "max_age": 30, "p_success": 0.3},
        {"queue_size": 6, "max_age": 5, "max_attempts": 2, "p_arrival": 0.7, "p_success": 0.5},
        {"p_arrival": 1, "max_updates": 1},
        {"p_arrival": 0, "p_success": 0},
        {"max_age": 1},
    ],
    ids=str,
)
def test_every_metric_matches_the_steady_state(parameters):
    mdp = aoilp.SharedQueue(**parameters).build()
    coin = aoilp.Policy(mdp, 1 / np.bincount(mdp.pair_state)[mdp.pair_state])
    for policy in (aoilp.solve(mdp).policy, coin, *mdp.baselines.values()):
        exact = aoilp.steady_state(mdp, policy).rates
        run = aoilp.simulate(mdp, policy, 400_000, seed=1, confidence=0.9999)
        assert list(run.estimates) == list(exact)
        for name, estimate in run.estimates.items():
            assert estimate.low <= exact[name] <= estimate.high, name
        assert run.estimates["age"].high - run.estimates["age"].low < 0.05 * exact["age"]


def test_intervals_cover_about_as_often_as_they_claim(small):
    policy = small.baselines["zero_wait"]
    exact = aoilp.steady_state(small, policy).rates["age"]
    runs = (aoilp.simulate(small, policy, 20_000, seed=s, confidence=0.8) for s in range(200))
    assert 145 < sum(r.estimates["age"].low <= exact <= r.estimates["age"].high for r in runs) < 175


def test_a_seed_fixes_the_run_and_the_matrices_play_no_part(small):
    hollow = copy.copy(small)
    hollow.transitions, hollow._metrics = 0 * small.transitions, {}
    policy = small.baselines["max_sampling"]
    first = aoilp.simulate(small, policy, 5000, seed=3).estimates
    assert aoilp.simulate(hollow, policy, 5000, seed=3).estimates == first
    assert aoilp.simulate(small, policy, 5000, seed=4).estimates != first


def test_the_trace_of_never_sample(small):
    trace = aoilp.simulate(small, small.baselines["never_sample"], 100, trace_slots=8).trace
    assert trace["age"].tolist() == [1, 2, 3, 4, 5, 6, 1, 2]
    assert trace["cost"].tolist() == [1, 2, 3, 4, 5, 6, 100, 2]
