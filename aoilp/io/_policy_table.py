"""A policy as a CSV table of state, action and probability.

A table can have millions of rows, so it is written and read in blocks of rows.
"""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain
from operator import ne
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import checks, memory, watch
from aoilp._runtime.arrays import Ints
from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import TABLE_SUM
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, require_path, writing_text
from aoilp.io._table import Block, Row, as_fields, as_text, as_texts, read_blocks, read_table
from aoilp.io._text import UNDECODED, require_decoded, with_unix_line_ends
from aoilp.mdp import MDP, Caps, Policy, label, layout_of, origin_of, replaced, unchecked_policy
from aoilp.reductions import horizon_in_labels, pose_any_objective

_COLUMNS = ("state", "action", "probability")
_DIGITS = re.compile(r"\d{1,9}")
_STATES_IN_BLOCK = 1 << 14
_BYTES_PER_INDEXED_STATE = 250
UNKNOWN = -1


def write_policy(policy: Policy, path: PathLike) -> None:
    """Write a row for each action that ``policy`` may take in each state."""
    if not isinstance(policy, Policy):
        raise InvalidInput(
            f"write_policy takes a Policy and then a path, not a {type(policy).__name__}"
        )
    pose_any_objective(policy.mdp, "table")
    mdp, layout = policy.mdp, layout_of(policy.mdp)
    actions = as_fields(_Names("action", map(label, mdp.actions)).labels)
    middles = np.array([f",{action}," for action in actions], dtype=object)
    certain, hashes = middles + "1\n", np.empty(mdp.n_states, dtype=np.int64)
    with writing_text(path) as file:
        file.write(",".join(_COLUMNS) + "\n")
        for begin, labels in _labels_in_blocks(mdp, "Writing the policy"):
            end = begin + len(labels)
            hashes[begin:end] = np.fromiter(map(hash, labels), np.int64, len(labels))
            pairs = layout.pairs[layout.first[begin] : layout.first[end]]
            pairs = pairs[policy.probabilities[pairs] > 0]
            probabilities, taken = policy.probabilities[pairs], mdp.pair_action[pairs]
            pieces = np.empty((len(pairs), 2), dtype=object)
            pieces[:, 0] = np.array(as_fields(labels), dtype=object)[mdp.pair_state[pairs] - begin]
            pieces[:, 1] = certain[taken]
            randomized = np.flatnonzero(probabilities != 1)
            pieces[randomized, 1] = middles[taken[randomized]] + _each_distinct(
                "{}\n".format, probabilities[randomized].tolist(), object
            )
            file.write("".join(pieces.ravel().tolist()))
        _require_distinct(mdp, hashes)


def read_policy(mdp: MDP | Any, path: PathLike) -> Policy:
    """Read a policy of ``mdp`` from a table such as `write_policy` writes.

    The table supplies the horizon, if it has one. A model may stand in place of the MDP, and if its
    rules have no caps, the table supplies those too.
    """
    if isinstance(mdp, str | os.PathLike):
        raise InvalidInput(
            f"read_policy takes a model or an MDP and then a path, not {mdp!r} first"
        )
    reader = _Reader(_mdp_for_table(mdp, path), path)
    for block in read_blocks(path, _COLUMNS):
        reader.take(block)
    return reader.policy()


class _Names:
    """Finds a label by its exact text, or else ignoring letter case and spaces."""

    def __init__(self, kind: str, labels: Iterable[str]) -> None:
        self._kind, self.labels = kind, list(labels)
        self._exact = dict(zip(self.labels, range(len(self.labels)), strict=True))
        if len(self._exact) < len(self.labels):
            twice = next(t for number, t in enumerate(self.labels) if self._exact[t] != number)
            raise InvalidInput(f"two {kind}s are both written {twice!r}; give them distinct names")

    def numbers(self, texts: list[str]) -> list[int]:
        """Return the number of each text's label, or UNKNOWN if it matches none or several."""
        found = list(map(self._exact.get, texts))
        return [self._loose_match(t) if n is None else n for t, n in zip(texts, found, strict=True)]

    def require_unambiguous(self, text: str, where: str) -> None:
        require_decoded(text, where)
        if len(matches := self._by_normalized.get(_normalized(text), [])) > 1:
            options = " or ".join(repr(self.labels[number]) for number in matches[:2])
            raise InvalidInput(
                f"{where}: {self._kind} {checks.shown(text)} could be {options}; write it exactly"
            )

    def _loose_match(self, text: str) -> int:
        # An editor that changes the line ends changes those within a name too.
        if (number := self._exact.get(with_unix_line_ends(text))) is not None:
            return number
        matches = [] if UNDECODED in text else self._by_normalized.get(_normalized(text), [])
        return matches[0] if len(matches) == 1 else UNKNOWN

    @cached_property
    def _by_normalized(self) -> dict[str, list[int]]:
        numbers: dict[str, list[int]] = {}
        for number, text in enumerate(self.labels):
            if number % 65536 == 0:
                watch.checkpoint(f"Matching the names of the {self._kind}s")
            numbers.setdefault(_normalized(text), []).append(number)
        return numbers


