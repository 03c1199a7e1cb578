"""The graph of an MDP: reachability, maximal end components, and the smaller MDPs made from them.

The algorithms are from de Alfaro, "Formal verification of probabilistic systems" (1997). Reaching a
target almost surely (with probability 1) is a nested fixed point: drop the states that cannot reach
it and the pairs that may lead to them, and repeat.

An end component is a set of states with some of their actions, within which a policy can stay for
ever and visit every state. In the long run, every policy is inside one. To find them, take the
strongly connected components, remove the pairs that may leave them, and repeat. Between rounds,
`peel` also removes the pairs that lead to dead ends, which saves rounds.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import in_place
from aoilp.chains._chain import chain_of
from aoilp.mdp import MDP, Parts, States, layout_of, unchecked_policy, with_parts


def reached_from_start(mdp: MDP, is_allowed: Flags | None = None) -> Flags:
    weights = np.ones(mdp.n_pairs) if is_allowed is None else is_allowed.astype(np.float64)
    is_reached = np.zeros(mdp.n_states, dtype=bool)
    is_reached[chain_of(mdp, unchecked_policy(mdp, weights)).states] = True
    return is_reached


def can_reach(mdp: MDP, is_target: Flags) -> Flags:
    """Mark the states from which some policy reaches a target with positive probability."""
    return _backwards(mdp, mdp.transitions.tocsc(), np.ones(mdp.n_pairs, dtype=bool), is_target)[0]


def almost_surely_reaching(mdp: MDP, is_target: Flags) -> tuple[Flags, Ints]:
    """Mark the pairs after which some policy reaches a target with probability 1.

    Also return the states from which one does, the nearest to a target first.
    """
    by_column, is_safe = mdp.transitions.tocsc(), np.ones(mdp.n_pairs, dtype=bool)
    while True:
        watch.checkpoint()
        reaches, nearest_first = _backwards(mdp, by_column, is_safe, is_target)
        if (is_kept := reaches[mdp.pair_state])[is_safe].all():
            return is_safe, nearest_first
        is_safe &= is_kept
        peel(mdp, by_column, is_safe, is_target)


def _backwards(
    mdp: MDP, by_column: Sparse, is_allowed: Flags, is_target: Flags
) -> tuple[Flags, Ints]:
    reaches, found = is_target.copy(), np.argsort(~is_target, kind="stable")
    owners, count = mdp.pair_state.astype(np.int64), int(is_target.sum())
    count = _search(*csr_parts(by_column)[:2], owners, is_allowed, reaches, found, count)
    return reaches, found[:count]


@in_place
def _search(
    starts: Ints,
    pairs: Ints,
    owners: Ints,
    is_allowed: Flags,
    reaches: Flags,
    found: Ints,
    count: int,
) -> int:
    """Search backwards, breadth first, from the first ``count`` states in the queue ``found``.

    The pairs that lead to state s are ``pairs[starts[s]:starts[s + 1]]``, and ``owners`` has each
    pair's state. Only pairs with ``is_allowed`` are followed. Each new state is marked in
    ``reaches`` and added to ``found``. Return the final count.
    """
    done = 0
    while done < count:
        state = found[done]
        done += 1
        for entry in range(starts[state], starts[state + 1]):
            owner = owners[pairs[entry]]
            if is_allowed[pairs[entry]] and not reaches[owner]:
                reaches[owner], found[count] = True, owner
                count += 1
    return count


@dataclass(frozen=True)
class EndComponents:
    """The maximal end components.

    Attributes:
        groups: For each state, its component's number; any other state has a number to itself.
        is_inside: For each pair, whether it belongs to its state's component.
        numbers: The numbers of the groups that are components.
    """

    groups: Ints
    is_inside: Flags
    numbers: Ints


def end_components(mdp: MDP, allowed: Flags | None = None) -> EndComponents:
    """Return the components that the ``allowed`` pairs form."""
    from scipy.sparse.csgraph import connected_components

    matrix, owners = mdp.transitions, mdp.pair_state
    is_inside = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed.copy()
    lengths, by_column = np.diff(matrix.indptr), None
    sources = np.repeat(owners, lengths)
    while True:
        watch.checkpoint()
        kept = slice(None) if is_inside.all() else np.repeat(is_inside, lengths)
        links = (matrix.data[kept], (sources[kept], matrix.indices[kept]))
        graph = sparse.csr_array(links, shape=(mdp.n_states,) * 2)
        count, groups = connected_components(graph, connection="strong")
        if count == 1 or not (leaves := is_inside & leaving(mdp, groups)).any():
            numbers = np.flatnonzero(np.bincount(groups[owners[is_inside]]))
            return EndComponents(groups, is_inside, numbers)
        is_inside &= ~leaves
        by_column = matrix.tocsc() if by_column is None else by_column
        peel(mdp, by_column, is_inside)


def peel(mdp: MDP, by_column: Sparse, is_kept: Flags, is_exempt: Flags | bool = False) -> None:
    """Clear ``is_kept`` for the pairs that may lead to a dead end, repeatedly.

    A dead end is a state that is not exempt, and that no kept pair can leave.
    """
    moves = is_kept & leaving(mdp, np.arange(mdp.n_states))
    left = np.bincount(mdp.pair_state[moves], minlength=mdp.n_states) + is_exempt
    stuck = np.argsort(left > 0, kind="stable")
    _peel(*csr_parts(by_column)[:2], mdp.pair_state.astype(np.int64), is_kept, left, stuck)


def leaving(mdp: MDP, groups: Ints) -> Flags:
    """Mark the pairs that may lead out of their state's group."""
    matrix = mdp.transitions
    is_out = groups[matrix.indices] != np.repeat(groups[mdp.pair_state], np.diff(matrix.indptr))
    return np.logical_or.reduceat(is_out, matrix.indptr[:-1])


