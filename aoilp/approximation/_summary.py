"""The small model's transitions: a relaxation of the queue that remembers one queued update.

Its state, a *summary*, is coupled to the real queue: both have the same actions and the same random
outcomes, and no age in the summary is ever above the real one. When the summary forgets an update,
the layers of age that wait for that update are returned, to be charged at once. The controller
chooses what the summary does not know, such as whether an attempt is the last, which can only lower
the optimum. "The small model" in docs/large-queue-proof.md states these transitions step by step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.approximation._layers import Band, Layers
from aoilp.shared_queue import PREEMPT, SAMPLE, WAIT, SharedQueue


@dataclass(frozen=True)
class Scope:
    """The largest values of a summary's fields. Each also stands for all values above it.

    Attributes:
        packets: The largest count of queued packets.
        attempts: The number of the head's attempts that are told apart.
        age: The largest age.
        kept_packets: An update is remembered only while at most this many packets are queued. It
            is below ``packets``, unless that is the real queue's size.
        kept_age: An update is remembered only while a summary's ``newest`` and ``age - newest`` are
            both at most this.
        keeps_deadlines: Whether to remember the update that is likeliest to arrive after the cap,
            and not always the newest. For this, ``age`` must be the cap.
        updates: The largest count of the updates ahead of, or behind, the remembered one.
    """

    packets: int
    attempts: int
    age: int
    kept_packets: int = 0
    kept_age: int = 0
    keeps_deadlines: bool = False
    updates: int = 0


class Summary(NamedTuple):
    """States of the small model, as one array for each field."""

    packets: Ints
    failures: Ints  # of the packet at the head
    newest: Ints  # the age of the newest queued update, or else the receiver's
    place: Ints  # of the remembered update, from 1; 0 if there is none
    age: Ints  # a lower bound on the receiver's age, until the remembered update is delivered
    ahead: Ints  # an upper bound on the updates ahead of it, or on all updates if place is 0
    behind: Ints  # an upper bound on the updates behind it

    def take(self, rows: Ints) -> "Summary":
        return Summary(*(field[rows] for field in self))

    @property
    def layers(self) -> Ints:
        """The layers that are not forgotten, and so are paid for slot by slot."""
        return np.where(self.behind, self.newest, self.age)


class Move(NamedTuple):
    """An action, with a guess at what the summary does not tell."""

    action: int
    is_last_attempt: bool = False
    is_longer: bool = False  # whether the real queue has more than `Scope.packets` packets


class SummaryTransition(NamedTuple):
    probability: float
    state: Summary
    forgotten: list[Band]


class SummaryDynamics:
    """The transitions of summaries, vectorised over arrays of them."""

    def __init__(self, queue: SharedQueue, scope: Scope, discount: float) -> None:
        self.queue, self.scope = queue, scope
        self._endings: list[tuple[bool, ...]] = [(False,)] * scope.attempts
        if can_drop(queue):
            self._endings[-1] = (True,) if queue.max_attempts == scope.attempts else (False, True)
        self._most_behind = max(scope.updates, 1)
        self.layers = Layers(
            queue.p_success, self._endings, scope.packets, scope.kept_packets, scope.age, discount
        )
        most = (scope.packets, scope.attempts - 1, scope.age, scope.kept_packets, scope.age)
        self.shape = tuple(count + 1 for count in (*most, scope.updates, self._most_behind))

    def moves(self, states: Summary) -> Iterator[tuple[Move, Ints]]:
        """Yield each move, with the rows of the states that allow it."""
        queue, scope = self.queue, self.scope
        at_cap = states.age == min(queue.max_age, scope.age + 1)
        yield Move(PREEMPT), np.flatnonzero(at_cap)
        for action, is_last, is_longer in product((WAIT, SAMPLE), (False, True), (False, True)):
            allowed = np.array([is_last in ending for ending in self._endings])[states.failures]
            if is_longer:
                allowed &= (states.packets == scope.packets) & (scope.packets < queue.queue_size)
            if action == SAMPLE and scope.packets == queue.queue_size:
                allowed &= states.packets < scope.packets
            if action == SAMPLE and queue.max_updates == 1:
                allowed &= states.place == 0
            yield Move(action, is_last, is_longer), np.flatnonzero(allowed & ~at_cap)

    def outcomes(self, states: Summary, move: Move) -> Iterator[SummaryTransition]:
        if move.action == PREEMPT:
            yield from self.after_preempt(self.fewest_after_preempt(states))
            return
        for p_link, succeeds in _bernoulli(self.queue.p_success):
            for p_traffic, arrives in _bernoulli(self.queue.p_arrival):
                after, forgotten = self.slot(states, move, succeeds, arrives)
                yield SummaryTransition(p_link * p_traffic, after, forgotten)

    def fewest_after_preempt(self, states: Summary) -> Ints:
        """Return the fewest packets that survive ``preempt``, which drops the head and updates.

        The updates behind the head have distinct ages, all below the cap.
        """
        states = self._with_counts_expanded(states)
        cap = min(self.queue.max_age, self.scope.age + self.scope.packets)
        ahead = np.minimum(states.ahead, cap - states.age)
        updates = np.where(states.place > 0, np.minimum(ahead + 1, states.place - 1), ahead)
        updates = np.minimum(updates + states.behind, cap - states.newest)
        return np.maximum(states.packets - 1 - updates, 0)

    def after_preempt(self, packets: Ints) -> Iterator[SummaryTransition]:
        """Yield what follows ``preempt``, if ``packets`` packets survive it."""
        zero, one = np.zeros_like(packets), np.ones_like(packets)
        for probability, arrives in _bernoulli(self.queue.p_arrival):
            length = np.minimum(packets + arrives, self.scope.packets)
            after = Summary(length, zero, one, zero, one, zero, zero)
            yield SummaryTransition(probability, after, [])

    def slot(
        self, states: Summary, move: Move, succeeds: bool, arrives: bool
    ) -> tuple[Summary, list[Band]]:
        """Return the states after a slot of ``wait`` or ``sample``, and the layers forgotten."""
        states = self._served(self._with_counts_expanded(states), move, succeeds)
        forgotten: list[Band] = []
        if move.action == SAMPLE:
            states, forgotten = self._sampled(states)
        packets = np.minimum(states.packets + arrives, self.scope.packets)
        states, beyond_scope = self._within_scope(states._replace(packets=packets))
        return states, [*forgotten, beyond_scope]

    def _with_counts_expanded(self, states: Summary) -> Summary:
        """Replace each count of updates that is at its maximum by the places that it covers."""
        room_ahead = np.where(states.place > 0, states.place - 1, states.packets)
        room_behind = np.maximum(states.packets - states.place, 1)
        return states._replace(
            ahead=np.where(states.ahead < self.scope.updates, states.ahead, room_ahead),
            behind=np.where(states.behind < self._most_behind, states.behind, room_behind),
        )

    def _served(self, states: Summary, move: Move, succeeds: bool) -> Summary:
        """Send the head, and let all ages grow."""
        packets, failures, newest, place, age, ahead, behind = states
        newest, age = np.minimum(newest + 1, self.scope.age), np.minimum(age + 1, self.scope.age)
        if not (succeeds or move.is_last_attempt):
            failures = np.minimum(failures + 1, self.scope.attempts - 1) * (packets > 0)
            return Summary(packets, failures, newest, place, age, ahead, behind)

        leaves, place = place == 1, np.maximum(place - 1, 0)
        if succeeds:
            age = np.where(leaves, newest, age)
            ahead, behind = np.where(leaves, behind, ahead), behind * ~leaves
        else:
            # A drop does not lower the age. An update behind it is assumed to be next in line.
            newest = np.where(leaves & (behind == 0), age, newest)
            place = np.where(leaves, behind > 0, place)
        packets = packets if move.is_longer else np.maximum(packets - 1, 0)
        return Summary(packets, np.zeros_like(failures), newest, place, age, ahead, behind)

    def _sampled(self, states: Summary) -> tuple[Summary, list[Band]]:
        """Queue a new update, and remember either it or the one remembered so far."""
        packets, failures, newest, place, age, ahead, behind = states
        packets = np.minimum(packets + 1, self.scope.packets)
        zero, one = np.zeros_like(age), np.ones_like(age)

        spare = np.clip(packets - place, 0, self.scope.kept_packets)
        stays = np.zeros(len(age), dtype=bool)
        if self.scope.keeps_deadlines:
            late, cap = self.layers.late, self.queue.max_age
            # The old update's deadline comes first. The new one's matters only if the old is met.
            risk = late(place, failures, cap - age, spare)
            risk = risk - (1 - risk) * late(packets, failures, cap - newest)
            stays = risk * self.queue.expensive_cost > cost_of_drop(self.queue, newest)

        forgotten = [
            Band(newest, states.layers, place, failures, spare),
            Band(one, np.where(stays, newest, one), packets, failures, zero),
        ]
        ahead = np.where(stays, ahead, ahead + (place > 0) + behind)
        place, age = np.where(stays, place, packets), np.where(stays, age, newest)
        return Summary(packets, failures, one, place, age, ahead, (behind + 1) * stays), forgotten

    def _within_scope(self, states: Summary) -> tuple[Summary, Band]:
        """Forget the remembered update where the scope has no room for it."""
        scope = self.scope
        packets, failures, newest, place, age, ahead, behind = states
        is_kept = (place > 0) & (packets <= scope.kept_packets)
        is_kept &= np.maximum(newest, age - newest) <= scope.kept_age
        older = np.where(is_kept, newest, states.layers)
        forgotten = Band(newest, older, place, failures, np.zeros_like(age))

        all_updates = np.minimum(ahead + (place > 0) + behind, packets)
        ahead = np.where(is_kept, np.minimum(ahead, place - 1), all_updates)
        counts = np.minimum(ahead, scope.updates), np.minimum(behind * is_kept, self._most_behind)
        age = np.where(is_kept, age, newest)
        return Summary(packets, failures, newest, place * is_kept, age, *counts), forgotten


def can_drop(queue: SharedQueue) -> bool:
    """Tell whether a packet can run out of attempts before the age reaches the cap."""
    return queue.max_attempts < queue.max_age


def p_drop(queue: SharedQueue) -> float:
    return (1 - queue.p_success) ** queue.max_attempts if can_drop(queue) else 0.0


def cost_of_drop(queue: SharedQueue, layers: Ints) -> Floats:
    """Estimate the expected cost of a drop: each layer waits about ``layers`` more slots."""
    return p_drop(queue) * layers.astype(np.float64) ** 2


def _bernoulli(probability: float) -> list[tuple[float, bool]]:
    return [(p, side) for p, side in ((probability, True), (1 - probability, False)) if p > 0]
