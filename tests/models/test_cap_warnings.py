"""Caps that are in a model's own rules."""

import pickle
from itertools import product
from pathlib import Path

import pytest
from evidence import age_models, caps as evidence
from evidence.age_models import Penalty
from matplotlib.figure import Figure
from models.cap_models import MEAN, Age, Cache, CappedLink, coin, model_of

import aoilp

STEEP = CappedLink(penalty=lambda age: 1.9**age)
DOUBT = "a cap may change this value"


def warning_of(model, **problem):
    return aoilp.solve(model, **MEAN, **problem).cap_warning


def test_every_result_warns():
    mdp = aoilp.build(STEEP)
    best = aoilp.solve(mdp, **MEAN)
    results = [
        best,
        aoilp.evaluate(mdp, best),
        aoilp.evaluate(mdp, lambda state: 1, **MEAN),
        aoilp.steady_state(mdp, best),
        aoilp.simulate(mdp, best, 1000),
        aoilp.simplify(best),
        aoilp.frontier(mdp, "sent", **MEAN),
        aoilp.schedule([mdp] * 2, limits={"sent": 2}, **MEAN),
    ]
    for result in results:
        assert "largest age, 20" in result.cap_warning
        assert "Raise limit" in " ".join(repr(result).split())
    (row, *_) = aoilp.sweep(STEEP, {"p": [0.5]}, workers=1, **MEAN).rows
    assert (row["note"], row["status"]) == (best.cap_warning, "ok")


@pytest.mark.parametrize(
    "command",
    ["solve", "compare", "rule", "evaluate --policy always_send", "simulate", "frontier cost"],
)
def test_every_command_warns(cli, data, command):
    file = Path(__file__).parents[2] / "examples" / "one_link.py"
    goal = "--minimize transmissions --budget cost=3" if "cost" not in command else ""
    line = f"{command.replace('cost', 'transmissions')} --model {file}:OneLink --max-age 5 {goal}"
    assert "Raise max_age" in data(line)["cap_warning"]
    assert "largest age, 5" in cli(line)[1]


def test_two_caps_are_told_apart():
    assert "Raise memory and max_age," in warning_of(Cache())
    partly = aoilp.grow(Cache(), "max_age", **MEAN)
    assert "largest since, 8" in partly.cap_warning
    assert "max_age" not in partly.cap_warning
    best = aoilp.grow(Cache(), **MEAN)
    assert (best.objective, best.cap_warning) == (pytest.approx(10.18218, rel=1e-6), None)
    parameters = best.scenario["model"]
    assert best.caps == {"since": parameters["memory"], "age": parameters["max_age"]}


@pytest.mark.parametrize(
    "model",
    [
        CappedLink(limit=2),
        CappedLink(0.0),
        CappedLink(0.1, lambda age: float(age > 20)),
        CappedLink(0.1, lambda age: float(age > 60), price=0.01),
        CappedLink(0.5, lambda age: age + 1e12 * (age > 45), limit=40),
    ],
)
def test_a_cap_that_hides_a_cost(model):
    assert "Raise limit" in warning_of(model)


@pytest.mark.parametrize(
    "model",
    [
        CappedLink(limit=40),
        CappedLink(0.1, lambda age: float(age > 19)),
        CappedLink(penalty=lambda age: min(age, 3), price=100),
        CappedLink(0.1, lambda age: 1 - 0.2**age),
    ],
)
def test_a_cap_that_changes_nothing(model):
    assert warning_of(model) is None


def test_a_cap_without_a_parameter():
    mdp = age_models.link(Penalty(), 0.3, cap=12)
    bare = aoilp.MDP.from_pairs(mdp.pair_state, mdp.transitions, dict(mdp.metrics))
    for each in (mdp, bare, pickle.loads(pickle.dumps(mdp))):
        assert "Raise or remove the cap on state" in warning_of(each)
    assert warning_of(age_models.link(Penalty("step", 11), 0.3, cap=12)) is None
    assert warning_of(age_models.link(Penalty("step", 12), 0.3, cap=12))
    assert "largest state_1" in warning_of(aoilp.joint([mdp, mdp], {"sent": 1}))


