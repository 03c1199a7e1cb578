"""A few calls of the rules beyond the chosen caps or the horizon, to see the amounts there."""

from collections.abc import Iterator, Mapping
from typing import Any

from aoilp._runtime.failures import attempt
from aoilp.exploration._dynamics import Step
from aoilp.mdp import MDP, Field, number_at, origin_of, read_fields, with_numbers

# The multiples of a cap at which the rules are called, until a field has reached `_FAR`.
_FACTORS, _FAR = (4, 16, 64, 256), 4096


def steps_beyond(
    mdp: MDP, state: Any, tops: Mapping[Field, int] | None = None
) -> Iterator[tuple[Any, Step]]:
    """Yield states like ``state``, with one or all growing fields higher, and their steps.

    ``tops`` has the fields and their caps, by default those that aoilp chose. It goes no farther
    than the rules work and the amounts are finite.
    """
    origin = origin_of(mdp)
    tops = tops or origin.caps
    if origin.reached_by_slot:
        tops = {each: abs(each.of(state)) + 1 for each in read_fields([state]) if each.is_number}
    signed = {f.path: -top if number_at(state, f.path) < 0 else top for f, top in tops.items()}
    groups = [[path] for path in signed] + [list(signed)] * (len(signed) > 1)
    for paths in groups if origin.dynamics.value else ():
        for factor in _FACTORS:
            high = attempt(with_numbers, state, {path: factor * signed[path] for path in paths})
            (steps,) = attempt(origin.dynamics.value.steps, [high]) or ({},)
            yield from ((high, step) for step in steps.values())
            is_far = any(factor * abs(signed[path]) >= _FAR for path in paths)
            if is_far or not steps or not all(step.is_finite for step in steps.values()):
                break