class _Reader:
    def __init__(self, mdp: MDP, path: PathLike) -> None:
        self._mdp, self._layout, self._path = mdp, layout_of(mdp), path
        self._actions = _Names("action", map(label, mdp.actions))
        self._probabilities = np.zeros(mdp.n_pairs)
        self._row_of = np.zeros(mdp.n_pairs, dtype=np.int64)
        self._keys = self._key(mdp.pair_state, mdp.pair_action)
        self._by_key = np.argsort(self._keys, kind="stable")
        self._keys = self._keys[self._by_key]
        # The last state read (number and label), or None once the rows are out of their order.
        self._last: tuple[int, str | None] | None = -1, None

    def take(self, block: Block) -> None:
        columns, numbers = block.columns, np.fromiter(block.numbers, np.int64)
        states = self._state_numbers(as_texts(columns["state"]))
        actions = _each_distinct(self._action_number, columns["action"], np.int64)
        probabilities = _each_distinct(_probability, columns["probability"], np.float64)
        keys = self._key(states, actions)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        pairs = self._by_key[places]
        is_pair = (self._keys[places] == keys) & (states != UNKNOWN) & (actions != UNKNOWN)

        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        first_rows = np.where(self._row_of[pairs], self._row_of[pairs], numbers[first][same])
        is_good = is_pair & (first_rows == numbers) & ~np.isnan(probabilities)
        is_good[list(block.surplus)] = False
        for name in filter(_is_version, columns):
            is_good &= _each_distinct(_is_version_1, columns[name], np.bool_)
        for bad in np.flatnonzero(~is_good)[:1].tolist():
            row, pair = block.row(bad), int(pairs[bad]) if is_pair[bad] else UNKNOWN
            self._refuse(row, int(states[bad]), pair, int(first_rows[bad]))
        self._probabilities[pairs], self._row_of[pairs] = probabilities, numbers

    def policy(self) -> Policy:
        mdp, layout, path = self._mdp, self._layout, self._path
        missing = np.flatnonzero(layout.per_state(self._row_of.astype(np.float64)) == 0)
        if len(missing):
            others = f" nor for {counted(len(missing) - 1, 'other')}" if len(missing) > 1 else ""
            raise InvalidInput(
                f"{path} has no row for state {mdp.states.label_of(int(missing[0]))}{others}; add "
                "the missing rows, or give the model's parameters that the table was written for"
            )
        sums = layout.per_state(self._probabilities)
        for state in np.flatnonzero(abs(sums - 1) > TABLE_SUM)[:1].tolist():
            rows = [str(row) for row in sorted(self._row_of[layout.pairs_of(state)]) if row]
            raise InvalidInput(
                f"{path}, row {' and row '.join(rows)}: the probabilities of state "
                f"{mdp.states.label_of(state)} sum to {sums[state]:.9g}; they must sum to 1"
            )
        return unchecked_policy(mdp, self._probabilities / sums[mdp.pair_state])

    def _key(self, states: Ints, actions: Ints) -> Ints:
        return states.astype(np.int64) * len(self._mdp.actions) + actions

    def _action_number(self, cell: str) -> int:
        return self._actions.numbers([as_text(cell)])[0]

    def _state_numbers(self, texts: list[str]) -> Ints:
        """Look up states. The index of all labels is built only if the rows are out of order."""
        if self._last:
            is_new = np.fromiter(map(ne, texts, chain([self._last[1]], texts)), bool, len(texts))
            expected = self._last[0] + np.cumsum(is_new)
            if expected[-1] < self._mdp.n_states and self._mdp.states.labels_of(expected) == texts:
                self._last = int(expected[-1]), texts[-1]
                return expected
            self._last = None
        return np.array(self._states.numbers(texts))

    @cached_property
    def _states(self) -> _Names:
        memory.require(
            _BYTES_PER_INDEXED_STATE * self._mdp.n_states,
            f"matching the rows of {self._path} to the states",
            "keep the rows as they were written, and give the model that they were written for",
        )
        blocks = _labels_in_blocks(self._mdp, "Listing the states")
        return _Names("state", chain.from_iterable(labels for _, labels in blocks))

    def _refuse(self, row: Row, state: int, pair: int, first_row: int) -> NoReturn:
        mdp, where = self._mdp, f"{self._path}, row {row.number}"
        _check_shape(row, where)
        if state == UNKNOWN:
            self._states.require_unambiguous(text := as_text(row.cells["state"]), where)
            raise InvalidInput(
                f"{where}: unknown state {checks.shown(text)}; states look like "
                f"{self._states.labels[-1]!r}. Give the model's parameters that the table was "
                "written for"
            )
        if pair == UNKNOWN:
            if self._action_number(row.cells["action"]) == UNKNOWN:
                self._actions.require_unambiguous(as_text(row.cells["action"]), where)
            allowed = (label(self._layout.action_of(p)) for p in self._layout.pairs_of(state))
            raise InvalidInput(
                f"{where}: action {checks.shown(as_text(row.cells['action']))} is not allowed in "
                f"state {mdp.states.label_of(state)}; choose from {', '.join(allowed)}"
            )
        if first_row != row.number:
            raise InvalidInput(
                f"{where} repeats row {first_row} ({self._layout.describe(pair)}); remove one"
            )
        raise InvalidInput(
            f"{where}: the probability must be a number from 0 to 1, not "
            + checks.shown(row.cells["probability"])
        )


