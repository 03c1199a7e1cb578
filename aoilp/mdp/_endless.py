"""Watching a search for fields that grow without end, so that it can stop early."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from aoilp.errors import ModelTooLarge
from aoilp.mdp._fields import Field, read_fields
from aoilp.mdp._paths import Path, integers_in
from aoilp.mdp._size_limit import advice

# `PumpSearch.height`: from a state, a field's path, the patience and the most states.
Walk = Callable[[Any, Path, int, int], tuple[int, bool]]

# A smaller search ends sooner than a check would.
_FIRST_CHECK, _CHECK_SPACING = 256, 4
_STATES_EXAMINED = 24
# Most fields that stay below this are small counts, and not worth a walk.
_LEAST_HEIGHT = 6
_FIRST_PATIENCE, _MOST_PATIENCE = 8, 512
_MEND = "let aoilp choose the caps: aoilp.solve(model) takes a model that has such rules"


class EndlessFields(ModelTooLarge):
    """Listing cannot end until ``fields`` are capped."""

    def __init__(self, message: str, fields: Sequence[Field] = ()) -> None:
        super().__init__(message)
        self.fields = tuple(fields)


class EndlessWatch:
    """Walks up each field that a search has taken higher than the last walk did."""

    def __init__(self, walk: Walk, start: Sequence[Any], exempt: Collection[str]) -> None:
        self._walk, self._exempt = walk, exempt
        self._recent, self._most_states = list(start[:_STATES_EXAMINED]), 0
        self._heights: dict[Path, int] = {}
        self._patience: dict[Path, int] = {}
        self.next_check = _FIRST_CHECK

    def check(self, count: int, state_at: Callable[[int], Any], most: int, cause: str) -> None:
        """Look at a search that has found ``count`` states, and that ``cause`` ends at ``most``."""
        self.next_check, self._most_states = _CHECK_SPACING * count, most
        spacing = max(count // 2 // _STATES_EXAMINED, 1)
        self._recent = [state_at(count - 1 - n * spacing) for n in range(_STATES_EXAMINED)]
        if self.next_check < most and (found := self._endless(_LEAST_HEIGHT)):
            growth = advice({field.name: height for field, height in found.items()})
            raise EndlessFields(
                f"the model has more than {most:,} states, the most that {cause} allows. "
                f"{growth}, or {_MEND}",
                list(found),
            )

    @contextmanager
    def explaining(self, most: int) -> Iterator[None]:
        """Find out whether a search that overflows, or gets too large, does so for want of caps."""
        try:
            yield
        except EndlessFields:
            raise
        except (ModelTooLarge, OverflowError) as error:
            self._heights, self._most_states = {}, self._most_states or most
            if not (found := self._endless(0)):
                raise
            growth = advice({field.name: height for field, height in found.items()})
            said = error if isinstance(error, ModelTooLarge) else f"a number overflows. {growth}"
            raise EndlessFields(f"{said}, or {_MEND}", list(found)) from None

    def _endless(self, least_height: int) -> dict[Field, int]:
        highest: dict[Path, tuple[int, Any]] = {}
        for state in self._recent:
            for path, number in integers_in(state):
                if abs(number) > highest.get(path, (-1,))[0]:
                    highest[path] = abs(number), state
        found = {}
        for path, (height, state) in highest.items():
            if height < least_height or height <= self._heights.get(path, -1):
                continue
            field = next(f for f in read_fields([state]) if f.path == path)
            if field.name in self._exempt:
                continue
            patience = self._patience.get(path, _FIRST_PATIENCE)
            self._patience[path] = min(_CHECK_SPACING * patience, _MOST_PATIENCE)
            self._heights[path], is_endless = self._walk(state, path, patience, self._most_states)
            if is_endless:
                found[field] = height
        return found
