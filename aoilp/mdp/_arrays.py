"""Turning a caller's arrays into the checked parts of an MDP, without changing them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.tolerances import FLOAT32_SUM, NEGATIVE_PROBABILITY, PROBABILITY_SUM
from aoilp.errors import InvalidInput, ModelTooLarge
from aoilp.mdp._labels import label
from aoilp.mdp._layout import Parts, group_by_state
from aoilp.mdp._states import States

_ENTRIES_PER_STEP = 1 << 18
_MAX_INDEX = 2**31 - 1


class NotFinite(InvalidInput):
    """An amount is infinite or NaN, for example after an overflow."""


def numbers(name: str, values: Any) -> Floats:
    """Return a copy as floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("some are complex")
        return np.array(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"{name} must be an array of real numbers: {error}") from None


def checked_metric(name: str, values: Any, n_pairs: int, describe: Callable[[int], str]) -> Floats:
    if not isinstance(name, str) or not name:
        raise InvalidInput(f"a metric's name must be text, not {name!r}")
    amounts = numbers(f"metric {name!r}", values)
    if amounts.shape != (n_pairs,):
        raise InvalidInput(
            f"metric {name!r} has shape {amounts.shape}, but needs one amount for each of the "
            f"{n_pairs} state-action pairs"
        )
    for pair in np.flatnonzero(~np.isfinite(amounts))[:1]:
        raise NotFinite(
            f"{describe(int(pair))}: metric {name!r} is {amounts[pair]}; it must be finite. "
            "To forbid an action, leave it out of that state. If the amount overflows because a "
            "field grows without end, cap that field"
        )
    return amounts


def from_pairs(
    pair_state: ArrayLike,
    transitions: Any,
    metrics: Mapping[str, ArrayLike],
    start: int | ArrayLike,
    states: Sequence[Hashable] | None,
    pair_actions: Sequence[Hashable] | None,
) -> Parts:
    entries = _real_matrix("transitions", transitions)
    n_pairs, n_states = entries.shape
    named = _named_states(states, n_states)
    owners = _owners(pair_state, n_pairs, named)
    actions, pair_action = _actions(pair_actions, owners, named)
    require_metrics(metrics)
    return checked_parts(named, actions, owners, pair_action, entries, metrics, start)


def checked_parts(
    states: States,
    actions: tuple[Any, ...],
    owners: Ints,
    pair_action: Ints,
    entries: Sparse,
    metrics: Mapping[str, ArrayLike],
    start: int | ArrayLike,
) -> Parts:
    def describe(pair: int) -> str:
        action = label(actions[pair_action[pair]])
        return f"state {states.label_of(owners[pair])}, action {action}"

    return Parts(
        states=states,
        actions=actions,
        pair_state=owners,
        pair_action=pair_action,
        transitions=stochastic(entries, describe),
        metrics={k: checked_metric(k, v, len(owners), describe) for k, v in metrics.items()},
        start=start_distribution(start, len(states)),
    )


def require_metrics(metrics: object) -> None:
    if not isinstance(metrics, Mapping) or not metrics:
        raise InvalidInput("metrics must map at least one name to amounts, as in {'cost': costs}")


def entries_of(name: str, matrix: Any) -> Sparse:
    """Return a real matrix in COO form, which may share the caller's arrays."""
    return sparse.coo_array(_real_matrix(name, matrix))