@in_place
def _peel(
    starts: Ints, pairs: Ints, owners: Ints, is_inside: Flags, left: Ints, stuck: Ints
) -> None:
    """Clear ``is_inside`` for the pairs that lead to a dead end, which may make more dead ends.

    The pairs that lead to state s are ``pairs[starts[s]:starts[s + 1]]``, and ``owners`` has each
    pair's state. ``left`` counts each state's pairs that can leave it. ``stuck`` is the queue of
    dead ends, and must begin with the states whose count is 0.
    """
    count = done = 0
    while count < len(stuck) and left[stuck[count]] == 0:
        count += 1
    while done < count:
        state = stuck[done]
        done += 1
        for entry in range(starts[state], starts[state + 1]):
            pair = pairs[entry]
            if is_inside[pair] and owners[pair] != state:
                is_inside[pair] = False
                left[owners[pair]] -= 1
                if left[owners[pair]] == 0:
                    stuck[count] = owners[pair]
                    count += 1


def bare_mdp(
    pair_state: Ints, transitions: Sparse, start: Floats, order: Ints | None = None
) -> MDP:
    """Return an MDP without names or metrics, from arrays that are known to be right."""
    states, actions = States(range(len(start))), np.zeros(len(pair_state), dtype=np.int8)
    return MDP(Parts(states, (0,), pair_state, actions, transitions, {}, start, order))


def with_pairs(mdp: MDP, pairs: Ints) -> MDP:
    """Return the MDP with only these pairs, and without its model. Each state must keep a pair."""
    parts = layout_of(mdp).parts
    kept = (parts.pair_state[pairs], parts.pair_action[pairs], parts.transitions[pairs])
    metrics = {name: amounts[pairs] for name, amounts in parts.metrics.items()}
    return MDP(Parts(parts.states, parts.actions, *kept, metrics, parts.start, parts.order))


def within_states(mdp: MDP, pairs: Ints) -> MDP:
    """Return the sub-MDP of ``pairs``, whose states must be closed. It starts in the first."""
    states, owners = np.unique(mdp.pair_state[pairs], return_inverse=True)
    rows = mdp.transitions[pairs]
    columns = np.searchsorted(states, rows.indices).astype(np.int32)
    matrix = sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(pairs), len(states)))
    part = bare_mdp(owners, matrix, (np.arange(len(states)) == 0).astype(np.float64))
    return with_parts(part, metrics={k: v[pairs] for k, v in layout_of(mdp).metrics.items()})


def quotient_mdp(mdp: MDP, groups: Ints, pairs: Ints, stops: Ints) -> MDP:
    """Return the quotient MDP: one state for each group, and an absorbing end state after them.

    Its pairs are ``pairs``, then one that leads to the end from each group in ``stops``, then the
    end's self-loop. Entries that now share a column stay apart, as adding them would round.
    """
    end, rows = int(groups.max()) + 1, mdp.transitions[pairs]
    extra = len(stops) + 1
    layout = (
        np.append(rows.data, np.ones(extra)),
        np.append(groups[rows.indices], np.full(extra, end)).astype(np.int32),
        np.append(rows.indptr, rows.nnz + np.arange(1, extra + 1)).astype(np.int32),
    )
    owners = np.concatenate([groups[mdp.pair_state[pairs]], stops, [end]]).astype(np.int32)
    transitions = sparse.csr_array(layout, shape=(len(owners), end + 1))
    return bare_mdp(owners, transitions, np.bincount(groups, mdp.start, end + 1).astype(float))
