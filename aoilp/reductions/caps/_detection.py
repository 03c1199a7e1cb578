"""Guessing which of the fields that the user's rules bound are only truncated.

The guess looks at the transitions, never at names. It may add a warning to a result, and it tells
`grow` what to raise, but it changes no number.

A capped field behaves like an age. It stays at its top when it would otherwise rise, and it can be
reset in one slot from any level. A battery or a queue instead falls by a fixed amount, a clock does
not stay at its top, and a label, such as the number of a cell, moves in no regular way.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.exploration import listed_steps
from aoilp.mdp import (
    MDP,
    Field,
    Layout,
    layout_of,
    number_at,
    origin_of,
    read_fields,
    replaced,
    underlying,
    underlying_pairs,
)
from aoilp.models import dynamics_of, has_rules
from aoilp.reductions.caps._beyond import differences_beyond
from aoilp.reductions.caps._cap import Cap, chosen_caps, levels_of, spread_over
from aoilp.reductions.caps._parameters import (
    ParameterSearch,
    StepsOf,
    levels_after,
    scaled,
    size_of,
)

_STATES_EXAMINED, _PAIRS_EXAMINED = 12, 2_000
# To imitate the rules without a cap, its parameter is multiplied by the first number. It rises by
# at most the second, because a model may build tables of that size.
_UNCAP_FACTOR, _MAX_UNCAP_INCREASE = 64, 4_096
# A fall counts as a reset if it covers this share of the distance down to the cap.
_RESET_SHARE = 0.25

_found: WeakKeyDictionary[MDP, list["Cap"]] = WeakKeyDictionary()


def caps_of(mdp: MDP) -> list[Cap]:
    """Return the caps of the model's own MDP, from which ``mdp`` may be derived."""
    mdp = underlying(mdp)
    if mdp not in _found:
        own = _CapSearch(mdp).caps() if _has_free_fields(mdp) else ()
        _found[mdp] = chosen_caps(mdp) + [cap for cap in own if not _is_only_the_horizon(mdp, cap)]
    return _found[mdp]


def cap_parameters(mdp: MDP) -> tuple[str, ...]:
    return tuple(dict.fromkeys(cap.parameter for cap in caps_of(mdp) if cap.parameter))


def _is_only_the_horizon(mdp: MDP, cap: Cap) -> bool:
    """Say whether the field stops at its top only because the search ended at the horizon."""
    origin, highest = origin_of(mdp), np.flatnonzero(cap.levels == cap.top)
    if not origin.reached_by_slot or highest[0] < [0, *origin.reached_by_slot][-2]:
        return False
    if not (rules := origin.dynamics.value):
        return True
    steps = rules.steps(mdp.states.at(spread_over(highest, _STATES_EXAMINED)))
    after = (state for each in steps for step in each.values() for state in step.successors)
    return any(abs(number_at(state, cap.field.path)) > cap.top for state in after)


def _has_free_fields(mdp: MDP) -> bool:
    fixed = origin_of(mdp).fixed_caps
    return not (fixed and set(mdp.states.fields_of(mdp.states[0])) <= set(fixed))


