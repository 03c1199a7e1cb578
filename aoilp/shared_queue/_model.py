"""The shared queue: its rules in plain Python, with its builder and its simulator.

The model is that of Stamatakis, Pappas and Traganitis, "Optimal Policies for Status Update
Generation in a Wireless System with Heterogeneous Traffic". These rules are the definition;
`SharedQueue.build` gives the same MDP from compiled code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from aoilp.shared_queue._parameters import (
    APP,
    BASELINES,
    FEATURES,
    QueueParameters,
    QueueState,
    features,
)

if TYPE_CHECKING:
    from aoilp.mdp import MDP, Origin, Policy
    from aoilp.models import Simulator


@dataclass(frozen=True, kw_only=True)
class SharedQueue(QueueParameters):
    """A device whose status updates share a FIFO queue and a lossy link with other traffic.

    >>> SharedQueue(p_arrival=0.4, p_success=0.8).build().n_states
    8236
    """

    baseline_names = BASELINES
    # Every cap on the state is part of the problem, and not a truncation.
    fixed_caps = FEATURES
    features = staticmethod(features)
    state_legend = "Queues are head first: A is an application packet, U3 an update of age 3."
    trace_events: ClassVar = {"sampling": "update sampled", "expensive": "expensive channel"}
    metric_meanings: ClassVar = {
        "cost": "the age, or the expensive channel's cost",
        "age": "age of the receiver's information",
        "expensive": "uses of the expensive channel",
        "sampling": "updates generated",
        "transmissions": "packets sent on the ordinary link",
        "app_delivered": "application packets delivered",
        "app_lost": "application packets lost",
        "late": "slots that end past the deadline",
    }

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
        has_few_updates = self.max_updates is None or updates < self.max_updates
        if len(state.queue) < self.queue_size and has_few_updates:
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

    def build(self, *, memory_limit: float | str | None = None) -> MDP:
        """Return the MDP, with the baselines ``zero_wait``, ``max_sampling`` and ``never_sample``.

        Raises `ModelTooLarge` at once if building and solving would take more than
        ``memory_limit``: bytes, or text such as ``"4GB"``; by default, the memory available.
        A subclass is built from its own rules by `explore`.
        """
        if type(self) is not SharedQueue:
            return self._explored(memory_limit)

        from aoilp.shared_queue._size import numbering_within

        numbering = numbering_within(self, memory_limit)

        # Imported after the check, so that a refusal does not wait for Numba.
        from aoilp.shared_queue._builder import build

        return build(self, numbering, queue_origin(self))

    def bytes_needed(self) -> float | None:
        """Return the memory that building and solving take. A subclass's is not known."""
        from aoilp.shared_queue._size import bytes_needed

        return bytes_needed(self) if type(self) is SharedQueue else None

    def simulator(self, policy: Policy, seed: int) -> Simulator | None:
        """Return the packet-level simulator, or None for a subclass, whose rules may differ."""
        from aoilp.shared_queue._packets import Device

        return Device(self, policy, seed) if type(self) is SharedQueue else None

    def _explored(self, memory_limit: float | str | None) -> MDP:
        """Build a subclass from its own rules, which the compiled builder does not know."""
        from aoilp.exploration import explore
        from aoilp.mdp import with_parts

        rules = (self.start, self.actions, self.transitions)
        mdp = explore(*rules, order=lambda state: -state.age, memory_limit=memory_limit)
        mdp = with_parts(mdp, origin=queue_origin(self))
        conditions = (lambda state: not state.queue, lambda state: True, lambda state: False)
        for name, condition in zip(BASELINES, conditions, strict=True):
            mdp = mdp.with_baseline(name, partial(self._sample_if, condition))
        return mdp

    def _sample_if(self, condition: Callable[[QueueState], bool], state: QueueState) -> str:
        allowed = list(self.actions(state))
        return "sample" if "sample" in allowed and condition(state) else allowed[0]


def restore_queue(about: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return the states, order and origin for an MDP's `Parts`, from `QueueStates.stored`."""
    from aoilp.shared_queue._states import QueueStates

    model = SharedQueue(**about["queue"])
    states = QueueStates.from_rows(model, arrays["queue_states"])
    return {"states": states, "order": states.oldest_first(), "origin": queue_origin(model)}


def queue_origin(model: SharedQueue) -> Origin:
    from aoilp.mdp import Origin
    from aoilp.models import described, parameters_of
    from aoilp.shared_queue._numbering import update_cap

    is_plain = type(model) is SharedQueue
    cap = update_cap(model) if is_plain else model.max_updates
    restriction = f"max_updates={cap}" if cap else None
    name, parameters = type(model).__name__, parameters_of(model) or {}
    origin = described(model, Origin(None, name, parameters, restriction))
    # `QueueStates` gives the same features far faster, and a state of another type has others.
    if is_plain or (model.features is features and not isinstance(model.start, QueueState)):
        return replace(origin, features=None)
    return origin
