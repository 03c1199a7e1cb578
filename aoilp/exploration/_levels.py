"""Tracking the depth of a breadth-first search, so that it can stop at a horizon."""

import sys


class Levels:
    """``counts[t]`` is the number of states that can be reached by slot t.

    Without a horizon, all states count as one level.
    """

    def __init__(self, horizon: int | None, starts: int) -> None:
        self.horizon, self.counts = horizon, [starts] if horizon else []

    def end_of_level(self, done: int, found: int) -> int:
        """Return the end of the level that holds state ``done``, the next one to be expanded."""
        if not self.horizon:
            return sys.maxsize
        if done == self.counts[-1]:
            self.counts.append(found)
        return self.counts[-1]

    @property
    def reached_by_slot(self) -> tuple[int, ...]:
        """The counts. If the search ran out of states before the last slot, the last repeats."""
        return tuple(self.counts + self.counts[-1:] * (len(self.counts) != self.horizon))

    @property
    def first_of_last_slot(self) -> int:
        """States from this number on are first reached in the last slot, and need no successors."""
        return [0, *self.counts[-2:]][-2] if len(self.counts) == self.horizon else sys.maxsize
