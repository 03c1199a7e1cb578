"""The shared queue: its parameters, and its rules in plain Python.

The model is that of Stamatakis, Pappas and Traganitis, "Optimal Policies for Status Update
Generation in a Wireless System with Heterogeneous Traffic". These rules are the definition;
`SharedQueue.build` gives the same MDP from compiled code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from aoilp._runtime import checks

if TYPE_CHECKING:
    from aoilp.mdp import MDP

APP = -1
ACTIONS = ("wait", "sample", "preempt")
BASELINES = ("zero_wait", "max_sampling", "never_sample")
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


def _parameter(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class SharedQueue:
    """A device whose status updates share a FIFO queue and a lossy link with other traffic.

    >>> SharedQueue(p_arrival=0.4, p_success=0.8).build().n_states
    8236
    """

    queue_size: int = _parameter(4, "Places in the queue, with the packet in service.")
    max_age: int = _parameter(10, "The age at which the expensive channel must be used.")
    max_attempts: int = _parameter(4, "Tries before a packet is dropped.")
    expensive_cost: float = _parameter(100.0, "The cost of using the expensive channel.")
    p_arrival: float = _parameter(0.4, "The chance that an application packet arrives in a slot.")
    p_success: float = _parameter(0.8, "The chance that a transmission succeeds.")
    max_updates: int | None = _parameter(
        None, "Sample only while fewer updates are queued: a smaller model that bounds the optimum."
    )
    deadline: int | None = _parameter(
        None, "Add the metric 'late': the chance that the age at the end of a slot exceeds this."
    )

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "queue_size": checks.whole("queue_size", self.queue_size),
            "max_age": checks.whole("max_age", self.max_age),
            "max_attempts": checks.whole("max_attempts", self.max_attempts),
            "expensive_cost": checks.finite("expensive_cost", self.expensive_cost, least=0),
            "p_arrival": checks.probability("p_arrival", self.p_arrival),
            "p_success": checks.probability("p_success", self.p_success),
        }
        if self.max_updates is not None:
            checked["max_updates"] = checks.whole("max_updates", self.max_updates)
        if self.deadline is not None:
            checked["deadline"] = checks.whole("deadline", self.deadline, least=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def start(self) -> QueueState:
        return QueueState(age=0, attempt=0, queue=())

    def actions(self, state: QueueState) -> Iterator[str]:
        """Yield the actions allowed in ``state``."""
        if state.age == self.max_age:
            yield "preempt"
            return
        yield "wait"
        updates = sum(packet != APP for packet in state.queue)
        below_cap = self.max_updates is None or updates < self.max_updates
        if len(state.queue) < self.queue_size and below_cap:
            yield "sample"

    def transitions(
        self, state: QueueState, action: str
    ) -> Iterator[tuple[float, QueueState, dict[str, float]]]:
        """Yield each outcome of one slot as (probability, next state, metrics)."""
        sends = bool(state.queue) and action != "preempt"
        p_success = self.p_success if sends else 0.0
        for success, p_link in ((True, p_success), (False, 1 - p_success)):
            for arrival, p_traffic in ((True, self.p_arrival), (False, 1 - self.p_arrival)):
                if p_link > 0 and p_traffic > 0:
                    yield p_link * p_traffic, *self._slot(state, action, success, arrival)

    def _slot(
        self, state: QueueState, action: str, success: bool, arrival: bool
    ) -> tuple[QueueState, dict[str, float]]:
        head = state.queue[0] if state.queue else None
        preempt = action == "preempt"

        # The head leaves on success, on its last attempt, or when preempted.
        leaves = head is not None and (success or preempt or state.attempt == self.max_attempts)
        queue = list(state.queue[1:] if leaves else state.queue)

        # Only a delivered update, or the expensive channel, lowers the age.
        if preempt:
            age = 1
            queue = [packet for packet in queue if packet == APP]
        elif success and head is not None and head != APP:
            age = head + 1
        else:
            age = state.age + 1

        # Queued updates grow older, and a new one joins ahead of this slot's arrival.
        queue = [APP if packet == APP else packet + 1 for packet in queue]
        if action == "sample":
            queue.append(1)
        turned_away = arrival and len(queue) == self.queue_size
        if arrival and not turned_away:
            queue.append(APP)

        head_stays = head is not None and not leaves
        attempt = state.attempt + 1 if head_stays else min(len(queue), 1)

        metrics: dict[str, float] = {
            "cost": self.expensive_cost if preempt else age,
            "age": age,
            "expensive": preempt,
            "sampling": action == "sample",
            "transmissions": head is not None and not preempt,
            "app_delivered": head == APP and success,
            "app_lost": turned_away + (head == APP and leaves and not success),
        }
        if self.deadline is not None:
            metrics["late"] = age > self.deadline
        return QueueState(age, attempt, tuple(queue)), metrics

    @staticmethod
    def features(state: QueueState) -> dict[str, int]:
        """Return what the device knows; ``newest_age`` is the receiver's if no update waits."""
        updates = [packet for packet in state.queue if packet != APP]
        return {
            "age": state.age,
            "packets": len(state.queue),
            "updates": len(updates),
            "newest_age": min(updates, default=state.age),
            "attempt": state.attempt,
        }

    def build(self, *, memory_limit: float | str | None = None) -> MDP:
        """Return the MDP, with the baselines ``zero_wait``, ``max_sampling`` and ``never_sample``.

        Raises `ModelTooLarge` at once if building and solving would take more than
        ``memory_limit``: bytes, or text such as ``"4GB"``; by default, the memory available.
        A subclass is built from its own rules by `explore`.
        """
        if type(self) is not SharedQueue:
            return self._explored()

        from aoilp.shared_queue._size import numbering_within

        numbering = numbering_within(self, memory_limit)

        # Imported after the check, so that a refusal does not wait for Numba.
        from aoilp.shared_queue._builder import build

        return build(self, numbering)

    def _explored(self) -> MDP:
        """Build a subclass from its own rules, which the compiled builder knows nothing of."""
        from aoilp.mdp import Origin, amended, explore

        mdp = explore(self.start, self.actions, self.transitions, order=lambda state: -state.age)
        restriction = None if self.max_updates is None else f"max_updates={self.max_updates}"
        mdp = amended(mdp, origin=Origin(self, restriction=restriction))
        wishes = (lambda state: not state.queue, lambda state: True, lambda state: False)
        for name, wish in zip(BASELINES, wishes, strict=True):
            mdp = mdp.with_baseline(name, partial(self._sample_if, wish))
        return mdp

    def _sample_if(self, wish: Callable[[QueueState], bool], state: QueueState) -> str:
        allowed = list(self.actions(state))
        return "sample" if "sample" in allowed and wish(state) else allowed[0]
