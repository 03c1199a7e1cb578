import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import aoilp
from aoilp.io import as_cell
from aoilp.io._table import as_fields

TABLE = "state,action,probability\nlow,idle,0.25\nlow,send,0.75\nhigh,send,1\n"


@pytest.fixture(scope="module")
def mdp():
    names = {"states": ["low", "high"], "pair_actions": ["idle", "send", "send"]}
    return aoilp.MDP.from_pairs([0, 0, 1], np.eye(2)[[1, 0, 0]], {"cost": [1, 2, 3]}, **names)


def with_states(names):
    size = len(names)
    mdp = aoilp.MDP.from_pairs(
        np.repeat(range(size), 2), np.full((2 * size, size), 1 / size), {"cost": [0, 1] * size},
        states=names, pair_actions=["=go", "-stay"] * size,
    )  # fmt: skip
    return aoilp.Policy(mdp, [p for n in range(size) for p in (1 / (n + 2), 1 - 1 / (n + 2))])


def test_a_randomised_policy_survives_the_round_trip(paper, tmp_path):
    policy = aoilp.solve(paper, budgets={"expensive": 0.004}).policy
    aoilp.write_policy(policy, tmp_path / "p.csv")
    read = aoilp.read_policy(paper, tmp_path / "p.csv")
    assert read.probabilities == pytest.approx(policy.probabilities, abs=1e-15)


def test_the_format_is_that_of_version_1(small, tmp_path):
    old = Path(__file__).parents[1] / "data" / "policy_v1.csv"
    aoilp.write_policy(aoilp.read_policy(small, old), tmp_path / "p.csv")
    assert (tmp_path / "p.csv").read_text() == old.read_text()


@pytest.mark.parametrize("change", ["none", "one moved", "reversed", "upper case", "one repeated"])
def test_a_table_of_many_blocks(tmp_path, change):
    size, path = 20_000, tmp_path / "p.csv"
    owners, states = np.tile(np.arange(size), 2), [("s", number) for number in range(size)]
    stay = sparse.eye_array(size, format="csr")[owners]
    mdp = aoilp.MDP.from_pairs(owners, stay, {"cost": owners}, states=states)
    first = np.random.default_rng(0).choice([0, 0.25, 1], size)
    policy = aoilp.Policy(mdp, np.concatenate([first, 1 - first]))
    aoilp.write_policy(policy, path)
    header, *rows = path.read_text().splitlines(keepends=True)
    changed = {
        "none": rows,
        "one moved": rows[:9000] + rows[9001:] + rows[9000:9001],
        "reversed": rows[::-1],
        "upper case": rows[:-5] + [row.upper() for row in rows[-5:]],
        "one repeated": rows + rows[9000:9001],
    }
    path.write_text("".join([header, *changed[change]]))
    if change == "one repeated":
        with pytest.raises(aoilp.InvalidInput, match=f"row {len(rows) + 2} repeats row 9002"):
            aoilp.read_policy(mdp, path)
    else:
        assert np.array_equal(aoilp.read_policy(mdp, path).probabilities, policy.probabilities)


@given(st.lists(st.text("a1(, '\"-\r", max_size=4) | st.sampled_from(["TRUE", "Mar 3", "may"])))
def test_a_block_is_written_as_its_cells_would_be(texts):
    rows = csv.reader(f"{field},end" for field in as_fields(texts))
    assert [row[0] for row in rows] == list(map(as_cell, texts))


def test_states_that_are_written_alike_are_refused(tmp_path):
    with pytest.raises(aoilp.InvalidInput, match="two states are both written '1'"):
        aoilp.write_policy(with_states([1, 2, "1"]), tmp_path / "p.csv")
    assert not list(tmp_path.iterdir())


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    risky = [
        "-1 3",
        "=1+1",
        "+2",
        "@x",
        "1/2",
        "3-4",
        "Mar 3",
        "007",
        "1e5",
        "TRUE",
        "(1)",
        "'a",
        " a",
    ]
    aoilp.write_policy(with_states(risky), tmp_path / "p.csv")
    with (tmp_path / "p.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["state"] for row in rows[::2]] == [f"'{name}" for name in risky]
    assert rows[0]["action"] == "'=go"


@given(
    st.lists(st.text("aA1 ,;'\"=-\t\r\n\0\x1aé", max_size=5), min_size=1, max_size=6, unique=True)
)
def test_any_names_survive_the_round_trip(tmp_path_factory, names):
    path, policy = tmp_path_factory.mktemp("names") / "p.csv", with_states(names)
    aoilp.write_policy(policy, path)
    assert aoilp.read_policy(policy.mdp, path).probabilities == pytest.approx(policy.probabilities)


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.upper().encode(),
        TABLE.replace(",", " , ").encode(),
        TABLE.replace(",", ";").replace(".", ",").encode(),
        TABLE.replace("0.25", "25%").replace("0.75", '"0,75"').encode(),
        TABLE.replace("\n", "\n,,\n\n").encode(),
        f"Politique d'été, v2\n\n{TABLE}".encode("cp1252"),
        b"probability,note,action,state\n1,,send,high\n.75,x,send,low\n.25,,idle,low",
    ],
)
def test_tables_as_people_save_them(mdp, tmp_path, saved):
    (tmp_path / "p.csv").write_bytes(saved)
    assert aoilp.read_policy(mdp, tmp_path / "p.csv").probabilities.tolist() == [0.25, 0.75, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("high,send,1\n", "", "no row for state high"),
        ("low,send", "low,idle", "row 3 repeats row 2"),
        ("high", "middle", "row 4: unknown state 'middle'"),
        ("high,send", "high,idle", "row 4: action 'idle' is not allowed in state high"),
        ("0.25", "0.2", "row 2 and row 3: .* sum to 0.95"),
        ("0.25", "nan", "row 2: the probability must be"),
        ("0.25", "0,25", "row 2 has more cells than the header"),
        ("action", "move", "no column 'action'"),
        ("probability", "probability,State", "two columns named state"),
        ("probability\nlow,idle,0.25", "probability,version\nlow,idle,0.25,2", "version 2"),
    ],
)
def test_a_bad_table_is_named_by_row(mdp, tmp_path, old, new, message):
    (tmp_path / "p.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.read_policy(mdp, tmp_path / "p.csv")


def test_a_name_that_could_be_two_states_is_refused(tmp_path):
    (tmp_path / "p.csv").write_text("state,action,probability\nAB,=go,1\n")
    with pytest.raises(aoilp.InvalidInput, match="could be 'ab' or 'Ab'"):
        aoilp.read_policy(with_states(["ab", "Ab"]).mdp, tmp_path / "p.csv")


def test_a_failed_write_leaves_the_old_file(mdp, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(aoilp.InvalidInput, match="No space left"):
        aoilp.write_policy(aoilp.solve(mdp).policy, tmp_path / "p.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
