"""Rules with changed successors: clipped to caps, or held in place in the last slot."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from aoilp.mdp import Caps, clipped, replaced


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
