"""The shared queue's parameters, its state, and the names of its actions and metrics."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aoilp._runtime import checks

APP = -1
ACTIONS = ("wait", "sample", "preempt")
WAIT, SAMPLE, PREEMPT = range(3)
BASELINES = ("zero_wait", "max_sampling", "never_sample")
FEATURES = ("age", "packets", "updates", "newest_age", "attempt")
METRICS = ("cost", "age", "expensive", "sampling", "transmissions", "app_delivered", "app_lost")


class QueueState(NamedTuple):
    """The age at the receiver, the head packet's attempt (0 if there is none), and the queue.

    The queue is listed head first, with -1 for an application packet and its age for an update.

    >>> print(QueueState(age=5, attempt=2, queue=(-1, 3)))
    age=5 attempt=2 queue=[A U3]
    """

    age: int
    attempt: int
    queue: tuple[int, ...]

    def __str__(self) -> str:
        packets = " ".join("A" if packet == APP else f"U{packet}" for packet in self.queue)
        return f"age={self.age} attempt={self.attempt} queue=[{packets}]"


def features(state: QueueState) -> dict[str, int]:
    """Return what the device knows; ``newest_age`` is the receiver's if no update waits."""
    age, attempt, queue = state
    updates = [packet for packet in queue if packet != APP]
    values = (age, len(queue), len(updates), min(updates, default=age), attempt)
    return dict(zip(FEATURES, values, strict=True))


def _parameter(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class QueueParameters:
    queue_size: int = _parameter(4, "Places in the queue, including the packet in service.")
    max_age: int = _parameter(10, "The age at which the expensive channel must be used.")
    max_attempts: int = _parameter(4, "Attempts before a packet is dropped.")
    expensive_cost: float = _parameter(100.0, "The cost of using the expensive channel.")
    p_arrival: float = _parameter(0.4, "The probability of an application packet in a slot.")
    p_success: float = _parameter(0.8, "The probability that a transmission succeeds.")
    max_updates: int | None = _parameter(
        None,
        "Sample only while fewer updates than this are queued. The model is then smaller, and its "
        "optimal cost is an upper bound on that of the full model.",
    )
    deadline: int | None = _parameter(
        None, "Add the metric 'late': 1 if the age at the end of a slot exceeds this."
    )

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "queue_size": checks.integer("queue_size", self.queue_size),
            "max_age": checks.integer("max_age", self.max_age),
            "max_attempts": checks.integer("max_attempts", self.max_attempts),
            "expensive_cost": checks.finite("expensive_cost", self.expensive_cost, least=0),
            "p_arrival": checks.probability("p_arrival", self.p_arrival),
            "p_success": checks.probability("p_success", self.p_success),
        }
        if self.max_updates is not None:
            checked["max_updates"] = checks.integer("max_updates", self.max_updates)
        if self.deadline is not None:
            checked["deadline"] = checks.integer("deadline", self.deadline, least=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
