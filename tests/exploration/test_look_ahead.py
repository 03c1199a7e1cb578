"""A search that no integer cap can end is refused with its true cause, and no valid model is."""

import enum
import math
import random
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest

import aoilp


class State(NamedTuple):
    age: Any
    other: Any


class Plain:
    def __init__(self, age=1):
        self.age = age


@dataclass(eq=False)
class Uncompared:
    age: int = 1


@dataclass(frozen=True)
class Frozen:
    age: Any
    other: Any = None


class Link:
    """``fresh()`` is the state after a delivery, and ``older(state)`` that after any other slot."""

    def __init__(self, fresh, older, max_states=None):
        self.start, self.fresh, self.older, self.max_states = fresh(), fresh, older, max_states
        self.sends = 0

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        sent = action == "send"
        self.sends += sent
        yield 1 - 0.6 * sent, self.older(state), {"cost": 1}
        yield 0.6 * sent, self.fresh(), {"cost": 0}


def nan():
    return float("nan")


@pytest.mark.parametrize(
    ("fresh", "older", "name"),
    [
        (lambda: 1.0, lambda age: age + 1, "state"),
        (lambda: 0, lambda age: age - 0.1, "state"),
        (lambda: State(1.0, "good"), lambda s: State(s.age + 1, s.other), "age"),
        (lambda: State(1, 0.5), lambda s: State(s.age + 1, s.other + 0.5), "other"),
        (lambda: Frozen(np.float64(1)), lambda s: Frozen(s.age + 1), "age"),
    ],
)
def test_a_float_that_grows_is_named_before_the_states_are_listed(fresh, older, name):
    model = Link(fresh, older, max_states=60_000)
    with pytest.raises(aoilp.ModelTooLarge, match=f"growing: {name} .* write 1, not 1.0"):
        aoilp.solve(model)
    assert model.sends < 10_000


def test_a_float_that_overflows_is_named():
    model = Link(lambda: 1.0, lambda age: age + 1 + 0 * 2.0**age)
    with pytest.raises(OverflowError) as caught:
        aoilp.solve(model)
    assert "write 1, not 1.0" in caught.value.__notes__[-1]


@pytest.mark.parametrize(
    ("fresh", "older", "cause"),
    [
        (nan, lambda state: state + 1, "nan holds NaN"),
        (lambda: State(1, nan()), lambda s: State(min(s.age + 1, 9), s.other), "holds NaN"),
        (lambda: State(1, nan()), lambda s: State(s.age + 1, s.other + 1), "holds NaN"),
        (lambda: Frozen(1, np.float32("nan")), lambda s: Frozen(2, s.other + 1), "holds NaN"),
        (Plain, lambda s: Plain(min(s.age + 1, 9)), "Plain has no __eq__"),
        (Uncompared, lambda s: Uncompared(s.age + 1), "Uncompared has no __eq__"),
        (lambda: State(1, Plain()), lambda s: State(s.age + 1, s.other), "Plain has no __eq__"),
        (frozenset, lambda s: frozenset([Plain()]), "Plain has no __eq__"),
    ],
)
def test_states_that_never_equal_earlier_ones(fresh, older, cause):
    model = Link(fresh, older)
    with pytest.raises(aoilp.InvalidInput, match=cause):
        aoilp.solve(model)
    assert model.sends < 30_000


@pytest.mark.parametrize("problem", [{}, {"horizon": 30}])
def test_the_cause_is_named_too_when_the_states_run_out_first(problem):
    with pytest.raises(aoilp.InvalidInput, match="Plain has no __eq__"):
        aoilp.solve(Link(Plain, lambda s: Plain(), max_states=500), **problem)


COUNT = 30_000
RING = [Plain(age) for age in range(COUNT)]
Colour = enum.Enum("Colour", "RED GREEN")


@pytest.mark.parametrize(
    ("fresh", "older"),
    [
        (lambda: 1.0, lambda age: min(age + 1, COUNT)),
        (lambda: 1.0, lambda age: age if age == COUNT else age + 1),
        (lambda: 0.1, lambda age: age if math.isclose(age, COUNT / 10) else age + 0.1),
        (lambda: 0.0, lambda age: age + 1 if (round(age) + 1) % COUNT else 0.0),
        (lambda: RING[0], lambda state: RING[(state.age + 1) % COUNT]),
        (lambda: State(1, math.nan), lambda s: State(min(s.age + 1, COUNT), math.nan)),
        (lambda: State(1, Colour.RED), lambda s: State(min(s.age + 1, COUNT), Colour.GREEN)),
    ],
)
def test_finite_models_are_listed_up_to_the_last_state_allowed(fresh, older):
    assert aoilp.build(Link(fresh, older, max_states=COUNT)).n_states == COUNT


@pytest.mark.parametrize("other", [0.5, math.nan, Colour.RED, object()])
def test_an_integer_beside_such_a_field_still_gets_its_cap(other):
    model = Link(lambda: State(1, other), lambda s: State(s.age + 1, other))
    assert list(aoilp.solve(model).caps) == ["age"]


def test_a_finite_tree_may_have_a_new_object_for_each_node():
    def transitions(node, action):
        for _ in range(2):
            yield 0.5, Plain(node.age + 1) if node.age < 13 else node, {"cost": 1}

    assert aoilp.explore(Plain(), lambda node: [0], transitions).n_states == 2**13 - 1


def test_rules_may_draw_a_random_model():
    draw = random.Random(0).randrange

    def transitions(state, action):
        yield 0.5, (state + 1) % COUNT, {"cost": 1}
        yield 0.5, draw(COUNT), {"cost": 1}

    with pytest.warns(UserWarning, match="draws random numbers"):
        assert aoilp.explore(0, lambda state: [0], transitions).n_states == COUNT
