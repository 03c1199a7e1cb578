"""Arrays in either layout, amounts of transitions, and infinities that forbid an action."""

import numpy as np
import pytest
from scipy import sparse

import aoilp
from aoilp import MDP

pytestmark = pytest.mark.filterwarnings("error")

# Example 6.2.1 of Puterman, by state and then action. The forbidden pair's row is arbitrary.
REWARDS = [[5, 10], [-1, -np.inf]]
MOVES = [[[0.5, 0.5], [0, 1]], [[0, 1], [np.nan, 0]]]


def by_state(n_states, n_actions):
    random = np.random.default_rng(0)
    moves = random.dirichlet(np.ones(n_states), (n_states, n_actions))
    return moves, {"cost": random.random((n_states, n_actions))}


def test_puterman_as_quantecon_holds_it():
    mdp = MDP.from_matrices(MOVES, {"reward": REWARDS}, first_axis="state")
    assert mdp.n_pairs == 3
    assert aoilp.solve(mdp, 0.95, maximize="reward").values == pytest.approx([-60 / 7, -20])


@pytest.mark.parametrize("shape", [(5, 3), (2, 4), (4, 1), (1, 3)])
def test_the_shape_tells_the_layout(shape):
    moves, metrics = by_state(*shape)
    for given in (moves, moves.tolist(), moves.swapaxes(0, 1)):
        found = MDP.from_matrices(given, metrics).transitions.toarray()
        assert found == pytest.approx(moves.reshape(-1, shape[0]))


def test_as_many_actions_as_states():
    moves, metrics = by_state(3, 3)
    state_first, action_first = moves.reshape(9, 3), moves.swapaxes(0, 1).reshape(9, 3)

    def read(given, **layout):
        return pytest.approx(MDP.from_matrices(given, metrics, **layout).transitions.toarray())

    assert state_first == read(moves, first_axis="state")
    assert action_first == read(moves, first_axis="action")
    assert action_first == read(list(moves))
    for given in (moves, moves.tolist()):
        with pytest.warns(UserWarning, match=r"read as \(A, S, S\); pass first_axis") as caught:
            assert action_first == read(given)
        assert caught[0].filename == __file__


def test_forbidden_actions_keep_the_numbers_of_the_others():
    moves, metrics = by_state(4, 3)
    metrics["cost"][:, 0], metrics["cost"][0, 1], moves[:, 0] = np.inf, np.inf, 0
    mdp = MDP.from_matrices(moves, metrics | {"other": np.arange(4)})
    assert aoilp.solve(mdp).policy[0] == {2: 1}
    assert mdp.metrics["other"].tolist() == [0, 1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("metrics", "layout", "words"),
    [
        ({"reward": REWARDS}, None, "could be read in two ways"),
        ({"cost": REWARDS}, "state", "'cost' holds -inf"),
        ({"reward": [[1, 1], [-np.inf, -np.inf]]}, "state", "state 1 has no action"),
        ({"reward": np.ones((2, 2))}, "state", "state 1, action 1: a probability is nan"),
        ({"reward": REWARDS}, "sas", "unknown first_axis"),
    ],
)
def test_refusals(metrics, layout, words):
    with pytest.raises(aoilp.InvalidInput, match=words):
        MDP.from_matrices(MOVES, metrics, first_axis=layout)


def with_amounts_of_transitions(n_states, n_actions):
    moves, _ = by_state(n_states, n_actions)
    amounts = np.random.default_rng(1).normal(size=moves.shape)
    return moves, amounts, (moves * amounts).sum(axis=2).ravel()


def object_array(blocks):
    array = np.empty(len(blocks), dtype=object)
    array[:] = [sparse.csr_matrix(block) for block in blocks]
    return array


@pytest.mark.parametrize("shape", [(5, 3), (2, 4), (3, 3), (4, 1), (1, 3)])
@pytest.mark.parametrize(
    "form",
    [np.array, np.ndarray.tolist, list, object_array, lambda a: tuple(map(sparse.coo_array, a))],
)
def test_an_amount_for_each_transition(shape, form):
    moves, amounts, expected = with_amounts_of_transitions(*shape)
    by_action = moves.swapaxes(0, 1), amounts.swapaxes(0, 1)
    cases = [("state", moves, amounts), ("action", *by_action)]
    if shape[0] != shape[1]:
        cases.append((None, moves, by_action[1]))
    for axis, transitions, given in cases:
        mdp = MDP.from_matrices(transitions, {"reward": form(given)}, first_axis=axis)
        assert mdp.metrics["reward"] == pytest.approx(expected)


def test_only_the_amounts_of_possible_transitions_count():
    moves = [np.eye(2), np.array([[0.5, 0.5], [0, 0]]), np.array([[0, 1], [1, 0]])]
    rewards = [[[1, np.nan], [-np.inf, 2]], [[3, -np.inf], [-np.inf] * 2], [[9, 4], [5, 9]]]
    mdp = MDP.from_matrices(moves, {"reward": rewards})
    assert mdp.pair_action.tolist() == [0, 2, 0, 2]
    assert mdp.metrics["reward"].tolist() == [1, 4, 2, 5]


def test_sparse_amounts_stay_sparse():
    stay = sparse.identity(200_000, format="csr")
    mdp = MDP.from_matrices([stay, stay], {"cost": [2 * stay, 3 * stay]})
    assert mdp.metrics["cost"][-2:].tolist() == [2, 3]


def test_amounts_alone_can_make_the_layout_ambiguous():
    with pytest.warns(UserWarning, match="could be read in two ways"):
        MDP.from_matrices(np.full((2, 2, 2), 0.5), {"cost": np.arange(8).reshape(2, 2, 2)})


@pytest.mark.parametrize(
    ("amounts", "words"),
    [
        (np.ones((2, 4, 4)), r"shape \(2, 4, 4\), .* or the shape of transitions"),
        (np.ones((4, 3, 4)), r"shape \(4, 3, 4\)"),
        (np.ones((0, 4, 4)), r"shape \(0,\)"),
        ([np.ones((4, 4)), np.ones((4, 4)), np.ones((4, 3))], r"shape \(3, 4, 3\)"),
        (np.full((3, 4, 4), np.nan), "state 0, action 0: metric 'cost' is nan"),
        (np.full((3, 4, 4), "a"), "real numbers"),
    ],
)
def test_wrong_amounts_of_transitions(amounts, words):
    with pytest.raises(aoilp.InvalidInput, match=words):
        MDP.from_matrices(by_state(4, 3)[0].swapaxes(0, 1), {"cost": amounts})
