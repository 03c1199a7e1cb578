"""Refusing a shared queue that would not fit in memory, and suggesting one that would."""

from dataclasses import replace

from aoilp._runtime import memory
from aoilp.errors import ModelTooLarge
from aoilp.shared_queue._numbering import MOST_STATES, Numbering, number_states
from aoilp.shared_queue._parameters import QueueParameters

# The peak of `aoilp solve` is 222 bytes a state, with its steady state and its baselines.
BYTES_PER_STATE = 240
# With fewer bytes than this left, a smaller model would not help.
_NOTHING_LEFT = 50_000


def bytes_needed(model: QueueParameters) -> float:
    numbering = number_states(model)
    return numbering.size * BYTES_PER_STATE if numbering else float("inf")


def numbering_within(model: QueueParameters, memory_limit: float | str | None) -> Numbering:
    room = memory.room(memory_limit)
    most_states = min(room / BYTES_PER_STATE, MOST_STATES)
    numbering = number_states(model)
    if numbering and numbering.size <= most_states:
        return numbering

    if numbering is None:
        problem = "the model has too many states even to count"
    else:
        need = numbering.size * BYTES_PER_STATE
        too_many = f"at most {MOST_STATES:,} states can be indexed"
        obstacle = memory.obstacle(memory_limit) if need > room else too_many
        problem = (
            f"the model has up to {_count(numbering.size)} states and would need about "
            f"{memory.describe(need)}, but {obstacle}"
        )
        if room < _NOTHING_LEFT and need < memory.LIBRARIES:
            raise ModelTooLarge(
                f"{problem}. The model is small, so allow more memory; Python and its libraries "
                f"alone take about {memory.describe(memory.LIBRARIES)}"
            )
    raise ModelTooLarge(
        f"{problem}. Lower queue_size, max_age or max_attempts{_cap_advice(model, most_states)}. "
        "At any size, 'aoilp approximate' gives a near-optimal rule with a proven bound"
    )


def _cap_advice(model: QueueParameters, most_states: float) -> str:
    advice = ""
    for cap in range(1, min(model.max_updates or model.queue_size, 9)):
        capped = number_states(replace(model, max_updates=cap))
        if capped is None or capped.size > most_states:
            break
        advice = (
            f", or set max_updates to {cap} (up to {_count(capped.size)} states), "
            "which gives an upper bound on the optimal cost"
        )
    return advice


def _count(size: float) -> str:
    return f"{size:,.0f}" if size < 1e15 else f"{size:.2g}"