def _labels_in_blocks(mdp: MDP, doing: str) -> Iterator[tuple[int, list[str]]]:
    for begin in range(0, mdp.n_states, _STATES_IN_BLOCK):
        watch.checkpoint(f"{doing}: {begin:,} of {mdp.n_states:,} states")
        end = min(begin + _STATES_IN_BLOCK, mdp.n_states)
        yield begin, mdp.states.labels_of(np.arange(begin, end))


def _require_distinct(mdp: MDP, hashes: Ints) -> None:
    """Raise if two states have the same label. Only labels with equal hashes are compared."""
    ordered = np.sort(hashes)
    if len(shared := ordered[1:][ordered[1:] == ordered[:-1]]):
        _Names("state", mdp.states.labels_of(np.flatnonzero(np.isin(hashes, shared))))


def _each_distinct(convert: Callable[[Any], Any], items: Sequence[Any], kind: type) -> NDArray[Any]:
    """Convert a column with few distinct values, each of them only once."""
    return np.fromiter(map(cache(convert), items), kind, len(items))


def _is_version(column: str) -> bool:
    return column.lower() == "version"


def _is_version_1(cell: str) -> bool:
    return cell.strip() in ("", "1")


def _check_shape(row: Row, where: str) -> None:
    row.require_no_surplus(where)
    for name, cell in row.cells.items():
        if _is_version(name) and not _is_version_1(cell):
            raise InvalidInput(
                f"{where} is of version {cell.strip()}, but this aoilp reads 1; upgrade it"
            )


def _probability(cell: str) -> float:
    """Return the cell's probability, or NaN if it is not one."""
    # A probability needs no thousands separator, so a comma must be a decimal comma.
    text = unicodedata.normalize("NFKC", as_text(cell)).replace(",", ".")
    try:
        probability = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return math.nan
    return probability if 0 <= probability <= 1 else math.nan


def _mdp_for_table(source: Any, path: PathLike) -> MDP:
    require_path(path)
    if isinstance(source, MDP):
        has_slots = horizon_in_labels([source.states.label_of(0)])
        if has_slots or not os.path.isfile(path):  # a pipe can be read only once
            return source
    labels = (as_text(row.cells["state"]) for row in read_table(path, _COLUMNS))
    problem = pose_any_objective(source, horizon=horizon_in_labels(labels))
    if not (blueprint := problem.blueprint):
        return problem.mdp
    return replace(blueprint, caps=_caps_in_table(problem.mdp, path)).build()


def _caps_in_table(mdp: MDP, path: PathLike) -> Caps:
    """For each field that aoilp capped in ``mdp``, return its greatest value in the table."""
    caps, state, places = dict.fromkeys(origin_of(mdp).caps, 1), mdp.states[-1], {}
    for field in caps:  # the field's place among the numbers in a state's text
        texts = (_DIGITS.findall(label(replaced(state, field.path, n))) for n in (1, 2))
        differ = [first != second for first, second in zip(*texts, strict=False)]
        places[field] = differ.index(True) if any(differ) else math.inf
    for row in read_table(path, _COLUMNS):
        numbers = _DIGITS.findall(row.cells["state"])
        for field, place in places.items():
            if place < len(numbers):
                caps[field] = max(caps[field], int(numbers[int(place)]))
    return caps


def _normalized(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace(",", ", ").split())
