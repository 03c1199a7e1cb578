"""Each evaluator alone against SciPy's LU, and the probable states against the whole chain."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import aoilp
from aoilp._runtime import work
from aoilp.chains import ProbableStates, occupation_of
from aoilp.chains.equations import _evaluators, _linear
from aoilp.chains.equations._systems import MultigridSystem, System

SIDE = 40
TURNS = {
    "sweeps": _evaluators._Iteration(System, 400, misses=50),
    "cycles": _evaluators._Iteration(MultigridSystem, 400, misses=2),
    "factorisations": _evaluators._Elimination(1e9),
}


def walk():
    """A walk on a square, which drifts a little and has rates of its own in each state."""
    x, y = np.divmod(np.arange(SIDE**2), SIDE)
    rates = np.random.default_rng(1).uniform(0.5, 1, (4, SIDE**2)) * [[1], [1.1], [1], [0.95]]
    ends = [
        np.clip(x + dx, 0, SIDE - 1) * SIDE + np.clip(y + dy, 0, SIDE - 1)
        for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1))
    ]
    places = np.tile(np.arange(SIDE**2), 4), np.concatenate(ends)
    return sparse.csr_array(((rates / rates.sum(axis=0)).ravel(), places)), 1.0 + x * y


@pytest.fixture(params=TURNS)
def only_one_evaluator(request, monkeypatch):
    monkeypatch.setattr(_evaluators, "_TURNS", (TURNS[request.param],))
    with work.counted() as counts:
        yield
    assert counts[request.param]
    assert bool(counts["factorisations"]) == (request.param == "factorisations")


@pytest.mark.usefixtures("only_one_evaluator")
class TestAlone:
    matrix, cost = walk()
    start, identity = np.eye(SIDE**2)[0], sparse.eye_array(SIDE**2)

    def test_values(self):
        gain, h = _linear.discounted_values(
            self.matrix, self.cost, 0.999, self.start, 0 * self.cost
        )
        expected = spsolve((self.identity - 0.999 * self.matrix).tocsc(), self.cost)
        assert h + gain / 0.001 == pytest.approx(expected, rel=1e-9)

    def test_discounted_distribution(self):
        found = _linear.discounted_distribution(self.matrix, self.start, 0.999, tuple, None)
        expected = spsolve((self.identity - 0.999 * self.matrix.T).tocsc(), 0.001 * self.start)
        assert found == pytest.approx(expected, rel=1e-8)

    def test_stationary_distribution(self):
        found = _linear.stationary(self.matrix, np.zeros(SIDE**2, dtype=int), tuple, None)
        balance = (self.identity - self.matrix.T).tocsc()
        expected = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
        assert found == pytest.approx(expected / expected.sum(), rel=1e-8)

    @pytest.mark.parametrize("transposed", [False, True])
    def test_until_a_border_is_reached(self, transposed):
        inner, leak = _linear.split(self.matrix, np.arange(SIDE, SIDE**2))
        found = _linear.solve_leaky(inner, leak, self.cost[SIDE:], transposed)
        system = sparse.eye_array(len(leak)) - (inner.T if transposed else inner)
        assert found == pytest.approx(spsolve(system.tocsc(), self.cost[SIDE:]), rel=1e-9)


def test_the_last_evaluator_gives_up_with_the_cause(monkeypatch):
    monkeypatch.setattr(_evaluators, "_TURNS", (_evaluators._Iteration(System, 2),))
    with pytest.raises(aoilp.SolverFailed, match="mixes too slowly"):
        _linear.stationary(walk()[0], np.zeros(SIDE**2, dtype=int), tuple, None)


@pytest.mark.parametrize("discount", [0.999, 1.0])
def test_probable_states_give_the_rates_of_the_whole_chain(discount):
    def moves(state, send):
        age, battery = state
        for a, delivered in ((0.7 * send, 1), (1 - 0.7 * send, 0)):
            for b, gain in ((0.4, 1), (0.6, 0)):
                after = 1 if delivered else min(age + 1, 300), min(battery - send + gain, 40)
                yield a * b, after, {"cost": 1.2**age, "sent": send}

    mdp = aoilp.explore((1, 0), lambda state: (0, 1) if state[1] else (0,), moves)
    probable = ProbableStates(mdp, discount, ["cost", "sent"])
    for threshold in (2, 30, 5, 6):
        sends = [age >= threshold and battery > 0 for age, battery in mdp.states]
        choice = np.flatnonzero(mdp.metrics["sent"] == np.array(sends)[mdp.pair_state])
        choice = choice[np.argsort(mdp.pair_state[choice])].astype(np.int32)
        found = probable.occupation(choice)
        assert len(found.pairs) < mdp.n_states / 2
        whole = occupation_of(mdp, choice, discount).rates(mdp)
        assert found.rates(mdp) == pytest.approx(whole, rel=1e-11)
