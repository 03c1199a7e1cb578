"""Models that mislead a guess about a cap, and what is derived from a model that has none."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
from models.cap_models import MEAN, Age, CappedLink, Link, coin, model_of

import aoilp

Mismatch = namedtuple("Mismatch", "distance age")


@dataclass
class Jammer:
    price: float = 40
    limit: float = np.inf
    start = Age(1)

    def actions(self, state):
        return [0, 1]

    def transitions(self, state, jams):
        gain = {"gain": state.age - self.price * jams}
        yield 0.8 * (not jams), Age(1), gain
        yield 1 - 0.8 * (not jams), Age(min(state.age + 1, self.limit)), gain


@dataclass
class IncorrectInformation:
    """The distance between a source and its estimate is at most 6 by nature."""

    p: float = 0.3
    start = Mismatch(0, 0)

    def actions(self, state):
        return [0, 1]

    def transitions(self, state, send):
        paid = {"cost": state.age, "sent": send}
        for chance, delivered in coin(0.8 * send):
            distance, age = (0, 0) if delivered else state
            farther = 5 if distance == 6 else distance + 1
            for move, now in (
                (1 - 2 * self.p, distance),
                (self.p, abs(distance - 1)),
                (self.p, farther),
            ):
                yield chance * move, Mismatch(now, self.older(age + now) if now else 0), paid

    def older(self, age):
        return age


def fined(is_fined, **parameters):
    return Link(0.6, lambda age: min(age, 5) + 1e4 * is_fined(age), **parameters)


def test_an_adversary_who_gains_from_the_age():
    # Jamming for ever gains the sum of (t + 1 - 40) 0.99^t.
    best = aoilp.solve(Jammer(), 0.99, maximize="gain")
    assert (best.objective, best.cap_warning) == (pytest.approx(6000, rel=1e-6), None)
    warning = aoilp.solve(Jammer(limit=30), 0.99, maximize="gain").cap_warning
    assert "Raise limit" in warning
    assert "With limit at" in warning


def test_a_cost_that_is_the_least_of_two_ages():
    def transitions(ages, who, _):
        p = 0 if who is None else (0.8, 0.2)[who]
        paid = {"cost": min(ages) + 200 * (who is not None)}
        yield p, tuple(1 if at == who else age + 1 for at, age in enumerate(ages)), paid
        yield 1 - p, tuple(age + 1 for age in ages), paid

    best = aoilp.solve(model_of((1, 1), lambda *_: [None, 0, 1], transitions), **MEAN)
    # Only the better sensor is used, so this is one link with the threshold k.
    lengths = np.arange(1, 100) * 0.8 + 0.2
    right = ((lengths**2 + 0.2) / (1.6 * lengths) + 0.5 + 200 / lengths).min()
    assert (best.objective, best.cap_warning) == (pytest.approx(right, rel=1e-6), None)


def test_a_fine_at_one_age():
    best = aoilp.solve(fined(lambda age: age == 100, price=50), 0.99)
    far = CappedLink(0.6, lambda age: min(age, 5) + 1e4 * (age == 100), 50, limit=3000)
    right = aoilp.solve(aoilp.build(far), 0.99).objective
    assert (best.objective, best.cap_warning) == (pytest.approx(right, rel=1e-7), None)
    assert right == pytest.approx(540.68, abs=0.01)


def test_a_policy_that_hides_from_a_recurring_fine_gets_a_warning():
    model = Link(0.6, lambda age: min(age, 5) + 10 * (age % 100 == 0), price=500)
    assert "rules differ beyond it" in aoilp.solve(model, **MEAN).cap_warning


def test_a_result_says_what_was_compared():
    assert "the same at caps of 32 and 512" in repr(aoilp.solve(Link(0.7), **MEAN))


@pytest.mark.parametrize(("change", "has_warning"), [(3e-4, True), (3e-5, False)])
def test_the_size_of_a_change_that_draws_a_warning(change, has_warning):
    # Always sending gives a mean age of (1 - q^limit) / p, so the relative error is q^limit.
    model = CappedLink(1 - change ** (1 / 20), limit=20)
    assert bool(aoilp.solve(model, **MEAN).cap_warning) == has_warning


def test_a_slow_tail_is_followed_to_a_millionth():
    assert aoilp.solve(Link(0.004), **MEAN).objective == pytest.approx(250, rel=1e-6)


def test_a_finite_baseline_with_a_very_slow_tail_settles():
    found = aoilp.evaluate(Link(4e-4), lambda state: 1, **MEAN)
    assert (found.objective, found.cap_warning) == (pytest.approx(2500, rel=1e-6), None)


def test_a_threshold_beyond_the_first_caps():
    problem = {**MEAN, "budgets": {"sent": 0.06}}
    found = aoilp.thresholds(aoilp.solve(IncorrectInformation(), **problem))
    far = type("Far", (IncorrectInformation,), {"older": lambda self, age: min(age, 900)})
    right = aoilp.thresholds(aoilp.solve(aoilp.build(far()), **problem))
    assert found.table[(1,)] == 69
    assert (found.table, found.up_to, found.cap_warning) == (right.table, {}, None)


def test_a_row_that_never_acts_says_how_far_that_is_known():
    def transitions(state, send, _):
        age, is_good = state
        for p, now in coin(0.5):
            yield p, (1 if send else age + 1, now), {"cost": age + send * (3 if is_good else 5000)}

    best = aoilp.solve(model_of((1, 1), lambda *_: [0, 1], transitions), **MEAN)
    found = aoilp.thresholds(best, "state_0")
    assert found.table[(0,)] == np.inf
    assert found.up_to == {(0,): best.caps["state_0"]}
    assert "never" not in repr(found)
    assert "as far as the caps show" in " ".join(repr(found).split())


def two_links(limit=np.inf):
    def transitions(ages, who, self):
        older, paid = (
            tuple(min(age + 1, self.limit) for age in ages),
            {"cost": 3 * ages[0] + ages[1]},
        )
        p = (0.5, 0.9)[who]
        yield p, (*older[:who], 1, *older[who + 1 :]), paid
        yield 1 - p, older, paid

    return model_of((1, 1), lambda *_: [0, 1], transitions, limit=limit)


def test_thresholds_that_change_with_the_caps_are_left_out():
    found = aoilp.thresholds(aoilp.solve(two_links(), **MEAN), "state_0")
    right = aoilp.thresholds(aoilp.solve(aoilp.build(two_links(200)), **MEAN), "state_0")
    given = {key: value for key, value in found.table.items() if key not in found.up_to}
    assert len(given) > 20
    assert given == {key: right.table[key] for key in given}
    assert all(right.table[key] > reach for key, reach in found.up_to.items())
    assert not found.unsettled & found.table.keys()


def test_a_guess_changes_no_threshold():
    declared = type("Declared", (type(two_links()),), {"fixed_caps": ("state_0", "state_1")})
    guessed, known = (
        aoilp.thresholds(aoilp.solve(m, **MEAN), "state_0") for m in (two_links(30), declared(30))
    )
    assert guessed.table == known.table
    assert ("higher limit" in guessed.cap_warning, known.cap_warning) == (True, None)


def test_a_bounded_distance_changes_no_frontier():
    declared = type("Declared", (IncorrectInformation,), {"fixed_caps": "distance"})
    curve, known = (
        aoilp.frontier(m, "sent", 0.5, tolerance=1e-3) for m in (IncorrectInformation(), declared())
    )
    assert (curve.objectives.tolist(), curve.cap_warning) == (
        known.objectives.tolist(),
        known.cap_warning,
    )
    tightest = aoilp.solve(declared(), 0.5, budgets={"sent": curve.rates[0]})
    assert curve.objectives[0] == pytest.approx(tightest.objective, rel=2e-6)


@pytest.mark.parametrize("ground", ["S....H.H...HH..G", "S..H.....H....G.", "S.H......H.HG..."])
def test_the_number_of_a_cell_is_no_cap(ground):
    def transitions(cell, action, _):
        for way in (action - 1, action, action + 1):
            down, right = ((0, -1), (1, 0), (0, 1), (-1, 0))[way % 4]
            to = 4 * min(max(cell // 4 + down, 0), 3) + min(max(cell % 4 + right, 0), 3)
            yield 1 / 3, 0 if ground[to] in "HG" else to, {"reward": ground[to] == "G"}

    lake = model_of(0, lambda *_: range(4), transitions)
    assert aoilp.solve(lake, **MEAN, maximize="reward").cap_warning is None


def test_indices_are_given_as_far_as_they_have_settled():
    found, p = aoilp.whittle(Link(0.3), "sent", **MEAN), 0.3
    ages = np.arange(1, found.mdp.n_states + 1)
    is_given = ~np.isnan(found.indices)
    assert 400 < is_given.sum() < len(ages)
    assert found.indices[is_given] == pytest.approx(
        (p * ages * (ages - 1 + 2 / p) / 2)[is_given], rel=2e-6
    )
    assert f"the first is state age={is_given.sum() + 1}" in found.cap_warning
    own = aoilp.whittle(CappedLink(0.3), "sent", **MEAN)
    assert ("higher limit" in own.cap_warning, np.isnan(own.indices).any()) == (True, False)


def test_a_distribution_says_what_lies_at_a_cap():
    steady = aoilp.steady_state(Link(penalty=lambda age: min(age, 3)), lambda state: 0)
    with pytest.warns(UserWarning, match="stands for all higher ones"):
        steady.age_distribution()


def test_a_percentile_at_a_cap_that_changes_no_rate():
    model = CappedLink(0.02, lambda age: min(age, 3), limit=40)
    steady = aoilp.steady_state(model, lambda state: 1)
    assert (steady.cap_warning, steady.age_percentile(50)) == (None, 35)
    with pytest.warns(UserWarning, match="only a lower bound"):
        assert steady.age_percentile(99) == 40


def test_a_row_that_always_acts_says_how_far_that_is_known():
    found = aoilp.thresholds(aoilp.solve(Link(price=9000), 0.9))
    assert "up to" in str(found)
    assert found.up_to


def ripening(first_reward, cap=np.inf):
    """Two casks gain value once they are old enough. Until then it is best to empty one."""

    def transitions(ages, emptied, model):
        cost = -1 if emptied is not None else -6 * (min(ages) >= first_reward)
        older = (1 if at == emptied else min(age + 1, model.cap) for at, age in enumerate(ages))
        yield 1, tuple(older), {"cost": cost}

    return model_of((1, 1), lambda ages, _: [None, ages.index(max(ages))], transitions, cap=cap)


def test_a_reward_beyond_caps_that_the_policy_avoids():
    best = aoilp.solve(ripening(100), **MEAN)
    assert (best.objective, best.cap_warning) == (pytest.approx(-6), None)
    assert "the objective is -6" in aoilp.solve(ripening(100, cap=20), **MEAN).cap_warning


def test_a_slow_baseline_of_a_fleet_is_kept():
    links = [Link(0.2)] * 2 + [Link(0.9)] * 18
    plan = aoilp.schedule(links, limits={"sent": 1}, **MEAN)
    # A source that is tried every n slots has a mean age of n (2 - p) / (2 p) + 1 / 2.
    right = sum(20 * (2 - link.p) / (2 * link.p) + 0.5 for link in links)
    assert plan.baselines["round_robin"].low < right < plan.baselines["round_robin"].high


def test_a_baseline_with_a_heavy_tail_is_flagged():
    links = [Link(0.5, lambda age: 1.3**age), *[Link(0.9)] * 3]
    plan = aoilp.schedule(links, limits={"sent": 1}, **MEAN, slots=20_000)
    assert any("round_robin" in note and "infinite" in note for note in plan.notes)


def test_a_cap_that_is_reached_but_harmless_does_not_hold_back_the_others():
    def transitions(ages, jammed, model):
        gain = {"gain": sum(min(age, 59) for age in ages) - 12 * (jammed is not None)}
        older = (min(ages[0] + 1, model.first), min(ages[1] + 1, model.second))
        for p, is_first in coin(0.72 * (jammed != 0)):
            for q, is_second in coin(0.42 * (jammed != 1)):
                yield p * q, (1 if is_first else older[0], 1 if is_second else older[1]), gain

    model = model_of((1, 1), lambda *_: [None, 0, 1], transitions, first=6, second=14)
    # The first source is jammed for ever, which pays only once its cap is above 58.
    best = aoilp.grow(model, **MEAN, maximize="gain")
    assert best.objective == pytest.approx(59 - 12 + 1 / 0.42, rel=1e-6)
