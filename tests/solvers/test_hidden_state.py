import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hidden_state import HiddenBattery, HiddenChannel, LostFeedback

import aoilp
from aoilp.reductions.hidden import _search as _pomdp

MEAN = {"average": True}
EXAMPLE = Path(__file__).parents[2] / "examples" / "hidden_state.py"


class Tiger:
    """The problem of Kaelbling, Littman and Cassandra. A state is the tiger's door and a hint."""

    def start(self):
        return {(0, None): 0.5, (1, None): 0.5}

    def actions(self, state):
        return ["listen", 0, 1]

    def transitions(self, state, action):
        if action == "listen":
            yield 0.85, (state[0], state[0]), {"reward": -1}
            yield 0.15, (state[0], 1 - state[0]), {"reward": -1}
        for door in () if action == "listen" else (0, 1):
            yield 0.5, (door, None), {"reward": -100 if action == state[0] else 10}

    def observation(self, state):
        return state[1]


class Tiny:
    """Five states with two observations, and rows with some zeros."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        weights = random.random((2, 5, 5)) ** 3 * (random.random((2, 5, 5)) < 0.7) + 0.2 * np.eye(5)
        self.moves = weights / weights.sum(axis=2, keepdims=True)
        self.cost, self.fuel = random.random((2, 2, 5))
        self.first = random.dirichlet(np.ones(5))
        self.start = dict(enumerate(self.first))

    def actions(self, state):
        return [0, 1][:: 1 if state % 3 else -1]

    def transitions(self, state, action):
        amounts = {"cost": self.cost[action, state], "fuel": self.fuel[action, state]}
        return [
            (probability, after, amounts)
            for after, probability in enumerate(self.moves[action, state])
        ]

    def observation(self, state):
        return state % 2

    def least(self, discount, slots, price):
        """The least priced cost of some slots, over every history of actions and observations."""
        cost, seen = self.cost + price * self.fuel, np.arange(5) % 2 == np.arange(2)[:, None]
        levels = [self.first * seen]
        for _ in range(slots - 1):
            after = np.einsum("hs,ast->hat", levels[-1], self.moves)
            levels.append((after[:, :, None] * seen).reshape(-1, 5))
        values = np.zeros(4 * len(levels[-1]))
        for weights in reversed(levels):
            values = (weights @ cost.T + discount * values.reshape(-1, 2, 2).sum(axis=2)).min(
                axis=1
            )
        return values.sum()


def simulated(model, act, slots):
    """Run a controller against the model's rules alone; return each metric's mean."""
    random, state, sums, steps = np.random.default_rng(1), model.start, {}, {}
    state = state() if callable(state) else state
    for draw in random.random(slots).tolist():
        key = state, act(model.observation(state))
        if key not in steps:
            steps[key] = list(model.transitions(*key))
        for probability, state, amounts in steps[key]:  # noqa: B007
            if (draw := draw - probability) < 0:
                break
        for name, amount in amounts.items():
            sums[name] = sums.get(name, 0) + amount / slots
    return sums


@pytest.fixture(scope="module")
def channel():
    return aoilp.solve(HiddenChannel(price=0), **MEAN, budgets={"sent": 0.3})


@pytest.mark.parametrize(
    ("model", "asked", "right"),
    [
        (Tiger(), {"discount": 0.95, "maximize": "reward"}, 19.371368),
        (HiddenChannel(), MEAN, 7.264705),
        (HiddenBattery(), MEAN, 10.069734),
    ],
)
def test_known_optima(model, asked, right):
    best = aoilp.solve(model, **asked, tolerance=1e-6, time_limit=120)
    assert best.objective == pytest.approx(right, abs=1.1e-5)
    assert best.certificate.lower - 5e-7 <= right <= best.certificate.upper + 5e-7


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_against_every_history(seed):
    model, discount, slots = Tiny(seed), 0.3, 9
    least, tail = model.least(discount, slots, 0), discount**slots / (1 - discount)
    for tolerance in (0.2, 1e-3, 1e-6):
        best = aoilp.solve(model, discount, tolerance=tolerance)
        assert best.full_knowledge - 1e-8 <= best.certificate.lower <= least + tail
        assert least <= best.objective <= (least + tail) / (1 - tolerance)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_under_a_budget(seed):
    """By strong duality the optimum is the greatest Lagrangian bound, which is concave."""
    model, discount, slots = Tiny(seed), 0.3, 7
    rates = [aoilp.solve(model, discount, minimize=name).rates["fuel"] for name in ("cost", "fuel")]
    budget = np.mean(rates) + 1e-3
    best = aoilp.solve(model, discount, budgets={"fuel": budget})
    low, high = 0, 100

    def bound(price):
        return model.least(discount, slots, price) - price * budget / (1 - discount)

    for _ in range(40):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (left, high) if bound(left) < bound(right) else (low, right)
    tail = (1 + high) * discount**slots / (1 - discount)
    assert best.rates["fuel"] <= budget * (1 + 1e-9)
    assert best.certificate.lower <= bound(low) + 2 * tail
    assert bound(low) <= best.objective


@pytest.mark.parametrize(
    ("model", "budgets"),
    [
        (HiddenBattery(capacity=4, p_harvest=0.2), {}),
        (HiddenChannel(best=2, price=0), {"sent": 0.3}),
        (LostFeedback(p_feedback=0, price=0), {"sent": 0.37}),
        (LostFeedback(), {}),
    ],
)
def test_the_controller_does_in_a_simulator_what_was_computed(model, budgets):
    best = aoilp.solve(model, **MEAN, budgets=budgets, tolerance=0.02)
    assert simulated(model, best.controller(seed=3), 150_000) == pytest.approx(
        best.rates, rel=0.025
    )
    assert all(best.rates[name] <= level * (1 + 1e-9) for name, level in budgets.items())


def test_a_floor():
    best = aoilp.solve(HiddenChannel(), **MEAN, floors={"sent": 0.8})
    assert 0.8 * (1 - 1e-9) <= best.rates["sent"] < 0.805
    assert best.prices["sent"] > 0
    with pytest.raises(aoilp.Infeasible, match="more knowledge"):
        aoilp.solve(HiddenChannel(), **MEAN, budgets={"cost": 3})


def test_a_stall_gives_the_best_controller(monkeypatch):
    monkeypatch.setattr(_pomdp, "_MOST_BELIEFS", 100)
    with pytest.raises(aoilp.SolverFailed, match="raise tolerance") as stall:
        aoilp.solve(LostFeedback(p_feedback=0), **MEAN)
    best = stall.value.best
    assert best.certificate.gap > 1e-3
    assert best.certificate.lower < 5.8197 < best.objective < 35 / 6 * 1.02
    assert "NOT within the tolerance" in repr(best)


def test_an_age_without_a_cap():
    @dataclass
    class Uncapped(HiddenChannel):
        def __post_init__(self):
            self.max_age = math.inf

    best = aoilp.solve(Uncapped(), **MEAN)
    assert best.objective == pytest.approx(
        aoilp.solve(HiddenChannel(max_age=200), **MEAN).objective, rel=2e-3
    )
    assert best.controller()((10 * best.caps["age"], False)) in ("idle", "send")
    assert aoilp.evaluate(Uncapped(), best).objective == pytest.approx(best.objective, rel=1e-3)
    assert "age" in aoilp.solve(HiddenChannel(max_age=8), **MEAN).cap_warning


def test_the_other_functions_use_the_true_model(channel):
    truth, right = aoilp.build(HiddenChannel(price=0)), pytest.approx(channel.rates)
    for mdp in (channel.mdp, truth):
        assert aoilp.evaluate(mdp, channel).rates == right
        steady = aoilp.steady_state(mdp, channel)
        assert steady.rates == right
        ages = steady.age_distribution()
        assert np.dot([*ages], [*ages.values()]) == pytest.approx(channel.objective)
        run = aoilp.simulate(mdp, channel, confidence=0.999)
        assert run.estimates["cost"].low <= channel.objective <= run.estimates["cost"].high
        assert run.states[0] == (1, 1, False)
        assert aoilp.plots.policy(steady)
    assert aoilp.evaluate(HiddenChannel(0.6, price=0), channel).objective < channel.objective
    assert aoilp.solve(channel.mdp, **channel.scenario["solve"]).objective == channel.objective
    assert aoilp.plots.actions(channel, x="age", y="quality")


def test_beliefs_can_be_read(channel):
    act = channel.controller()
    act((1, False)), act((2, False))
    assert act.belief.features == {"age": 2, "quality": pytest.approx(0.85), "has_sent": 0}
    assert sum(act.belief.probabilities.values()) == pytest.approx(1)
    assert aoilp.thresholds(channel, "quality").holds
    rule = aoilp.simplify(channel, 4)
    assert rule.rates["sent"] <= 0.3 * (1 + 1e-9)
    assert aoilp.evaluate(channel.mdp, rule, **MEAN).rates == pytest.approx(rule.rates)
    assert rule.objective >= channel.certificate.lower
    assert rule.loss < 0.05


def test_saving(channel, tmp_path):
    aoilp.save(channel, tmp_path / "best.npz")
    again = aoilp.load(tmp_path / "best.npz")
    assert (repr(again), again.scenario) == (repr(channel), channel.scenario)
    assert aoilp.evaluate(again.mdp, again).rates == pytest.approx(channel.rates)
    runs = [simulated(HiddenChannel(), each.controller(5), 500) for each in (again, channel)]
    assert runs[0] == runs[1]


def test_nothing_treats_the_state_as_seen(channel, tmp_path):
    truth = aoilp.build(HiddenChannel(max_age=5))
    for mdp in (truth, channel.mdp):
        for work in (
            lambda mdp: aoilp.frontier(mdp, "sent"),
            aoilp.formulate,
            lambda mdp: aoilp.export(mdp, tmp_path / "a.drn"),
            lambda mdp: aoilp.export(mdp, tmp_path / "a.lp"),
            lambda mdp: aoilp.whittle(mdp, "sent"),
            lambda mdp: aoilp.joint([mdp, mdp]),
            lambda mdp: aoilp.schedule([mdp, mdp], limits={"sent": 1}),
            lambda mdp: aoilp.solve(mdp, method="dual"),
            lambda mdp: aoilp.solve(mdp, horizon=3),
            lambda mdp: aoilp.solve(mdp, total=True),
        ):
            with pytest.raises(aoilp.InvalidInput, match="observation"):
                work(mdp)
    assert aoilp.environment(truth).features == ("observed_0", "observed_1")
    assert aoilp.solve(truth.with_metric("one", np.ones(truth.n_pairs))).full_knowledge
    for work in (aoilp.evaluate, aoilp.steady_state, aoilp.simulate):
        with pytest.warns(UserWarning, match="sees the hidden state"):
            work(truth, lambda state: "send" if state.quality else "idle")


def test_states_that_look_alike_must_allow_the_same_actions():
    class Careful(HiddenBattery):
        def actions(self, state):
            return ["serve", "ask"][: 1 + bool(state.battery)]

    with pytest.raises(
        aoilp.InvalidInput, match=r"battery=\d.* and .*battery=\d.*different actions"
    ):
        aoilp.solve(Careful())
    with pytest.raises(aoilp.InvalidInput, match="not an observation"):
        aoilp.solve(Tiger(), maximize="reward").controller()("growl")


def test_a_sweep_has_full_knowledge_beside_the_controller():
    class Peeking(HiddenChannel):
        def baselines(self):
            return {"wise": lambda state: "send" if state.quality else "idle"}

    result = aoilp.sweep(Peeking, {"p_stay": [0.85]}, **MEAN, workers=1)
    rows = {row["policy"]: row for row in result.rows}
    assert rows["optimal"]["objective"] == pytest.approx(7.264705, rel=1e-3)
    assert rows["full_knowledge"]["objective"] == pytest.approx(5.8675048)
    assert rows["wise"]["status"] == "sees_hidden_state"


def test_the_commands(cli, data):
    model = f"--model {EXAMPLE}:HiddenChannel --average"
    best = data(f"solve {model} --out a.npz --plot a.png --top 3")
    assert best["full_knowledge"] < best["objective"] < best["baselines"]["greedy"]
    right = pytest.approx(best["objective"])
    assert data(f"evaluate {model} --policy a.npz")["objective"] == right
    assert data(f"evaluate {model}")["objective"] == right
    assert data(f"compare {model}")["policies"]["optimal"]["objective"] == right
    assert data(f"simulate {model} --slots 5000 --baselines")["long_run"]["cost"] == right
    assert data(f"rule {model} --leaves 3 --threshold quality --plot b.png")["optimum"] == right
    for line in ("verify", "frontier sent", "export --out a.lp", "solve --out a.csv"):
        assert cli(f"{line} {model}")[0] == 2


def test_a_controller_of_a_state_that_is_seen():
    best = aoilp.solve(
        aoilp.MDP.from_pairs([0, 0], [[1], [1]], {"cost": [1, 0], "fuel": [0, 1]}), horizon=1
    )
    act = best.controller()
    assert act(0) == 1
    with pytest.raises(aoilp.InvalidInput, match="is over"):
        act(0)


def test_a_fixed_unknown_is_learnt():
    class TwoLinks:
        def start(self):
            return {(0, None): 0.5, (1, None): 0.5}

        def actions(self, state):
            return [0, 1]

        def transitions(self, state, link):
            success = 0.8 if link == state[0] else 0.2
            yield success, (state[0], True), {"cost": 0}
            yield 1 - success, (state[0], False), {"cost": 1}

        def observation(self, state):
            return state[1]

    assert aoilp.solve(TwoLinks(), **MEAN).objective == pytest.approx(0.2, rel=1e-3)


def test_a_budget_that_is_met_only_by_rare_switching_is_named(tmp_path):
    class Modes:
        start = "on"

        def actions(self, mode):
            return ["stay", "switch"]

        def transitions(self, mode, action):
            after = mode if action == "stay" else {"on": "off", "off": "on"}[mode]
            yield 1, after, {"cost": (mode == "off") + 5 * (after != mode), "fuel": mode == "on"}

        def observation(self, mode):
            return mode

    aoilp.save(aoilp.solve(Modes(), **MEAN, budgets={"fuel": 0.5}), tmp_path / "best.npz")
    assert "only in the very long run" in repr(aoilp.load(tmp_path / "best.npz"))


def test_mistakes_that_would_reveal_the_hidden_state(channel):
    class Named(HiddenChannel):
        observation = "age"

    with pytest.warns(UserWarning, match="is not a method"):
        aoilp.build(Named())
    with pytest.raises(aoilp.InvalidInput, match="not a policy of the true states"):
        channel.policy.extended_to(aoilp.build(HiddenChannel()))
