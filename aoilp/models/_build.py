"""`build`: the MDP of any model."""

from collections.abc import Callable
from typing import Any

from aoilp._runtime import watch
from aoilp.mdp import MDP
from aoilp.models._blueprint import Blueprint
from aoilp.models._protocol import Builder, Rules


def build(
    model: Rules | Builder | Callable[..., Any],
    *,
    memory_limit: float | str | None = None,
    time_limit: float | None = None,
) -> MDP:
    """Return the MDP of a model, with its baselines, features and parameters.

    Args:
        model: An object with ``start``, ``actions`` and ``transitions``, or with ``build``. A class
            stands for the model with its default parameters.
        memory_limit: Raise `ModelTooLarge` if building and solving would take more: bytes, or
            text such as ``"4GB"``. The default is the memory available.
        time_limit: In seconds.

    Raises:
        ModelTooLarge: Also if a field grows without end. `solve` takes such a model as it is.

    >>> import aoilp
    >>> list(aoilp.build(aoilp.SharedQueue(queue_size=2)).baselines)
    ['zero_wait', 'max_sampling', 'never_sample']
    """
    if isinstance(model, MDP):
        return model
    with watch.limited(time_limit):
        return Blueprint.of(model, memory_limit).build()
