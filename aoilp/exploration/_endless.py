"""Detecting fields that grow without end during a search, so that the search can stop early.

This module decides when to test which field. The test itself is in `_pumping`.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from aoilp.errors import ModelTooLarge
from aoilp.mdp import Field, Path, advice, integers_in, read_fields

# The signature of `PumpSearch.height`.
Walk = Callable[[Any, Path, int, int], tuple[int, bool]]

# The first check is at this many states, since a smaller search is faster than a check. Each later
# check is at this multiple of the states.
_FIRST_CHECK, _CHECK_SPACING = 256, 4
_STATES_EXAMINED = 24
# A field that stays below this value is usually a small counter, and is not tested.
_MIN_HEIGHT = 6
_FIRST_PATIENCE, _MAX_PATIENCE = 8, 512
_REMEDY = (
    "let aoilp choose the caps by calling aoilp.solve(model) on a model that has start, actions "
    "and transitions"
)


class EndlessFields(ModelTooLarge):
    """The states cannot all be listed until ``fields`` are capped."""

    def __init__(self, message: str, fields: Sequence[Field] = ()) -> None:
        super().__init__(message)
        self.fields = tuple(fields)


class EndlessFieldDetector:
    """Tests a field whenever the search has taken it higher than the previous test did."""

    def __init__(self, walk: Walk, start: Sequence[Any], exempt: Collection[str]) -> None:
        self._walk, self._exempt = walk, exempt
        self._recent, self._most_states = list(start[:_STATES_EXAMINED]), 0
        self._heights: dict[Path, int] = {}
        self._patience: dict[Path, int] = {}
        self.next_check = _FIRST_CHECK

    def check(self, count: int, state_at: Callable[[int], Any], most: int, cause: str) -> None:
        """Raise `EndlessFields` if some field of the latest states grows without end.

        Args:
            count: The number of states found so far.
            state_at: Returns the state with a given number.
            most: The largest number of states that the search may list.
            cause: The name of the argument that sets ``most``.
        """
        self.next_check, self._most_states = _CHECK_SPACING * count, most
        spacing = max(count // 2 // _STATES_EXAMINED, 1)
        self._recent = [state_at(count - 1 - n * spacing) for n in range(_STATES_EXAMINED)]
        if self.next_check < most and (found := self._endless(_MIN_HEIGHT)):
            growth = advice({field.name: height for field, height in found.items()})
            raise EndlessFields(
                f"the model has more than {most:,} states, which is all that {cause} allows. "
                f"{growth}, or {_REMEDY}",
                list(found),
            )

    @contextmanager
    def explaining(self, most: int) -> Iterator[None]:
        """Turn an overflow or `ModelTooLarge` into `EndlessFields` if a missing cap caused it."""
        try:
            yield
        except EndlessFields:
            raise
        except (ModelTooLarge, OverflowError) as error:
            self._heights, self._most_states = {}, self._most_states or most
            if not (found := self._endless(0)):
                raise
            growth = advice({field.name: height for field, height in found.items()})
            overflow = f"a number overflowed while the states were being listed. {growth}"
            problem = error if isinstance(error, ModelTooLarge) else overflow
            raise EndlessFields(f"{problem}, or {_REMEDY}", list(found)) from None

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
            self._patience[path] = min(_CHECK_SPACING * patience, _MAX_PATIENCE)
            self._heights[path], is_endless = self._walk(state, path, patience, self._most_states)
            if is_endless:
                found[field] = height
        return found
