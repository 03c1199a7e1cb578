import math
import signal

import numpy as np
import oracles
import pytest
from scipy import sparse

import aoilp
from aoilp import MDP
from aoilp._runtime import watch
from aoilp.chains import chain_of, occupation_on
from aoilp.reductions import pose
from aoilp.solvers._certificate import Proof
from aoilp.solvers._certified_solver import CertifiedSolver
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.iteration._bellman import Iterate
from aoilp.solvers.iteration._residuals import residual_range

every_method = pytest.mark.parametrize("method", ["auto", "dual", "primal", "opi", "accelerated"])


@pytest.mark.parametrize(
    ("method", "ran"),
    [("auto", ("accelerated", None, False, None)), ("dual", ("dual", "highs", True, 0))],
)
def test_highs_confirms_the_optimal_basis_only_when_asked(paper, method, ran):
    best = aoilp.solve(paper, method=method)
    assert (best.method, best.backend, best.warm_started, best.pivots) == ran
    assert best.certificate.lower <= 433.9662805
    assert best.certificate.upper >= 433.9662795
    assert best.certificate.gap <= 1e-8
    assert best.occupation.sum() == pytest.approx(1)
    assert len(repr(best)) < 400


@pytest.mark.parametrize("seed", range(8))
def test_a_cold_lp_agrees_with_opi_on_random_queues(seed):
    random = np.random.default_rng(seed)
    mdp = aoilp.SharedQueue(
        queue_size=random.integers(1, 4),
        max_age=random.integers(2, 9),
        max_attempts=random.integers(1, 4),
        expensive_cost=random.uniform(0, 300),
        p_arrival=random.random(),
        p_success=random.random(),
    ).build()
    discount = random.uniform(0.5, 0.99)
    lp = aoilp.solve(mdp, discount, method="dual", warm_start=False).certificate
    opi = aoilp.solve(mdp, discount, method="opi").certificate
    assert lp.solver_objective == pytest.approx(opi.solver_objective, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "primal", "accelerated"])
@pytest.mark.parametrize("discount", [0, 0.9, 0.999999, None])
def test_tiny_mdps_against_enumeration(method, discount):
    for seed in range(60):
        mdp = oracles.tiny_mdp(seed)
        best = aoilp.solve(mdp, **oracles.criterion(discount), method=method)
        expected = oracles.optimal_values(mdp, discount) / oracles.horizon(discount)
        achieved = oracles.rates_from_each_state(mdp, best.policy.probabilities, discount)["cost"]
        assert achieved == pytest.approx(expected, abs=1e-8), seed
        assert best.values / oracles.horizon(discount) == pytest.approx(expected, abs=1e-8), seed


@pytest.mark.parametrize("discount", [0.95, 0.9999, None])
@pytest.mark.parametrize("n_successors", [1, 3])
def test_sweeps_agree_with_a_cold_lp_on_sparse_mdps(discount, n_successors):
    mdp = oracles.sparse_mdp(600, n_successors=n_successors)
    fast = aoilp.solve(mdp, **oracles.criterion(discount), method="accelerated")
    lp = aoilp.solve(mdp, **oracles.criterion(discount), method="dual", warm_start=False)
    assert fast.objective == pytest.approx(lp.certificate.solver_objective, rel=1e-7)


@every_method
def test_a_tie(method, puterman):
    best = aoilp.solve(puterman, 10 / 11, maximize="reward", method=method)
    assert best.values == pytest.approx([0, -11], abs=1e-7)


@every_method
def test_one_state(method):
    mdp = MDP.from_pairs([0, 0], [[1], [1]], {"cost": [2, -3]})
    assert aoilp.solve(mdp, 0.5, method=method).objective == pytest.approx(-6)


@every_method
@pytest.mark.parametrize("cost", [0.0, 1.0])
def test_all_costs_equal(method, paper, cost):
    mdp = paper.with_metric("flat", np.full(paper.n_pairs, cost))
    assert aoilp.solve(mdp, 0.9, minimize="flat", method=method).values == pytest.approx(10 * cost)


@every_method
@pytest.mark.parametrize("scale", [1e-9, -1, 1e9])
def test_scaled_costs(method, paper, scale):
    mdp = paper.with_metric("scaled", scale * paper.metrics["cost"])
    best = aoilp.solve(mdp, method=method, **{"minimize" if scale > 0 else "maximize": "scaled"})
    assert best.objective / scale == pytest.approx(433.966280, abs=1e-6)


@pytest.mark.parametrize("method", ["dual", "primal", "accelerated"])
@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("budgets", [{}, {"fuel": 0.5}])
def test_rare_states_get_their_optimal_action(method, warm_start, budgets):
    def transitions(depth, action):
        metrics = {"cost": action != depth % 3, "fuel": depth == 0 and action == 0}
        yield 0.01, min(depth + 1, 12), metrics
        yield 0.99, 0, metrics

    mdp = aoilp.explore(0, lambda depth: range(3), transitions)
    best = aoilp.solve(mdp, budgets=budgets, method=method, warm_start=warm_start)
    assert 0 < best.occupation[mdp.pair_state == 12].sum() < 1e-13
    assert all(best.policy[depth] == {depth % 3: 1} for depth in range(1, 13))


@pytest.mark.parametrize("discount", [0.999999, None])
def test_a_long_cycle_on_which_sweeps_stall(discount):
    size = 3000
    order = np.random.default_rng(0).permutation(size)
    step = sparse.coo_array((np.ones(size), (order, np.roll(order, 1))))
    cost = np.column_stack([np.arange(size) % 2 * 2.0, np.full(size, 1.5)])
    mdp = MDP.from_matrices([step, sparse.eye_array(size)], {"cost": cost})
    best = aoilp.solve(mdp, **oracles.criterion(discount))
    assert best.rates["cost"] == pytest.approx(1, abs=1e-3)
    assert not best.policy.probabilities[1::2].any()


