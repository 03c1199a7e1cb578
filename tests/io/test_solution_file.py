import enum
import json
import pickle
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import oracles
import pytest
from markov_channel import MarkovChannel, State

import aoilp

VERSION_1 = Path(__file__).parents[1] / "data" / "solution_v1.npz"


class Move(enum.Enum):
    STAY = 0
    GO = 1


@dataclass(frozen=True)
class Place:
    number: int


def opaque():
    def transitions(place, move):
        yield 1, Place((place.number + move.value) % 3), {"cost": 2 - place.number}

    return aoilp.explore(Place(0), lambda place: Move, transitions)


def channel():
    model = MarkovChannel(max_age=9)
    mdp = aoilp.explore(model.start, model.actions, model.transitions)
    return mdp.with_baseline("lazy", lambda state: "idle")


def rewritten(target, change):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(target, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, change(name, source.read(name)))
    return target


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (aoilp.SharedQueue(max_updates=2, deadline=5).build, {"budgets": {"sampling": 0.2}}),
        (channel, {"average": True, "maximize": "age", "floors": {"transmissions": 0.3}}),
        (opaque, {"discount": 0.5}),
        (lambda: oracles.tiny_mdp(4), {"average": True}),
    ],
)
def test_the_whole_solution_comes_back(make, problem, tmp_path):
    mdp = make()
    best = aoilp.solve(mdp, **problem)
    aoilp.save(best, tmp_path / "s.npz")
    back = aoilp.load(tmp_path / "s.npz")
    for name in (
        "objective",
        "rates",
        "prices",
        "binding",
        "certificate",
        "scenario",
        "restriction",
    ):
        assert getattr(back, name) == getattr(best, name)
    for name in ("values", "relative_values", "occupation"):
        assert np.array_equal(getattr(back, name), getattr(best, name))
    assert np.array_equal(back.policy.probabilities, best.policy.probabilities)
    assert repr(back) == repr(best)
    assert back.mdp.states.index(mdp.states[-1]) == mdp.n_states - 1
    for name, policy in mdp.baselines.items():
        assert np.array_equal(back.mdp.baselines[name].probabilities, policy.probabilities)
    assert aoilp.solve(back.mdp, **back.scenario["solve"]).objective == pytest.approx(
        best.objective
    )
    assert aoilp.steady_state(mdp, back.policy).rates == aoilp.steady_state(mdp, best.policy).rates


def test_named_states_keep_their_fields(tmp_path):
    aoilp.save(aoilp.solve(channel()), tmp_path / "s.npz")
    back = aoilp.load(tmp_path / "s.npz")
    assert back.mdp.states[0].channel == "good"
    assert back.policy[State(9, "good")] == {"send": 1}


def test_a_file_of_version_1_opens():
    stored = aoilp.load(VERSION_1)
    assert stored.mdp.model == aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2)
    assert stored.scenario["solve"]["budgets"] == {"sampling": 0.15}
    fresh = aoilp.solve(stored.mdp.model.build(), **stored.scenario["solve"])
    assert stored.objective == pytest.approx(fresh.objective)
    assert stored.prices == pytest.approx(fresh.prices)
    assert stored.values[0] == pytest.approx(fresh.objective)
    assert aoilp.evaluate(fresh.mdp, stored.policy).rates == pytest.approx(stored.rates)


def test_a_file_cut_off_or_damaged(tmp_path):
    whole = VERSION_1.read_bytes()
    flipped = whole[:2000] + bytes(40) + whole[2040:]
    for broken in (whole[:60], whole[: len(whole) // 2], whole[:-30], flipped):
        (tmp_path / "s.npz").write_bytes(broken)
        with pytest.raises(aoilp.InvalidInput, match="cut off or damaged"):
            aoilp.load(tmp_path / "s.npz")


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1])
    (tmp_path / "b.npz").write_bytes(pickle.dumps({}))
    (tmp_path / "c.npz").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(aoilp.InvalidInput, match="not a saved solution"):
            aoilp.load(path)


def test_a_newer_file(tmp_path):
    def newer(name, content):
        return (
            json.dumps({**json.loads(content), "version": 3}) if name.endswith("json") else content
        )

    with pytest.raises(aoilp.InvalidInput, match="version 3, newer"):
        aoilp.load(rewritten(tmp_path / "s.npz", newer))


def test_pickled_arrays_are_not_opened(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([0.5], dtype=object))
    objects = (tmp_path / "objects.npy").read_bytes()
    path = rewritten(tmp_path / "s.npz", lambda name, own: objects if name == "gain.npy" else own)
    with pytest.raises(aoilp.InvalidInput, match="damaged"):
        aoilp.load(path)
