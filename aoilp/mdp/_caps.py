"""Noticing that a policy spends time at the cap of an age, so that the cap shapes the result."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import TIME_AT_CAP
from aoilp.mdp._layout import origin_of
from aoilp.mdp._mdp import MDP

_AGE_WORDS = {"age", "ages", "aoi", "aois", "aoii", "staleness"}
_VAGUE_WORDS = {"state", "delta", "deltas", "tau", "time", "elapsed", "since", "last", "update"}
_CAP_WORDS = {"max", "maximum", "cap", "limit", "truncation", "bound"}
_PAIRS_EXAMINED = 2_000


class Cap(NamedTuple):
    """The largest ``value`` of an age ``field``, and the ``share`` of time spent at it."""

    field: str
    value: float
    share: float


def caps_reached(mdp: MDP, pairs: Ints, weights: Floats) -> list[Cap]:
    """Return the caps at which an occupation spends a real share of its time, greatest first.

    A field is an age if its name says so, or says nothing and it behaves as one.
    """
    states, owners, found = mdp.states, mdp.pair_state[pairs], []
    if (fixed := origin_of(mdp).fixed_caps) and set(states.fields_of(states[0])) <= set(fixed):
        return []
    for name, column in states.fields().items():
        if name in fixed or "_is_" in name or column.min() == (top := column.max()):
            continue
        share = float(weights[column[owners] == top].sum())
        if share >= TIME_AT_CAP and _is_age(mdp, name, column):
            found.append(Cap(name, top.item(), share))
    return sorted(found, key=lambda cap: -cap.share)


def cap_warning(
    mdp: MDP, pairs: Ints, weights: Floats, remedy: str = "aoilp.grow(model, {!r})"
) -> str | None:
    """Return a sentence on the cap reached most, or None. ``remedy`` takes the cap's parameter."""
    for field, value, share in caps_reached(mdp, pairs, weights)[:1]:
        return (
            f"The policy spends {100 * share:.3g}% of its time at the largest {field}, {value:g}. "
            f"If that cap is not real, use {remedy.format(likely_cap_parameter(mdp) or 'NAME')}."
        )
    return None


def likely_cap_parameter(mdp: MDP) -> str | None:
    """Return the model's parameter whose name suggests that it caps an age."""
    named = {name: _words(name) for name in origin_of(mdp).parameters}
    caps = [name for name, words in named.items() if words & _CAP_WORDS]
    return next((name for name in caps if named[name] & _AGE_WORDS), None) or next(
        (name for name in caps if named[name] <= _CAP_WORDS), None
    )


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return set(re.findall(r"[a-z]+", spaced.lower()))


def _is_age(mdp: MDP, name: str, column: NDArray[Any]) -> bool:
    words = {word for word in _words(name) if len(word) > 1}
    return bool(words & _AGE_WORDS) or (words <= _VAGUE_WORDS and _behaves_as_age(mdp, column))


def _behaves_as_age(mdp: MDP, column: NDArray[Any]) -> bool:
    """An age rises by 1 in a slot or is reset, and at its cap it can stay.

    A battery or a backlog differs in that it falls by 1, or mostly stays where it is.
    """
    top, before = column.max(), column[mdp.pair_state]
    is_high = before > (top + column.min()) / 2

    def steps(chosen: NDArray[np.bool_]) -> NDArray[Any]:
        pairs = np.flatnonzero(chosen)
        pairs = pairs[:: 1 + len(pairs) // _PAIRS_EXAMINED | 1]
        rows = mdp.transitions[pairs]
        return column[rows.indices] - np.repeat(before[pairs], np.diff(rows.indptr))

    below, at_top = steps(is_high & (before < top)), steps(before == top)
    return bool(
        len(below)
        and below.max() == 1
        and (below == 1).sum() > 2 * (below == 0).sum()
        and at_top.max() == 0
        and at_top.min() <= (column.min() - top) / 2
    )
