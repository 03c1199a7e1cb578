"""Where a search stops: successors are clipped to caps, or held in place at a horizon."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from aoilp.mdp import Caps, clipped, replaced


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


def clipping(
    transitions: Callable[[Any, Any], Any], caps: Caps, vectorized: bool
) -> Callable[[Any, Any], Any]:
    """Return ``transitions`` with every successor clipped."""
    clip = _clipped_batch if vectorized else clipped
    if not caps:
        return transitions
    return _with_successors(transitions, lambda _, successor: clip(successor, caps))


def with_self_loops(transitions: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return ``transitions`` with the same amounts, and each state as its own successor."""
    return _with_successors(transitions, lambda state, _: state)


def _with_successors(
    transitions: Callable[[Any, Any], Any], replacement: Callable[[Any, Any], Any]
) -> Callable[[Any, Any], Any]:
    def changed(state: Any, action: Any) -> Iterator[Any]:
        outcomes = transitions(state, action)
        for outcome in outcomes if isinstance(outcomes, Iterable) else [outcomes]:
            try:
                probability, successor, amounts = outcome
                outcome = probability, replacement(state, successor), amounts
            except (TypeError, ValueError, IndexError):
                pass  # the search reports a malformed outcome
            yield outcome

    return changed


def _clipped_batch(batch: Any, caps: Caps) -> Any:
    for field, cap in caps.items():
        column = batch[field.path[0]] if field.path else batch
        batch = replaced(batch, field.path, np.maximum(np.minimum(column, cap), -cap))
    return batch