@pytest.mark.parametrize("cap", [6, 7, 10])
def test_an_age_that_an_update_only_halves(cap):
    def halving(age, send, top):
        return [(0.2 * send, age // 2 + 1), (1 - 0.2 * send, min(age + 1, top))]

    assert "Raise max_age" in warning_of(type(wrapping(halving))(cap))


def test_an_age_that_can_leap_to_its_cap():
    def transitions(age, send):
        for (a, delivered), (b, sleeps) in product(coin(0.5 * send), coin(0.01)):
            yield a * b, 1 if delivered else min(age + 1 + 30 * sleeps, 20), {"cost": age}

    assert "largest state, 20" in warning_of(aoilp.explore(1, lambda age: (0, 1), transitions))


def test_an_age_that_falls_by_another_counter():
    def transitions(state, send):
        age, lead = state
        for (a, delivered), (b, fresh) in product(coin(0.3 * send), coin(0.3)):
            after = min(age + 1 - lead * delivered, 9)
            yield a * b, (after, after - 1 if fresh else lead * (1 - delivered)), {"cost": age}

    model = model_of((1, 0), lambda *_: (0, 1), lambda s, a, _: transitions(s, a))
    assert "largest state_0, 9" in warning_of(model)


def test_a_field_that_grows_geometrically():
    def transitions(error, _, self):
        return [(0.5, 1, {"cost": error}), (0.5, min(1.8 * error + 1, self.top), {"cost": error})]

    best = aoilp.grow(model_of(1, lambda *_: [0], transitions, top=50), **MEAN)
    assert best.objective == pytest.approx(10, rel=1e-5)


def test_a_metric_that_was_added_later():
    mdp = aoilp.build(CappedLink(0.2, lambda age: 1)).with_metric("area", lambda s, a: s.age**2)
    assert warning_of(mdp) is None
    assert "Raise limit" in warning_of(mdp, minimize="area")
    assert "rate of area may depend on the cap" in repr(aoilp.solve(mdp, **MEAN))


def battery(spends_all):
    def transitions(state, send, self):
        age, energy = state
        used = send * (energy if spends_all else 1)
        for a, delivered in coin(1 - 0.5**used):
            for b, gain in coin(0.8):
                after = (
                    1 if delivered else min(age + 1, 300),
                    min(energy - used + gain, self.max_age),
                )
                yield a * b, after, {"cost": age + 20 * send}

    return model_of((1, 0), lambda s, _: (0, 1) if s[1] else (0,), transitions, max_age=2)


def deadline(is_late):
    def transitions(state, send, self):
        older = min(state.age + 1, self.max_age)
        for probability, after in ((0.2 * send, 1), (1 - 0.2 * send, older)):
            yield (
                probability,
                Age(after),
                {"cost": is_late(state.age, after, self.max_age) + 0.1 * send},
            )

    return model_of(Age(1), lambda *_: (0, 1), transitions, max_age=8)


def wrapping(following):
    def transitions(state, send, self):
        for probability, after in following(state.age, send, self.max_age):
            yield probability, Age(after), {"cost": state.age + 30 * send}

    return model_of(Age(1), lambda *_: (0, 1), transitions, max_age=6)


def fading_battery():
    """A send takes five units less the channel's gain, so every level can fall to 0."""

    def transitions(state, send, self):
        age, energy, gain = state
        left = energy - (5 - gain) if send else min(energy + 1, self.max_age)
        for after in range(4):
            yield 0.25, (1 if send else min(age + 1, 200), left, after), {"cost": age}

    def actions(state, _):
        return (0, 1) if state[1] >= 5 - state[2] else (0,)

    return model_of((1, 0, 0), actions, transitions, max_age=5)


def markov_channel():
    moves = [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]]

    def transitions(state, send, self):
        for after, probability in enumerate(moves[state[1]]):
            for p, delivered in coin(0.6 * send):
                age = 1 if delivered else min(state[0] + 1, 200)
                yield probability * p, (age, after), {"cost": age + send * (3 - state[1])}

    return model_of((1, 0), lambda *_: (0, 1), transitions)


@pytest.mark.parametrize(
    "model",
    [
        fading_battery(),
        markov_channel(),
        battery(spends_all=False),
        battery(spends_all=True),
        deadline(lambda age, after, top: age >= top),
        deadline(lambda age, after, top: age == top),
        deadline(lambda age, after, top: after >= top),
        wrapping(lambda n, send, top: [(1, n % top + 1)]),
        wrapping(lambda n, send, top: [(0.6, min(n + 1, top)), (0.4, max(n - send, 1))]),
        wrapping(lambda n, send, top: [(1 / top, k + 1) for k in range(top)]),
        aoilp.SharedQueue(queue_size=2, max_age=4),
    ],
    ids=[
        "fading",
        "markov",
        "battery",
        "all-at-once",
        "deadline",
        "exact-deadline",
        "deadline-after",
        "clock",
        "queue",
        "channel",
        "paper",
    ],
)
def test_a_largest_value_that_is_part_of_the_problem_is_not_a_cap(model):
    best, grown = aoilp.solve(model, **MEAN), aoilp.grow(model, **MEAN)
    assert (best.cap_warning, grown.caps, grown.objective) == (None, {}, best.objective)


def test_fixed_caps_are_neither_warned_about_nor_raised():
    fixed = type("Fixed", (CappedLink,), {"fixed_caps": "age"})
    assert (warning_of(fixed(0.1)), aoilp.grow(fixed(0.1), **MEAN).mdp.n_states) == (None, 20)


def test_a_result_that_has_not_settled_has_a_warning():
    model = CappedLink(0.5, lambda age: float(age > 3000), price=1e-6)
    small = type("Small", (CappedLink,), {"max_states": 1000})(**vars(model))
    assert "not been seen to settle" in aoilp.grow(small, **MEAN).cap_warning
    assert aoilp.grow(model, **MEAN).objective > 0


def test_plots_ring_the_points_concerned():
    swept = aoilp.sweep(CappedLink(limit=120), {"p": [0.05, 0.9]}, workers=1, **MEAN)
    lines = aoilp.plots.sweep(swept, Figure().subplots()).lines
    assert [line.get_xdata().tolist() for line in lines if line.get_label() == DOUBT] == [[0.05]]
    curve = aoilp.frontier(aoilp.build(CappedLink(limit=60)), "sent", **MEAN)
    lines = aoilp.plots.frontier(curve, Figure().subplots(), baselines=False).lines
    (rings,) = [line.get_xdata() for line in lines if line.get_label() == DOUBT]
    assert rings.tolist() == curve.rates[: len(rings)].tolist()
    assert 0.03 < rings[-1] < 0.06


@pytest.mark.parametrize("seed", [s for s in range(40) if len(evidence.draw(s)[0].start) == 1])
def test_a_sample_of_the_evidence(seed):
    found = evidence.examine(seed)
    assert "uncapped: right" in found
    assert not [text for text in found if text in evidence.FAULTS or "needless" in text]


def test_rounding_does_not_make_a_battery_look_like_an_age():
    assert evidence.examine(288) == ["fixed cap: wrong", "uncapped: right"]