def _real_matrix(name: str, matrix: Any) -> Any:
    if not sparse.issparse(matrix) and getattr(matrix, "dtype", None) not in (np.float32, float):
        matrix = numbers(name, matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind == "c":
        raise InvalidInput(
            f"{name} must be a matrix of real numbers with a column for each state; "
            f"its shape is {matrix.shape}"
        )
    return matrix


def _named_states(states: Sequence[Hashable] | None, n_states: int) -> States:
    if states is None:
        return States(range(n_states))
    if len(states) != n_states or len(set(states)) != n_states:
        raise InvalidInput(f"states must hold {n_states} different names, one for each column")
    return States(tuple(states))


def _owners(pair_state: ArrayLike, n_pairs: int, states: States) -> Ints:
    owners = numbers("pair_state", pair_state)
    if owners.shape != (n_pairs,):
        raise InvalidInput(
            f"pair_state has shape {owners.shape}, but transitions has {n_pairs} rows; "
            "each state-action pair needs one entry of pair_state and one row of transitions"
        )
    valid = (owners >= 0) & (owners < len(states)) & (owners == np.floor(owners))
    for pair in np.flatnonzero(~valid)[:1]:
        raise InvalidInput(
            f"pair {pair} is in state {owners[pair]:g}, but transitions has columns for "
            f"states 0 to {len(states) - 1}"
        )
    integers = owners.astype(np.int32)
    require_actions(integers, states)
    return integers


def require_actions(owners: Ints, states: States) -> None:
    for state in np.flatnonzero(np.bincount(owners, minlength=len(states)) == 0)[:1]:
        raise no_action(states.label_of(int(state)))


def no_action(state: str) -> InvalidInput:
    return InvalidInput(
        f"state {state} has no action; every state needs at least one, even if it only stays "
        "in that state"
    )


def _actions(
    pair_actions: Sequence[Hashable] | None, owners: Ints, states: States
) -> tuple[tuple[Any, ...], Ints]:
    if pair_actions is None:
        first, pairs = group_by_state(owners, len(states))
        codes = np.empty(len(owners), dtype=np.int32)
        codes[pairs] = np.arange(len(owners)) - first[owners[pairs]]
        return tuple(range(codes.max() + 1)), codes
    if len(pair_actions) != len(owners):
        raise InvalidInput(f"pair_actions must name the action of each of {len(owners)} pairs")
    known: dict[Hashable, int] = {}
    codes = np.array([known.setdefault(a, len(known)) for a in pair_actions], dtype=np.int32)
    _, where, counts = np.unique(
        owners.astype(np.int64) * len(known) + codes, return_index=True, return_counts=True
    )
    for pair in where[counts > 1][:1]:
        raise InvalidInput(
            f"state {states.label_of(owners[pair])} has action {label(pair_actions[pair])} twice; "
            "list each action once"
        )
    return tuple(known), codes


def stochastic(entries: Sparse, describe: Callable[[int], str]) -> Sparse:
    """Return a copy of a real matrix in CSR form, with rows that sum to 1."""
    tolerance = FLOAT32_SUM if entries.dtype == np.float32 else PROBABILITY_SUM
    matrix = _by_rows(entries)
    probabilities = matrix.data
    for at in np.flatnonzero(
        ~(np.isfinite(probabilities) & (probabilities > -NEGATIVE_PROBABILITY))
    )[:1]:
        pair = int(np.searchsorted(matrix.indptr, at, side="right")) - 1
        raise InvalidInput(
            f"{describe(pair)}: a probability is {probabilities[at]}; it must be from 0 to 1"
        )
    np.maximum(probabilities, 0.0, out=probabilities)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    is_off = abs(sums - 1) > tolerance
    if is_off.any():
        is_off &= abs(sums - 1) >= _rounding_allowance(matrix)
    for pair in np.flatnonzero(is_off)[:1]:
        raise InvalidInput(
            f"{describe(int(pair))}: the probabilities sum to {sums[pair]:.12g}; they must sum to "
            "1. Look for a missing outcome. If the probabilities were rounded, divide each row by "
            "its sum"
        )
    # Rescale the rows: an error of 1e-9 per slot would show in the values at a discount near 1.
    rows = max(_ENTRIES_PER_STEP * len(sums) // matrix.nnz, 1)
    for first in range(0, len(sums), rows):
        starts = matrix.indptr[first : first + rows + 1]
        matrix.data[starts[0] : starts[-1]] /= sums[first : first + rows].repeat(np.diff(starts))
    return matrix


def _rounding_allowance(matrix: Sparse) -> Floats:
    """Return the rounding error that each row's sum may have, if printed to 6 decimals or more."""
    lengths, errors = np.diff(matrix.indptr), np.zeros(matrix.shape[0])
    rows = np.repeat(np.arange(len(lengths)), lengths)
    for decimals in (9, 8, 7, 6):
        has_more = np.bincount(rows, matrix.data != matrix.data.round(decimals), len(lengths))
        errors = np.where(has_more, errors, (lengths - 0.5).clip(0) * 10.0**-decimals)
    return errors


def _by_rows(entries: Any) -> Sparse:
    """Copy to CSR with few temporaries. Duplicates are not summed, so that each is checked."""
    if max(entries.shape) > _MAX_INDEX or (sparse.issparse(entries) and entries.nnz > _MAX_INDEX):
        raise _too_large()
    if not sparse.issparse(entries):
        dense = np.asarray(entries)
        present = dense != 0
        columns = np.broadcast_to(np.arange(dense.shape[1], dtype=np.int32), dense.shape)[present]
        probabilities, counts = dense[present].astype(np.float64, copy=False), present.sum(axis=1)
    elif entries.format == "csr":
        probabilities, columns = entries.data.astype(np.float64), _narrowed(entries.indices)
        counts = np.diff(entries.indptr)
    else:
        listed = entries.tocoo()
        order = np.argsort(listed.row, kind="stable")
        probabilities = listed.data[order].astype(np.float64, copy=False)
        columns = _narrowed(listed.col[order])
        counts = np.bincount(listed.row, minlength=entries.shape[0])
    if len(probabilities) > _MAX_INDEX:
        raise _too_large()
    starts = np.append(0, counts).cumsum(dtype=np.int32)
    matrix = sparse.csr_array((probabilities, columns, starts), shape=entries.shape)
    try:
        matrix.check_format(full_check=True)  # the kernels do not check their indices
    except ValueError as error:
        raise InvalidInput(
            f"transitions is not a valid sparse matrix ({error}); check its indices and shape"
        ) from None
    return matrix


def _narrowed(columns: Ints) -> Ints:
    """Copy to 32 bits. An index that does not fit is clipped, so that it stays out of range."""
    return (columns if columns.dtype == np.int32 else columns.clip(-1, _MAX_INDEX)).astype(np.int32)


def _too_large() -> ModelTooLarge:
    return ModelTooLarge(
        f"an MDP may have at most {_MAX_INDEX:,} states, pairs and transitions; make it smaller"
    )


def start_distribution(start: int | ArrayLike, n_states: int) -> Floats:
    given = numbers("start", start)
    if given.ndim == 0 and 0 <= given < n_states and float(given).is_integer():
        distribution = np.zeros(n_states)
        distribution[int(given)] = 1.0
        return distribution
    if given.shape == (n_states,) and given.min() >= 0 and abs(given.sum() - 1) <= PROBABILITY_SUM:
        return given / given.sum()
    raise InvalidInput(
        f"start must be a state's number from 0 to {n_states - 1}, or an array with a probability "
        "for each state; the probabilities must not be negative and must sum to 1"
    )


def hashable(what: str, value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        raise InvalidInput(
            f"{what} must be hashable, such as a number, text or tuple, not {value!r}"
        ) from None
    return value
