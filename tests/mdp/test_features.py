"""The numbers that describe a state."""

import enum
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest

import aoilp
from aoilp.mdp import features_of, label

Mode = enum.Enum("Mode", "ON OFF")
Nested = namedtuple("Nested", "ages channel mode held queue busy")


@dataclass(frozen=True)
class Record:
    level: float
    inner: tuple


def cycle(*states):
    moves = np.roll(np.eye(len(states)), 1, axis=1)
    return aoilp.MDP.from_pairs(range(len(states)), moves, {"cost": moves[0]}, states=states)


def assert_rows_equal_table(mdp):
    features = features_of(mdp)
    table = features.table()
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    assert rows == [features.of(state) for state in mdp.states]
    assert {k: v.tolist() for k, v in features.table(np.array([1])).items()} == {
        name: [value] for name, value in rows[1].items()
    }
    return rows


@pytest.mark.parametrize(
    ("states", "first"),
    [
        ((4, 5), {"state": 4}),
        (((1, 2), (3, 4.5)), {"state_0": 1, "state_1": 2}),
        ((Record(0.5, (1,)), Record(1, (2,))), {"level": 0.5, "inner_0": 1}),
        (
            (
                Nested((1, 2), "good", Mode.ON, None, (), True),
                Nested((2, 1), "bad", Mode.OFF, 3, (1,), False),
            ),
            {"ages_0": 1, "ages_1": 2, "channel_is_bad": 0, "channel_is_good": 1}
            | {"mode_is_OFF": 0, "mode_is_ON": 1, "held": 0, "held_is_None": 1}
            | {"queue_length": 0, "busy": 1},
        ),
    ],
)
def test_fields_of_any_state_also_after_loading(states, first, tmp_path):
    mdp = cycle(*states)
    aoilp.save(aoilp.solve(mdp), tmp_path / "s.npz")
    rows = assert_rows_equal_table(mdp)
    assert rows[0] == first
    assert assert_rows_equal_table(aoilp.load(tmp_path / "s.npz").mdp) == rows


def test_the_queue_makes_its_features_and_labels_in_bulk():
    mdp = aoilp.SharedQueue(queue_size=3, max_age=12, max_attempts=4).build()
    rows = assert_rows_equal_table(mdp)
    assert rows[mdp.states.index((5, 2, (-1, 3, 1)))] == {
        "age": 5, "packets": 3, "updates": 2, "newest_age": 1, "attempt": 2
    }  # fmt: skip
    assert list(mdp.states.all_labels()) == [label(state) for state in mdp.states]
    assert mdp.states.labels_of(np.array([], dtype=int)) == []