def _numeric_fields(mdp: MDP) -> list[Field]:
    """Several states are read, because a start state or a final state may have other fields."""
    states, fields = mdp.states, {field.path: field for field in origin_of(mdp).caps}
    for state in (states[0], states[len(states) // 2], states[-1]):
        for field in read_fields([state]):
            if type(number_at(state, field.path)) is not bool and field.is_number:
                fields.setdefault(field.path, field)
    return list(fields.values())


class _CapSearch:
    def __init__(self, mdp: MDP) -> None:
        self._mdp, self._states, self._origin = mdp, mdp.states, origin_of(mdp)
        self._levels = levels_of(mdp.states, _numeric_fields(mdp))
        self._tops = {field: column.max().item() for field, column in self._levels.items()}
        self._moves: dict[Field, tuple[_SampledTransitions, _SampledTransitions]] = {}
        self._has_rules = bool(self._origin.family.value) and has_rules(self._origin.model)

    def caps(self) -> Iterator[Cap]:
        origin = self._origin
        for field in self._levels:
            is_free = field not in origin.caps and field.name not in origin.fixed_caps
            if is_free and (cap := self._cap_in_rules(field)) and self._counts_while_high(cap):
                yield cap

    def _cap_in_rules(self, field: Field) -> Cap | None:
        top, (at_top, _) = self._tops[field], self._moves_near_top(field)
        if np.ptp(self._levels[field]) == 0 or not (at_top.after == top).any():
            return None
        parameter = self._parameter(field, at_top.staying_states())
        cap, can_reset = Cap(field, self._levels[field], top, parameter=parameter), None
        if self._has_rules and parameter:
            value = self._origin.parameters[parameter]
            factor = min(_UNCAP_FACTOR, 1 + _MAX_UNCAP_INCREASE / size_of(value))
            cap = replace(
                cap, uncapped_steps=attempt(self._variant, {parameter: scaled(value, factor)})
            )
            if at_top.after.min() == top or parameter in self._origin.named_caps:
                return cap
            can_reset = attempt(self._can_reset, cap, scaled(top, (1 + factor) / 2))
        if can_reset is None:
            can_reset = not self._is_channel_or_mode(field) and self._moves_like_an_age(field)
        return cap if can_reset else None

    def _counts_while_high(self, cap: Cap) -> bool:
        """Say whether a slot's amounts depend on the field, if it rises at random.

        Otherwise it is like a battery that is spent all at once, whose size is part of the problem.
        """
        at_top, below = self._moves_near_top(cap.field)
        if below.rises_deterministically or cap.parameter in self._origin.named_caps:
            return True
        pairs = spread_over(at_top.staying_pairs(), _STATES_EXAMINED)
        return any(any(each.amounts.values()) for each in differences_beyond(self._mdp, cap, pairs))

    def _moves_near_top(self, field: Field) -> tuple["_SampledTransitions", "_SampledTransitions"]:
        """Return sampled transitions from the field's top, and from the level just below it."""
        if field not in self._moves:
            levels, top = self._levels[field], self._tops[field]
            heights = top, levels[levels < top].max(initial=-1)
            first, second = (
                _SampledTransitions(layout_of(self._mdp), levels, levels == height)
                for height in heights
            )
            self._moves[field] = first, second
        return self._moves[field]

    def _can_reset(self, cap: Cap, height: Any) -> bool:
        """Say whether the rules without the cap let the field fall far from ``height`` in one slot.

        The size of the fall may be the value of another counter, so each other counter is also set
        high in turn.
        """
        rules = cap.uncapped_steps
        assert rules
        low = height - _RESET_SHARE * (height - cap.top)
        numbers = spread_over(np.flatnonzero(cap.levels == cap.top), 4 * _STATES_EXAMINED)
        states = [cap.moved(state, height) for state in self._states.at(numbers)]
        steps = rules(states)
        for other, top in self._tops.items():
            if (
                other != cap.field
                and top > 1
                and self._moves_near_top(other)[1].rises_deterministically
            ):
                steps += attempt(rules, [replaced(s, other.path, height - 1) for s in states]) or []
        # Ignore actions that the MDP lacks, such as one that needs a fuller battery.
        actions = self._mdp.actions
        usual = ({a: step for a, step in each.items() if a in actions} for each in steps)
        return any(level < low for each in usual for level in levels_after(cap.field, each))

    def _moves_like_an_age(self, field: Field) -> bool:
        """Say whether the field can rise at every level, and falls further the higher it is.

        What would rise at the top must stay there. If it turns back, it is bounded by nature.
        """
        mdp, levels, top = self._mdp, self._levels[field], self._tops[field]
        values, ranks = np.unique(levels, return_inverse=True)
        after, starts = levels[mdp.transitions.indices], mdp.transitions.indptr[:-1]
        lowest, highest = np.full(len(values), np.inf), np.zeros(len(values))
        np.minimum.at(lowest, ranks[mdp.pair_state], np.minimum.reduceat(after, starts))
        np.maximum.at(highest, ranks[mdp.pair_state], np.maximum.reduceat(after, starts))
        falls = (values - lowest)[(len(values) - 1) // 2 :]
        is_regular = (highest > values)[:-1].all() and falls.min() == falls[0] < falls[-1]
        at_top, below = self._moves_near_top(field)
        stays, kept, rises = at_top.chances(top), below.chances(values[-2]), below.chances(top)
        return bool(is_regular) and any(
            stays.get(a, 0) > kept[a] + rises[a] / 2 for a in rises if rises[a]
        )

    def _is_channel_or_mode(self, field: Field) -> bool:
        """Say whether the field behaves like a channel state or a mode, and so has no cap.

        A channel state moves at random, whatever the action. A mode reaches its top at least as
        easily from its lowest level as from the level just below the top.
        """
        levels, top = self._levels[field], self._tops[field]
        at_top, below = self._moves_near_top(field)
        has_choices = len(self._mdp.actions) > 1
        if (
            has_choices
            and not below.rises_deterministically
            and np.ptp(at_top.probabilities_of(top)) <= SAME_NUMBER
        ):
            return True
        lowest = _SampledTransitions(layout_of(self._mdp), levels, levels == levels.min())
        leap, step = (moves.probabilities_of(top).max(initial=0.0) for moves in (lowest, below))
        return bool(leap >= step - SAME_NUMBER)

    def _parameter(self, field: Field, staying: Ints) -> str | None:
        if not self._origin.family.value:
            return None
        levels, top = self._levels[field], self._tops[field]
        groups = (levels == levels[levels < top].max(initial=0), levels < top)
        others = np.concatenate([spread_over(np.flatnonzero(g), _STATES_EXAMINED) for g in groups])
        origin, at = self._origin, self._states.at
        search = ParameterSearch(self._variant, origin.parameters, self._tops, origin.named_caps)
        return search.cap_of(field, at(spread_over(staying, 4 * _STATES_EXAMINED)), at(others))

    def _variant(self, changes: Mapping[str, Any]) -> StepsOf:
        family, parameters = self._origin.family.value, {**self._origin.parameters, **changes}
        if self._has_rules:
            return dynamics_of(family.make(parameters)).steps
        layout = layout_of(family.build(parameters)) if changes else layout_of(self._mdp)
        return lambda states: [listed_steps(layout, state) for state in states]


class _SampledTransitions:
    """Sampled transitions from some states, with the field's level before and after each."""

    def __init__(self, layout: Layout, levels: NDArray[Any], is_origin: Flags) -> None:
        parts = layout.parts
        pairs = spread_over(np.flatnonzero(is_origin[parts.pair_state]), _PAIRS_EXAMINED)
        rows = parts.transitions[pairs]
        self._pairs = np.repeat(pairs, np.diff(rows.indptr))
        self._owners, self._actions = parts.pair_state[self._pairs], parts.pair_action[self._pairs]
        self._before, self.after = levels[self._owners], levels[rows.indices]
        self._probabilities, self._starts = rows.data, rows.indptr[:-1]

    def probabilities_of(self, level: Any) -> Floats:
        """Return each pair's probability of leading to this level."""
        return np.add.reduceat(self._probabilities * (self.after == level), self._starts)

    def chances(self, level: Any) -> dict[int, float]:
        """Return each action's mean probability of leading to this level."""
        probabilities, actions = self.probabilities_of(level), self._actions[self._starts]
        return {a: float(probabilities[actions == a].mean()) for a in np.unique(actions).tolist()}

    def staying_pairs(self) -> Ints:
        return np.unique(self._pairs[self.after == self._before])

    def staying_states(self) -> Ints:
        return np.unique(self._owners[self.after == self._before])

    @property
    def rises_deterministically(self) -> bool:
        """Whether the rise is deterministic: no pair can both raise the field and keep it."""
        stays, rises = (
            self._pairs[test(self.after, self._before)] for test in (np.equal, np.greater)
        )
        return not np.isin(stays, rises).any()


def pairs_at_caps(mdp: MDP, pairs: Ints) -> Iterator[Flags]:
    """Yield for each cap which of these pairs are at it."""
    states = underlying(mdp).pair_state[underlying_pairs(mdp, pairs)]
    return (cap.levels[states] == cap.top for cap in caps_of(mdp))
