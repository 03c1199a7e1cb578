"""Mistakes that would give another problem than the one that was meant, and sound look-alikes."""

import functools
import random
import secrets
import warnings
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import aoilp

pytestmark = pytest.mark.filterwarnings("error")
either_kind = pytest.mark.parametrize("vectorized", [False, True])


@dataclass
class Link:
    start = 1

    def actions(self, age):
        return ["idle", "send"]

    def older(self, age):
        return np.minimum(age + 1, 80) if isinstance(age, np.ndarray) else min(age + 1, 80)

    def chance(self, age):
        return 0.6

    def amounts(self, age, sent, is_delivered):
        return {"cost": age + 4 * sent, "sent": sent}

    def transitions(self, age, action):
        sent = action == "send"
        p = sent * self.chance(age)
        yield p, 1, self.amounts(age, sent, True)
        yield 1 - p, self.older(age), self.amounts(age, sent, False)


def link(**members):
    return type("Changed", (Link,), members)()


def uncapped(**members):
    return link(older=lambda self, age: age + 1, **members)


def warnings_of(work, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work(*arguments, **options)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("name", "value", "meant"),
    [
        *(
            (name, lambda self, age: 0, "observation")
            for name in ("observations", "observe", "obs", "get_observation", "obsrevation")
        ),
        ("feature", lambda self, age: {}, "features"),
        ("baseline", {"always": lambda age: "send"}, "baselines"),
        ("vectorised", True, "vectorized"),
        ("maxStates", 1_000, "max_states"),
        ("fixed_cap", "state", "fixed_caps"),
        ("Order", lambda self, age: -age, "order"),
    ],
)
def test_a_misspelt_member_draws_one_warning_in_a_solve(name, value, meant):
    (text,) = warnings_of(aoilp.solve, uncapped(**{name: value}), average=True)
    assert f"ignores Changed.{name}" in text
    assert f"the member {meant}," in text


def test_a_misspelt_field_of_a_dataclass():
    @dataclass
    class Misspelt(Link):
        vectorised: bool = True

    with pytest.warns(UserWarning, match="the member vectorized") as caught:
        aoilp.build(Misspelt())
    assert caught[0].filename == __file__


def outside_helper(model, age):
    return min(age + 1, model.max_state)


@pytest.mark.parametrize(
    "members",
    [
        {"observe": lambda self, age: 0.6, "chance": lambda self, age: self.observe(age)},
        {"max_state": 9, "older": lambda self, age: outside_helper(self, age)},
        {"observations": lambda self, age: 0, "observation": lambda self, age: age},
        {"observations": 5, "baseline": 0.3},
        {"simulate": lambda self, policy, slots: None, "border": lambda self, age: 0},
    ],
)
def test_a_similar_name_may_be_sound(members):
    assert warnings_of(aoilp.build, link(**members)) == []


