"""What rules, thresholds and exports say to a reader."""

import enum
import runpy
from collections import namedtuple

import aoilp

Act = enum.IntEnum("Act", {"REST": 1, "SEND": 2})


def by_table(states, wanted):
    """Visit the states in turn; any action but the wanted one costs 1."""

    def transitions(state, action):
        after = states[(states.index(state) + 1) % len(states)]
        yield 1, after, {"cost": 1 + (action != wanted(state))}

    return aoilp.solve(aoilp.explore(states[0], lambda state: list(Act), transitions), average=True)


def lines_of(rule):
    return [line.strip() for line in repr(rule).splitlines()[1:]]


def test_flags_and_categories_read_as_words(tmp_path):
    State = namedtuple("State", "good mode")
    states = [State(good, mode) for good in (False, True) for mode in ("off", "low", "high")]
    good = aoilp.simplify(by_table(states, lambda s: Act.SEND if s.good else Act.REST))
    assert lines_of(good) == ["if not good:", "REST", "else:", "SEND"]
    on = aoilp.simplify(by_table(states, lambda s: Act.REST if s.mode == "off" else Act.SEND))
    assert lines_of(on) == ["if mode != off:", "SEND", "else:", "REST"]
    on.export(tmp_path / "on.py")
    exported = runpy.run_path(tmp_path / "on.py")["rule"]
    assert [exported(**on.inputs(state)) for state in states] == list(map(on, states))


def test_exports_tell_greek_fields_and_numbered_actions_apart(tmp_path):
    State = namedtuple("State", "Δ β")
    states = [State(delta, beta) for delta in range(3) for beta in range(3)]
    rule = aoilp.simplify(by_table(states, lambda s: Act(1 + (s[0] > 1 and s[1] < 1))))
    rule.export(tmp_path / "greek.h")
    header = (tmp_path / "greek.h").read_text(encoding="ascii")
    assert "greek_action(long delta, long beta)" in header
    assert "delta is the feature <U+0394>" in header
    assert "GREEK_ACTION_SEND = 1" in header


def test_a_row_that_always_acts_says_so():
    State = namedtuple("State", "age tries")
    states = [State(age, tries) for tries in range(4) for age in range(tries + 1, 8)]
    found = aoilp.thresholds(by_table(states, lambda s: Act(1 + (s.age + s.tries >= 4))))
    assert lines_of(found)[2:] == ["0  4", "1  3", "2 to 3  always"]
    assert found.always == {(2,), (3,)}
    assert found.table[(3,)] == 4


def test_a_counterexample_names_its_direction():
    best = by_table(list(range(8)), lambda x: Act(1 + (x in (0, 1, 3))))
    falling = " ".join(repr(aoilp.thresholds(best, "state", action=Act.SEND)).split())
    assert "falling threshold (SEND if state <= some value)" in falling
    assert "takes SEND at 3, but not at 2" in falling


def test_a_leaf_that_only_the_cap_makes_is_dropped():
    def transitions(age, send):
        # At the cap, resting is made slightly better.
        amounts = {"cost": age + 6 * send - 40 * (age == 27 and not send)}
        yield 0.5 * send + 0.5 * (age == 27), 1, amounts
        yield 1 - 0.5 * send - 0.5 * (age == 27), min(age + 1, 27), amounts

    best = aoilp.solve(aoilp.explore(1, lambda age: (0, 1), transitions), average=True)
    assert best.policy[27] == {0: 1.0}
    rule = aoilp.simplify(best)
    assert rule.leaves == 2
    assert 0 < rule.loss < 1e-5
    assert aoilp.simplify(best, loss=0).leaves == 3
