"""Finding the caps of an MDP: the fields whose largest value is only a truncation.

The caps that aoilp chose are known. A cap in the user's rules is recognised by a heuristic that
looks at the transitions, never at names. A capped field behaves like an age in two ways: it stays
at its largest value when it would otherwise rise, and it can be reset in one slot from any value. A
battery or a queue is not reset but falls by a fixed amount, and a clock does not stay at its
largest value.

In this package, a field's *level* is its absolute value in a state, and its *top* is the largest
level.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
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
)
from aoilp.models import dynamics_of, has_rules
from aoilp.reductions.caps._parameters import (
    ParameterSearch,
    StepsOf,
    levels_after,
    raised,
    size_of,
)

_STATES_EXAMINED, _PAIRS_EXAMINED = 12, 2_000
# To imitate the rules without a cap, its parameter is multiplied by the first number. It rises by
# at most the second, because a model may build tables of that size.
_UNCAP_FACTOR, _MAX_UNCAP_INCREASE = 64, 4_096
# A fall counts as a reset if it covers this share of the distance down to the cap.
_RESET_SHARE = 0.25
# A distance above the cap that is greater than a battery or a queue falls in one slot.
_FAR_ABOVE_CAP = 200

_found: WeakKeyDictionary[MDP, list["Cap"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Cap:
    """The cap on one field.

    Attributes:
        levels: The field's absolute value in each state.
        top: The largest of those values, which is the cap.
        is_chosen: Whether aoilp chose the cap. Otherwise it is in the user's rules.
        uncapped_steps: The steps of the rules without the cap, or None if they are not available.
        is_age_like: Whether the field rises deterministically. One that rises at random may be a
            battery.
        find_parameter: Returns the parameter that sets the cap, or None. It may rebuild the model.
    """

    field: Field
    levels: NDArray[Any]
    top: Any
    is_chosen: bool
    uncapped_steps: StepsOf | None
    is_age_like: bool
    find_parameter: Callable[[], str | None]

    @property
    def parameter(self) -> str | None:
        return self.find_parameter()

    def moved(self, state: Any, level: Any) -> Any:
        """Return the state with the field set to this level, keeping its sign."""
        path = self.field.path
        return replaced(state, path, level if number_at(state, path) >= 0 else -level)


def caps_of(mdp: MDP) -> list[Cap]:
    """Return the caps of the model's own MDP, from which ``mdp`` may be derived."""
    mdp = underlying(mdp)
    if mdp not in _found:
        caps = _CapSearch(layout_of(mdp)).caps() if _has_free_fields(mdp) else ()
        _found[mdp] = [cap for cap in caps if not _is_only_the_horizon(mdp, cap)]
    return _found[mdp]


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


def spread_over(numbers: Ints, count: int) -> Ints:
    """Return a sample of at most ``count`` of the numbers.

    The positions follow the golden-ratio sequence, since even spacing could coincide with a period
    in the numbering of the states.
    """
    if len(numbers) <= count:
        return numbers
    golden = (np.sqrt(5) - 1) / 2
    return numbers[np.unique((np.arange(count) * golden % 1 * len(numbers)).astype(int))]


def _has_free_fields(mdp: MDP) -> bool:
    fixed = origin_of(mdp).fixed_caps
    return not (fixed and set(mdp.states.fields_of(mdp.states[0])) <= set(fixed))