def test_any_values_bound_the_optimum(small):
    best, at = aoilp.solve(small), Iterate.blank(small, 0.99)
    noise = np.random.default_rng(0).normal(size=small.n_states)
    for spread in (1e-6, 1e-3, 10):
        at.relative = best.values + spread * noise
        bound = (at.rate + residual_range(at, small.metrics["cost"])[0]) / 0.01
        assert best.objective - 1000 * spread < bound < best.objective


def test_a_poor_policy_gets_no_certificate(small):
    best, chain = aoilp.solve(small), chain_of(small, small.baselines["zero_wait"])
    proof = Proof(
        pose(small), ToleranceShares(1e-8), best.certificate.lower * 0.01, np.zeros(0), 0.0
    )
    certificate = proof.certify(chain, occupation_on(chain, 0.99))
    poor = oracles.rates(small, small.baselines["zero_wait"].probabilities, 0.99)["cost"] * 100
    assert poor <= certificate.upper <= poor * (1 + 1e-8)
    assert certificate.gap == pytest.approx(1 - best.objective / poor)


@pytest.mark.parametrize("budgets", [{}, {"sampling": 0.15}])
def test_a_tolerance_out_of_reach_raises_with_the_best_policy(small, budgets):
    with pytest.raises(aoilp.SolverFailed, match="relative gap") as error:
        aoilp.solve(small, budgets=budgets, tolerance=1e-20)
    best, optimum = error.value.best, aoilp.solve(small, budgets=budgets).objective
    assert best.objective == pytest.approx(optimum, rel=1e-9)
    assert best.certificate.lower < best.certificate.upper
    assert "not proven optimal" in repr(best)


def test_auto_goes_on_to_the_lp_when_policy_iteration_fails(small, monkeypatch):
    def fail(self):
        raise aoilp.SolverFailed("no certificate")

    expected = aoilp.solve(small).objective
    monkeypatch.setattr(CertifiedSolver, "accelerated", fail)
    best = aoilp.solve(small)
    assert (best.method, best.objective) == ("dual", pytest.approx(expected, rel=1e-9))


def test_opi_raises_at_its_iteration_limit(small):
    with pytest.raises(aoilp.SolverFailed, match="max_iterations"):
        aoilp.solve(small, method="opi", max_iterations=5)


@every_method
def test_the_time_limit_raises(paper, method):
    with pytest.raises(aoilp.TimeLimitReached, match="time_limit"):
        aoilp.solve(paper, method=method, time_limit=1e-6)


def test_ctrl_c_reaches_a_solve(paper):
    def press(_):
        signal.raise_signal(signal.SIGINT)

    with watch.reporting(press, lambda: None), pytest.raises(KeyboardInterrupt):
        aoilp.solve(paper)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"discount": 1}, "discount must be at least 0 and below 1.*average"),
        ({"discount": math.nan}, "discount must be"),
        ({"discount": 0.9, "average": True}, "either discount or average"),
        ({"method": "duel"}, "did you mean 'dual'"),
        ({"backend": "gurobi"}, "choose from highs, pulp, cvxpy"),
        ({"backend": "cvxpy", "solver": "NONESUCH"}, "not installed.*CLARABEL"),
        ({"backend": "pulp", "solver": "NONESUCH"}, "not installed.*HiGHS"),
        ({"solver": "CLARABEL"}, "needs backend"),
        ({"budgets": {"expnsive": 1}}, "did you mean 'expensive'"),
        ({"budgets": {"age": math.nan}}, "budget on age must be a finite"),
        ({"minimize": "age", "maximize": "age"}, "not both"),
        ({"method": "opi", "average": True}, "discounted problems"),
    ],
)
def test_bad_arguments(small, arguments, message):
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.solve(small, **arguments)


@pytest.mark.parametrize("discount", [0.95, None])
@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_a_model_whose_policies_reach_most_states(discount, goal):
    mdp, criterion = oracles.sparse_mdp(7000, n_successors=4), oracles.criterion(discount)
    best = aoilp.solve(mdp, **criterion, **{goal: "cost"})
    afresh = aoilp.evaluate(mdp, best.policy, **criterion)
    assert best.certificate.lower <= afresh.objective <= best.certificate.upper
    assert best.objective == pytest.approx(afresh.objective, rel=1e-9)
    assert best.rates == pytest.approx(afresh.rates)
    lookahead = mdp.metrics["cost"] + (discount or 1) * (mdp.transitions @ afresh.relative_values)
    extreme = getattr(lookahead.reshape(-1, 3), goal[:3])(axis=1)
    assert lookahead[best.policy.probabilities == 1] == pytest.approx(extreme, abs=1e-7)
    constrained = aoilp.solve(mdp, **criterion, **{goal: "cost"}, budgets={"fuel": 0.4})
    assert constrained.rates["fuel"] == pytest.approx(0.4)


@pytest.mark.parametrize("tolerance", [0.1, 0.01])
def test_opi_may_be_as_rough_as_the_tolerance(tolerance):
    mdp = aoilp.SharedQueue(queue_size=2).build()
    rough, best = aoilp.solve(mdp, method="opi", tolerance=tolerance), aoilp.solve(mdp)
    assert rough.certificate.lower <= best.objective <= rough.certificate.upper
    assert rough.certificate.solver_objective != pytest.approx(rough.objective, rel=1e-4)