SOURCES = {
    "random": lambda: random.random,
    "own": lambda: random.Random(1).random,
    "numpy": lambda: np.random.rand,
    "generator": lambda: np.random.default_rng(1).random,
    "legacy": lambda: np.random.RandomState(1).rand,
    "new generator": lambda: lambda: np.random.default_rng().random(),
    "new own": lambda: lambda: random.Random().random(),
    "system": lambda: secrets.SystemRandom().random,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("rule", ["start", "actions", "chance", "observation"])
def test_a_draw_is_noticed_even_if_it_never_changes_the_answer(rule, source):
    draw = SOURCES[source]()
    answer = {"start": 1, "actions": ["idle", "send"], "chance": 0.6, "observation": 0}[rule]
    (text,) = warnings_of(aoilp.build, link(**{rule: lambda *_: answer if draw() < 2 else None}))
    assert rule.replace("chance", "transitions") in text
    assert "draws random numbers" in text


@either_kind
def test_a_draw_in_one_state_of_rules_without_a_model(vectorized):
    model = link(rng=np.random.default_rng(0))
    model.chance = lambda age: 0.6 + (0 * model.rng.random() if np.any(age == 77) else 0)
    with pytest.warns(UserWarning, match="list each with its probability"):
        aoilp.explore(1, model.actions, model.transitions, vectorized=vectorized)


def test_rules_that_remember_their_calls():
    calls = count()
    with pytest.warns(UserWarning, match="answers differently"):
        aoilp.build(link(chance=lambda self, age: 1 / (2 + next(calls))))


def test_the_check_takes_its_draws_back():
    used, fresh = random.Random(3), random.Random(3)
    with pytest.warns(UserWarning, match="draws random numbers"):
        aoilp.build(link(chance=lambda self, age: used.uniform(0.1, 0.9)))
    assert used.random() == [fresh.random() for _ in range(2 * 80 + 1)][-1]


def test_rules_may_count_cache_and_seed():
    calls, generator = [], random.Random(0)

    def reseeded(self, age):
        generator.seed(age)
        return generator.uniform(0.1, 0.9)

    cached = functools.cache(lambda age: generator.uniform(0.1, 0.9))
    for chance in (
        lambda self, age: calls.append(age) or 0.6,
        lambda self, age: cached(age),
        lambda self, age: np.random.default_rng(age).uniform(0.1, 0.9),
        reseeded,
    ):
        assert warnings_of(aoilp.build, link(chance=chance)) == []


class Reading:
    pass


@pytest.mark.parametrize(
    ("observation", "kind"),
    [
        (lambda self, age: (each for each in [age]), "generator"),
        (lambda self, age: map(abs, [age]), "map"),
        (lambda self, age: Reading(), "Reading"),
        (lambda self, age: (age, Reading() if age == 33 else None), "Reading"),
    ],
)
def test_an_observation_that_equals_only_itself(observation, kind):
    with pytest.raises(aoilp.InvalidInput, match=f"a new {kind} each time.*return state.age"):
        aoilp.build(link(observation=observation))


def test_an_observation_may_be_one_of_some_fixed_objects():
    readings = Reading(), Reading()
    assert warnings_of(aoilp.build, link(observation=lambda self, age: readings[age > 3])) == []


def in_branches(first, second):
    return lambda self, age, sent, is_delivered: {"cost": age, (first, second)[is_delivered]: sent}


@either_kind
@pytest.mark.parametrize(
    "names",
    [
        ("sent", "snet"),
        ("sent", "Sent"),
        ("energy", "enrgy"),
        ("tx_power", "txPower"),
        ("drop", "drops"),
    ],
)
def test_a_metric_that_is_misspelt_in_one_branch(names, vectorized):
    model = uncapped(amounts=in_branches(*names), vectorized=vectorized)
    (text,) = warnings_of(aoilp.solve, model, average=True)
    assert all(repr(name) in text for name in names)


def test_a_metric_that_is_misspelt_beyond_the_first_cap():
    model = uncapped(amounts=lambda self, age, *_: {"cost" if age < 50 else "cots": age})
    with pytest.warns(UserWarning, match="'cost' and 'cots'"):
        aoilp.solve(model, discount=0.5)


@either_kind
@pytest.mark.parametrize(
    "amounts",
    [
        in_branches("age_1", "age_2"),
        in_branches("sent_a", "sent_b"),
        in_branches("sentA", "sentB"),
        in_branches("late", "rate"),
        in_branches("tx", "rx"),
        in_branches("used", "unused"),
        lambda self, age, sent, _: {"cost": age, "sent": sent, "spent": not sent},
    ],
)
def test_similar_metrics_may_be_sound(amounts, vectorized):
    assert warnings_of(aoilp.build, link(amounts=amounts, vectorized=vectorized)) == []


def timed(self, age, sent, is_delivered):
    return {"cost": age, "sent": sent, "time": 0.25}


@pytest.mark.parametrize("make", [link, uncapped, lambda **m: aoilp.build(link(**m))])
@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        ({"horizon": 120, "budgets": {"sent": 15}}, "give 15 / 120 = 0.125"),
        ({"discount": 0.9, "budgets": {"sent": 2}}, "give 2 / 10 = 0.2"),
        ({"average": True, "budgets": {"sent": 15}}, "never above 1. A budget is a rate per slot"),
        ({"average": True, "floors": {"sent": -1}}, "never below 0"),
        ({"average": True, "per": "time", "budgets": {"sent": 5}}, "per time is never above 4"),
    ],
)
def test_a_constraint_that_no_policy_can_violate(make, problem, advice):
    (text,) = warnings_of(aoilp.solve, make(amounts=timed), **problem)
    assert advice in text


@pytest.mark.parametrize(
    "problem",
    [
        {"budgets": {"sent": 1}},
        {"floors": {"sent": 0}},
        {"per": "time", "budgets": {"sent": 3}},
        {"minimize": "sent", "budgets": {"cost": 60}},
    ],
)
def test_constraints_that_may_bind_or_end_a_sweep(problem):
    assert warnings_of(aoilp.solve, uncapped(amounts=timed), average=True, **problem) == []


def test_a_budget_on_a_total_is_no_rate():
    def transitions(is_done, action):
        paid = {"cost": not is_done, "sent": not is_done}
        return [(0.1, True, paid), (0.9, is_done, paid)]

    model = SimpleNamespace(start=False, actions=lambda state: [0], transitions=transitions)
    assert warnings_of(aoilp.solve, model, total=True, budgets={"sent": 15}) == []


def test_the_command_line_shows_the_warnings(cli):
    Path("link.py").write_text(
        "class Link:\n"
        "    start = 1\n"
        "    def actions(self, age): return [0, 1]\n"
        "    def observations(self, age): return 0\n"
        "    def transitions(self, age, send): yield 1, 2 - send, {'cost': age, 'sent': send}\n"
    )
    found = warnings_of(cli, "solve --model link.py:Link --average --budget sent=15")
    assert "ignores Link.observations" in found[0]
    assert "sent <= 15 has no effect" in found[1]


def test_a_policy_or_a_baseline_that_draws():
    def draws(age):
        return random.choice(["idle", "send"])

    with pytest.warns(UserWarning, match="the policy draws random numbers"):
        aoilp.evaluate(Link(), draws)
    with pytest.warns(UserWarning, match="the baseline coin draws random numbers"):
        aoilp.build(type("Compared", (Link,), {"baselines": {"coin": draws}})())
    aoilp.evaluate(Link(), lambda age: {"idle": 0.5, "send": 0.5})
