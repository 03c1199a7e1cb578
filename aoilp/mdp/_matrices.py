"""An MDP from a three-dimensional array, with the action or the state on its first axis."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Sparse
from aoilp.errors import InvalidInput
from aoilp.mdp import _arrays
from aoilp.mdp._layout import Parts
from aoilp.mdp._states import States

_SHAPES = "shape (A, S, S), such as a list of one S x S matrix for each action, or (S, A, S)"
_AXIS_REMEDY = (
    "pass first_axis='state' for (S, A, S), as in QuantEcon, or first_axis='action' for (A, S, S)"
)
# These infinities would make an action infinitely good rather than forbid it, so they are errors.
_NOT_FORBIDDING = {"cost": -np.inf, "reward": np.inf}


def from_matrices(
    transitions: Any,
    metrics: Mapping[str, ArrayLike],
    start: int | ArrayLike,
    first_axis: str | None,
) -> Parts:
    if (sparse.issparse(transitions) and transitions.ndim == 2) or not np.iterable(transitions):
        raise InvalidInput(f"transitions must have {_SHAPES}")
    given = list(transitions)
    if not given:
        raise InvalidInput(f"transitions is empty; it must have {_SHAPES}")
    blocks = _blocks("transitions", given)
    n_rows, n_states = blocks[0].shape
    if first_axis is None:
        by_state = n_rows != n_states == len(blocks)
    else:
        by_state = checks.one_of("first_axis", first_axis, ("action", "state")) == "state"
    n_actions = n_rows if by_state else len(blocks)
    _check_shapes(blocks, by_state)

    entries = _by_pair(blocks, by_state)
    _arrays.require_metrics(metrics)
    per_transition = {
        name: _amounts_of_transitions(name, values, n_states, n_actions, by_state)
        for name, values in metrics.items()
        if _dimensions(values) == 3
    }
    amounts = {
        name: _expected(per_transition[name], entries)
        if name in per_transition
        else _per_pair(name, values, n_states, n_actions)
        for name, values in metrics.items()
    }
    allowed = _allowed(amounts)

    is_list_of_matrices = isinstance(transitions, list | tuple) and hasattr(given[0], "shape")
    if first_axis is None and n_states == n_actions and not is_list_of_matrices:
        _report_ambiguity([entries, *per_transition.values()], allowed)

    kept = allowed[entries.row]
    places = ((allowed.cumsum() - 1)[entries.row[kept]], entries.col[kept])
    owners, codes = np.divmod(np.flatnonzero(allowed).astype(np.int32), n_actions)
    states = States(range(n_states))
    _arrays.require_actions(owners, states)
    rows = sparse.coo_array((entries.data[kept], places), shape=(len(owners), n_states))
    actions, amounts = tuple(range(n_actions)), {k: v[allowed] for k, v in amounts.items()}
    return _arrays.checked_parts(states, actions, owners, codes, rows, amounts, start)


def _blocks(name: str, matrices: Any) -> list[Sparse]:
    return [_arrays.entries_of(f"{name}[{n}]", block) for n, block in enumerate(matrices)]


def _by_pair(blocks: list[Sparse], by_state: bool) -> Sparse:
    """Stack the blocks in one COO matrix, whose row ``s * A + a`` belongs to the pair (s, a)."""
    stacked = sparse.vstack(blocks, format="coo")
    return stacked if by_state else _axes_swapped(stacked)


def _axes_swapped(stacked: Sparse) -> Sparse:
    """Turn a stack of shape (A, S, S) into one of shape (S, A, S)."""
    n_pairs, n_states = stacked.shape
    action_of, state_of = np.divmod(stacked.row.astype(np.int64), n_states)
    rows = state_of * (n_pairs // n_states) + action_of
    return sparse.coo_array((stacked.data, (rows, stacked.col)), shape=stacked.shape)


def _check_shapes(blocks: list[Sparse], by_state: bool) -> None:
    n_rows = blocks[0].shape[0]
    kind, n_states = ("state", len(blocks)) if by_state else ("action", n_rows)
    for number, block in enumerate(blocks):
        if block.shape != (n_rows, n_states):
            raise InvalidInput(
                f"transitions of {kind} {number} have shape {block.shape}, "
                f"but {n_states} states need {(n_rows, n_states)}"
            )


def _dimensions(values: Any) -> int:
    """Count the axes of an array, or of a list or object array of dense or sparse arrays."""
    holds_objects = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if holds_objects or isinstance(values, list | tuple):
        return 1 + _dimensions(next(iter(values), 0))
    return getattr(values, "ndim", 0)


def _per_pair(name: str, values: ArrayLike, n_states: int, n_actions: int) -> Floats:
    table = _arrays.numbers(f"metric {name!r}", values)
    if table.shape not in ((n_states, n_actions), (n_states,)):
        raise _wrong_shape(name, table.shape, n_states, n_actions)
    return table.ravel() if table.ndim == 2 else np.repeat(table, n_actions)


def _amounts_of_transitions(
    name: str, values: Any, n_states: int, n_actions: int, by_state: bool
) -> Sparse:
    blocks = _blocks(f"metric {name!r}", values)
    by_state = by_state and len(blocks) == n_states
    needed = (n_states, n_actions, n_states) if by_state else (n_actions, n_states, n_states)
    for shape in [(len(blocks), *block.shape) for block in blocks] or [(0,)]:
        if shape != needed:
            raise _wrong_shape(name, shape, n_states, n_actions)
    return _by_pair(blocks, by_state)


def _wrong_shape(name: str, shape: tuple[int, ...], n_states: int, n_actions: int) -> InvalidInput:
    return InvalidInput(
        f"metric {name!r} has shape {shape}, but {n_states} states and {n_actions} actions need "
        f"{(n_states, n_actions)}, or the shape of transitions for an amount in each transition"
    )


def _expected(amounts: Sparse, entries: Sparse) -> Floats:
    """Return each pair's mean amount over its possible transitions."""
    possible, table = entries.data > 0, amounts.astype(np.float64).tocsr()
    rows, columns, probabilities = (a[possible] for a in (entries.row, entries.col, entries.data))
    with np.errstate(all="ignore"):  # the probabilities and the amounts are checked later
        terms = probabilities * table[rows, columns] if len(rows) else probabilities
        sums, weights = (np.bincount(rows, each, table.shape[0]) for each in (terms, probabilities))
        # A forbidden action may have no transitions, and its infinite amounts must still count.
        return np.where(weights > 0, sums / weights, table.sum(axis=1))


def _allowed(amounts: Mapping[str, Floats]) -> Flags:
    for name, values in amounts.items():
        if name in _NOT_FORBIDDING and (values == _NOT_FORBIDDING[name]).any():
            raise InvalidInput(
                f"metric {name!r} holds {_NOT_FORBIDDING[name]}; to forbid an action, give it a "
                "reward of -inf or a cost of inf"
            )
    return ~np.any([np.isinf(values) for values in amounts.values()], axis=0)


def _report_ambiguity(stacks: list[Sparse], allowed: Flags) -> None:
    if all((stack != _axes_swapped(stack)).nnz == 0 for stack in stacks):
        return
    problem = "there are as many actions as states, so transitions could be read in two ways"
    if not allowed.all():
        raise InvalidInput(f"{problem}; {_AXIS_REMEDY}")
    warnings.warn(f"{problem}. It is read as (A, S, S); {_AXIS_REMEDY}", stacklevel=4)