class _CapSearch:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._states = layout, layout.parts.states
        self._origin = origin = layout.parts.origin
        self._levels = dict(self._numeric_fields())
        self._tops = {field: column.max().item() for field, column in self._levels.items()}
        self._moves: dict[Field, tuple[_SampledTransitions, _SampledTransitions]] = {}
        self._has_rules = bool(origin.family.value) and has_rules(origin.model)

    def caps(self) -> Iterator[Cap]:
        origin = self._origin
        chosen = {field.path: cap for field, cap in origin.caps.items()}
        for field, levels in self._levels.items():
            top = self._tops[field]
            if field.path in chosen:
                rules = origin.dynamics.value
                if top == chosen[field.path]:
                    yield Cap(field, levels, top, True, rules and rules.steps, True, lambda: None)
            elif field.name not in origin.fixed_caps and (cap := self._cap_in_rules(field)):
                yield cap

    def _numeric_fields(self) -> Iterator[tuple[Field, NDArray[Any]]]:
        """Yield each numeric field with its level in every state.

        Several states are read, because a start state or a final state may have other fields.
        """
        states, fields = self._states, {field.path: field for field in self._origin.caps}
        for state in (states[0], states[len(states) // 2], states[-1]):
            for field in read_fields([state]):
                if type(number_at(state, field.path)) is not bool and field.is_number:
                    fields.setdefault(field.path, field)
        columns = states.fields()
        for field in fields.values():
            column = columns.get(field.name)
            if column is None:
                column = np.array([number_at(state, field.path) for state in states])
            yield field, np.abs(column)

    def _cap_in_rules(self, field: Field) -> Cap | None:
        """Return the cap that the user's rules put on this field, or None if they have none."""
        levels, top = self._levels[field], self._tops[field]
        at_top, below = self._moves_near_top(field)
        if not top or not (at_top.after == top).any():
            return None
        find = cache(partial(self._parameter, field, at_top.staying_states()))
        cap = Cap(field, levels, top, False, None, below.rises_deterministically, find)
        if self._has_rules and cap.parameter:
            value = self._origin.parameters[cap.parameter]
            factor = min(_UNCAP_FACTOR, 1 + _MAX_UNCAP_INCREASE / size_of(value))
            uncapped_steps = attempt(self._variant, {cap.parameter: raised(value, factor)})
            never_falls = at_top.after.min() == top
            if never_falls or cap.parameter in self._origin.named_caps:
                return replace(cap, uncapped_steps=uncapped_steps)
            height = raised(top, (1 + factor) / 2)
            can_reset = attempt(
                self._can_reset, cap, uncapped_steps, height, height - _RESET_SHARE * (height - top)
            )
            cap = replace(cap, uncapped_steps=uncapped_steps)
        elif self._is_channel_or_mode(field):
            return None
        else:
            rules = self._origin.dynamics.value
            # Rules that still have their cap may clip a fall too, so only a positive answer is
            # trusted.
            can_reset = (
                rules and attempt(self._can_reset, cap, rules.steps, top + _FAR_ABOVE_CAP, top)
            ) or None
        return cap if (at_top.resets_like(below) if can_reset is None else can_reset) else None

    def _moves_near_top(self, field: Field) -> tuple["_SampledTransitions", "_SampledTransitions"]:
        """Return sampled transitions from the field's top, and from the level just below it."""
        if field not in self._moves:
            levels, top = self._levels[field], self._tops[field]
            heights = top, levels[levels < top].max(initial=-1)
            first, second = (
                _SampledTransitions(self._layout, levels, levels == height) for height in heights
            )
            self._moves[field] = first, second
        return self._moves[field]

    def _can_reset(self, cap: Cap, rules: StepsOf, height: Any, low: Any) -> bool:
        """Say whether the rules let the field fall from ``height`` to below ``low`` in one slot.

        The size of the fall may be the value of another counter, so each other counter is also set
        high in turn.
        """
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
        actions = self._layout.parts.actions
        usual = ({a: step for a, step in each.items() if a in actions} for each in steps)
        return any(level < low for each in usual for level in levels_after(cap.field, each))

    def _is_channel_or_mode(self, field: Field) -> bool:
        """Say whether the field behaves like a channel state or a mode, and so has no cap.

        A channel state moves at random, whatever the action. A mode reaches its top at least as
        easily from its lowest level as from the level just below the top.
        """
        levels, top = self._levels[field], self._tops[field]
        at_top, below = self._moves_near_top(field)
        has_choices = len(self._layout.parts.actions) > 1
        if (
            has_choices
            and not below.rises_deterministically
            and np.ptp(at_top.probabilities_of(top)) <= SAME_NUMBER
        ):
            return True
        lowest = _SampledTransitions(self._layout, levels, levels == levels.min())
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
        layout = layout_of(family.build(parameters)) if changes else self._layout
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

    def staying_states(self) -> Ints:
        return np.unique(self._owners[self.after == self._before])

    @property
    def rises_deterministically(self) -> bool:
        """Whether the rise is deterministic: no pair can both raise the field and keep it."""
        stays, rises = (
            self._pairs[test(self.after, self._before)] for test in (np.equal, np.greater)
        )
        return not np.isin(stays, rises).any()

    def resets_like(self, lower: "_SampledTransitions") -> bool:
        """Say whether some action resets the field to the same level here as in ``lower``."""
        own, other = self._lowest(), lower._lowest()
        return any(own[action] == other[action] for action in own.keys() & other.keys())

    def _lowest(self) -> dict[int, Any]:
        falls = self.after < self._before
        actions, after = self._actions[falls], self.after[falls]
        return {action: after[actions == action].min() for action in np.unique(actions).tolist()}
