"""A policy as a CSV table of state, action and probability."""

import math
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from aoilp._runtime.text import counted
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, writing_text
from aoilp.io._table import Row, as_text, read_table, write_rows
from aoilp.io._text import require_decoded
from aoilp.mdp import MDP, Policy, label, layout_of

_COLUMNS = ("state", "action", "probability")
# A spreadsheet saves the digits that it shows.
_SUM_TOLERANCE = 2e-6


def write_policy(policy: Policy, path: PathLike) -> None:
    """Write a row for each action that ``policy`` may take in each state."""
    if not isinstance(policy, Policy):
        raise InvalidInput(
            f"write_policy takes a Policy and then a path, not a {type(policy).__name__}"
        )
    mdp = policy.mdp
    actions = _Names("action", map(label, mdp.actions)).labels
    states = _Names("state", mdp.states.all_labels()).labels

    def rows() -> Iterator[tuple[str, str, float]]:
        for pair in layout_of(mdp).pairs[policy.probabilities[layout_of(mdp).pairs] > 0]:
            chance = float(policy.probabilities[pair])
            yield (
                states[mdp.pair_state[pair]],
                actions[mdp.pair_action[pair]],
                1 if chance == 1 else chance,
            )

    with writing_text(path) as file:
        write_rows(file, [_COLUMNS])
        write_rows(file, rows())


def read_policy(mdp: MDP, path: PathLike) -> Policy:
    """Read a policy of ``mdp`` from a table such as `write_policy` writes."""
    states = _Names("state", mdp.states.all_labels())
    actions = _Names("action", map(label, mdp.actions))
    chances, row_of = np.zeros(mdp.n_pairs), np.zeros(mdp.n_pairs, dtype=np.int64)
    for row in read_table(path, _COLUMNS):
        where = f"{path}, row {row.number}"
        _check_shape(row, where)
        pair = _pair(mdp, states, actions, row, where)
        if row_of[pair]:
            raise InvalidInput(
                f"{where} repeats row {row_of[pair]} ({layout_of(mdp).describe(pair)}); remove one"
            )
        chances[pair], row_of[pair] = _probability(row.cells["probability"], where), row.number

    missing = np.flatnonzero(layout_of(mdp).per_state(row_of.astype(np.float64)) == 0)
    if len(missing):
        others = f" nor for {counted(len(missing) - 1, 'other')}" if len(missing) > 1 else ""
        raise InvalidInput(
            f"{path} has no row for state {states.labels[missing[0]]}{others}; add the missing "
            "rows, or give the model's parameters that the table was written for"
        )
    sums = layout_of(mdp).per_state(chances)
    for state in np.flatnonzero(abs(sums - 1) > _SUM_TOLERANCE)[:1]:
        rows = [
            str(number) for number in sorted(row_of[layout_of(mdp).pairs_of(int(state))]) if number
        ]
        raise InvalidInput(
            f"{path}, row {' and row '.join(rows)}: the probabilities of state "
            f"{states.labels[state]} sum to {sums[state]:.9g}; they must sum to 1"
        )
    return Policy(mdp, chances / sums[mdp.pair_state])


class _Names:
    """Finds a label as written, or else regardless of case and spaces."""

    def __init__(self, kind: str, labels: Iterable[str]) -> None:
        self._kind, self.labels = kind, list(labels)
        self._exact = {text: number for number, text in enumerate(self.labels)}
        if len(self._exact) < len(self.labels):
            twice = next(t for number, t in enumerate(self.labels) if self._exact[t] != number)
            raise InvalidInput(f"two {kind}s are both written {twice!r}; give them distinct names")

    def find(self, cell: str, where: str) -> int | None:
        text = as_text(cell)
        if text in self._exact:
            return self._exact[text]
        require_decoded(text, where)
        matches = self._by_folded.get(_folded(text), [])
        if len(matches) > 1:
            options = " or ".join(repr(self.labels[number]) for number in matches[:2])
            raise InvalidInput(
                f"{where}: {self._kind} {text!r} could be {options}; write it exactly"
            )
        return matches[0] if matches else None

    @cached_property
    def _by_folded(self) -> dict[str, list[int]]:
        numbers: dict[str, list[int]] = {}
        for number, text in enumerate(self.labels):
            numbers.setdefault(_folded(text), []).append(number)
        return numbers


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace(",", ", ").split())


def _check_shape(row: Row, where: str) -> None:
    if row.surplus:
        raise InvalidInput(
            f"{where} has more cells than the header; with commas between cells, write decimal "
            "points and put text that holds a comma in quotes"
        )
    version = next((v for k, v in row.cells.items() if k.lower() == "version"), "").strip()
    if version not in ("", "1"):
        raise InvalidInput(f"{where} is of version {version}, but this aoilp reads 1; upgrade it")


def _pair(mdp: MDP, states: _Names, actions: _Names, row: Row, where: str) -> int:
    state = states.find(row.cells["state"], where)
    if state is None:
        raise InvalidInput(
            f"{where}: unknown state {as_text(row.cells['state'])!r}; states look like "
            f"{states.labels[-1]!r}. Give the model's parameters that the table was written for"
        )
    allowed = {int(mdp.pair_action[pair]): pair for pair in layout_of(mdp).pairs_of(state)}
    action = actions.find(row.cells["action"], where)
    if action is None or action not in allowed:
        raise InvalidInput(
            f"{where}: action {as_text(row.cells['action'])!r} is not allowed in state "
            f"{states.labels[state]}; choose from {', '.join(actions.labels[a] for a in allowed)}"
        )
    return allowed[action]


def _probability(cell: str, where: str) -> float:
    # No probability reaches a thousand, so a comma can only be a decimal comma.
    text = as_text(cell).replace(",", ".")
    try:
        chance = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        chance = math.nan
    if not 0 <= chance <= 1:
        raise InvalidInput(f"{where}: the probability must be a number from 0 to 1, not {cell!r}")
    return chance
