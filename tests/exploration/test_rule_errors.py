"""An error in the user's rules comes out as it is, with a note of the call and of its reason."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import aoilp

either_kind = pytest.mark.parametrize("vectorized", [False, True])


def note_of(error, *rules, **options):
    with pytest.raises(error) as caught:
        aoilp.explore(*rules, **options)
    assert caught.type is error
    (note,) = caught.value.__notes__
    return note


def link(penalties, paying=("idle", "send")):
    def transitions(age, action):
        yield 0.6 * (action == "send"), 1, {"cost": penalties[age] if action in paying else 0}
        yield 1 - 0.6 * (action == "send"), age + 1, {}

    return transitions


@either_kind
@pytest.mark.parametrize("size", [2, 300, 40_000])
def test_a_table_that_ends(vectorized, size):
    rules = 1, lambda age: ["idle", "send"], link(np.ones(size))
    note = note_of(IndexError, *rules, vectorized=vectorized)
    assert f"in state {size}, for action idle." in note
    assert "no cap excludes this one" in note
    assert note.endswith(f"The last step was action idle in state {size - 1}.")


@either_kind
def test_within_a_cap_that_aoilp_chose(vectorized):
    # Idling works at any age, so the age gets a cap, which is at least twice that of the start.
    model = SimpleNamespace(start=1000, actions=lambda age: ["idle", "send"], vectorized=vectorized)
    model.transitions = link(np.ones(1500), paying=["send"])
    with pytest.raises(IndexError) as caught:
        aoilp.solve(model)
    call, caps = caught.value.__notes__
    assert "in state 1500, for action send." in call
    assert "no cap of their own, so aoilp was trying state up to " in caps


@either_kind
def test_in_the_start(vectorized):
    note = note_of(IndexError, 5, lambda age: ["send"], link(np.ones(3)), vectorized=vectorized)
    assert note == "This happened in state 5, for action send. The model starts there."


@either_kind
def test_in_the_actions_after_one_was_given(vectorized):
    def actions(age):
        yield "idle"
        np.ones(7)[age]

    note = note_of(IndexError, 1, actions, link(np.ones(99)), vectorized=vectorized)
    assert "in state 7, while its actions were listed." in note
    assert note.endswith("action idle in state 6.")


@either_kind
def test_one_state_among_many(vectorized):
    def transitions(state, action):
        x, y = state
        if action is None and np.any((x == 20) & (y == 31)):
            raise KeyError("no entry")
        yield 1, (np.minimum(x + 1, 50), y) if action else (x, np.minimum(y + 1, 50)), {"cost": 1}

    def actions(state):
        return {"right": state[1] == 0, None: True}

    note = note_of(KeyError, (0, 0), actions, transitions, vectorized=vectorized)
    assert "in state (20, 31), for action None." in note
    assert note.endswith("action None in state (20, 30).")


def test_of_two_errors_in_a_batch_the_note_is_on_the_one_raised():
    def transitions(state, action):
        if np.any(state == action):
            raise KeyError if action == 2 else IndexError
        yield 1, state, {"cost": 1}

    rules = {1: 0.5, 2: 0.5}, lambda state: [2, 1], transitions
    assert "in state 2, for action 2." in note_of(KeyError, *rules, vectorized=True)


def test_a_rule_that_cannot_take_a_batch():
    def transitions(age, action):
        yield 1, age + 1 if age < 9 else age, {"cost": 1}

    note = note_of(ValueError, 1, lambda age: ["idle"], transitions, vectorized=True)
    assert "in a batch of 2 states from 1 on, for action idle" in note


def test_the_command_line_shows_the_note(cli):
    Path("m.py").write_text(
        "class Table:\n"
        "    start = 0\n"
        "    def actions(self, age):\n"
        "        return ['idle']\n"
        "    def transitions(self, age, action):\n"
        "        yield 1, age + 1, {'cost': [1, 2, 3][age]}\n"
    )
    code, _, error = cli("solve --model m.py:Table")
    assert (code, error.count("\n")) == (2, 1)
    assert "line 6: IndexError: list index out of range. This happened in state 3, for" in error
