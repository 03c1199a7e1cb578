"""Detecting fields that grow without end during a search, so that the search can stop early.

This module decides when to test which field. The test itself is in `_pumping`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from aoilp.errors import ModelTooLarge
from aoilp.exploration._pumping import PumpSearch
from aoilp.mdp import Field, Path, advice, integers_in, read_fields

# The first check is at this many states, since a smaller search is faster than a check. Each later
# check is at this multiple of the states.
_FIRST_CHECK, _CHECK_SPACING = 256, 4
_STATES_EXAMINED = 24
# A field that stays below this value is usually a small counter, and is not tested.
_MIN_HEIGHT = 6
# A lookup that fails below this value is a mistake, and not the end of a table that is long enough.
_SHORTEST_TABLE = 64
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

    def __init__(self, pumps: PumpSearch, start: Sequence[Any], exempt: Collection[str]) -> None:
        self._pumps, self._exempt = pumps, exempt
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
            too_many = f"the model has more than {most:,} states, which is all that {cause} allows"
            raise _refusal(self._pumps.obstacle or too_many, found)

    @contextmanager
    def explaining(self, most: int, tables_may_end: bool) -> Iterator[None]:
        """Turn an error into `EndlessFields` if a missing cap caused it.

        That may be `ModelTooLarge`, an overflow, or with ``tables_may_end`` a lookup that fails.
        """
        try:
            yield
        except EndlessFields:
            raise
        except (ModelTooLarge, OverflowError, LookupError) as error:
            is_lookup = isinstance(error, LookupError)
            if is_lookup and not tables_may_end:
                raise
            self._heights, self._most_states = {}, self._most_states or most
            self._pumps.too_far += (LookupError,) * is_lookup
            found = self._endless(0)
            if is_lookup:
                found = {f: n for f, n in found.items() if self._heights[f.path] >= _SHORTEST_TABLE}
            if not found:
                raise
            if isinstance(error, ModelTooLarge):
                raise EndlessFields(f"{error}, or {_REMEDY}", list(found)) from None
            cause = f"the rules raised {error!r}" if is_lookup else "a number overflowed"
            raise _refusal(f"{cause} while the states were being listed", found) from error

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
            self._heights[path], is_endless = self._pumps.height(
                state, path, patience, self._most_states
            )
            if is_endless:
                found[field] = height
        return found


def _refusal(problem: str, heights: Mapping[Field, int]) -> EndlessFields:
    growth = advice({field.name: height for field, height in heights.items()})
    return EndlessFields(f"{problem}. {growth}, or {_REMEDY}", list(heights))
