"""The rules are called no farther out, and no more often there, than a finite model requires."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import aoilp
from aoilp.exploration import _pumping

pytestmark = pytest.mark.filterwarnings("error")


def link(penalty, older=lambda age: age + 1, **members):
    asked = []

    def transitions(age, send):
        asked.append(int(np.max(age)))
        paid = {"cost": penalty(age)}
        return [(0.8 * send, 1, paid), (1 - 0.8 * send, older(age), paid)]

    rules = {"start": 1, "actions": lambda age: [0, 1], "transitions": transitions}
    return SimpleNamespace(**rules, **members, asked=asked)


def overflowing(age):
    with np.errstate(over="ignore"):
        return np.float64(1.5) ** age  # infinite from 1,751 on


@pytest.mark.parametrize("vectorized", [False, True])
def test_no_call_goes_far_beyond_the_last_finite_amount(vectorized):
    model = link(overflowing, vectorized=vectorized)
    assert aoilp.solve(model, average=True).objective == pytest.approx(0.8 * 1.5 / (1 - 0.3))
    assert max(model.asked) < 3_000


def test_build_names_the_amount_that_is_not_finite():
    with pytest.raises(aoilp.ModelTooLarge, match="an amount is not finite near the state"):
        aoilp.build(link(overflowing))


@pytest.mark.parametrize("penalty", [overflowing, lambda age: 1.5**age])
@pytest.mark.parametrize("last", [300, 1_700])
def test_a_finite_model_that_would_overflow_beyond_its_cap_is_listed(penalty, last):
    for older in (lambda age: min(age + 1, last), lambda age: 1 if age == last else age + 1):
        assert aoilp.build(link(penalty, older)).n_states == last


def test_the_far_calls_cost_little_more_than_the_one_that_is_needed():
    model = link(abs)
    aoilp.solve(model, average=True)
    assert sum(age for age in model.asked if age > 10_000) < 1.2 * 500_000


def test_a_horizon_needs_no_far_call():
    model = link(abs)
    aoilp.solve(model, horizon=400)
    assert max(model.asked) < 10_000


@pytest.mark.parametrize("size", [100, 300, 5_000])
def test_a_table_that_is_long_enough(size):
    table = [1.3 ** min(age, 200) for age in range(size)]
    best = aoilp.solve(link(table.__getitem__), average=True)
    assert (best.objective, best.cap_warning) == (pytest.approx(0.8 * 1.3 / (1 - 0.26)), None)


def test_a_short_table_is_a_mistake():
    with pytest.raises(IndexError):
        aoilp.solve(link([*range(40)].__getitem__), average=True)


@pytest.mark.parametrize(("max_states", "is_slow"), [(None, True), (20_000, False)])
def test_a_slow_far_call_is_announced_before_it_is_made(monkeypatch, recwarn, max_states, is_slow):
    told_by = {}
    model = link(lambda age: told_by.setdefault(age, len(recwarn)) * 0 + age, max_states=max_states)
    clock = SimpleNamespace(monotonic=lambda: 1e-5 * math.fsum(model.asked))
    monkeypatch.setattr(_pumping, "time", clock)
    assert aoilp.solve(model, average=True).objective == pytest.approx(1.25)
    assert told_by[max(told_by)] == len(recwarn) == is_slow
    assert all("a lower max_states" in str(each.message) for each in recwarn)
