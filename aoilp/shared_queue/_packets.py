"""A packet-level simulator of the shared queue, with time stamps.

It serves as a check of the model, so it uses neither the MDP's matrices nor the rules that made
them. It stores no ages: an age is the current time minus a stamp. A policy is a look-up table,
either of all states or, where those cannot be listed, of thresholds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined
from aoilp.errors import SolverFailed
from aoilp.mdp import Policy, layout_of
from aoilp.shared_queue._parameters import APP, METRICS, SAMPLE, QueueParameters
from aoilp.shared_queue._states import QueueStates

_NO_STAMP = -1  # an application packet
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_STATES_PER_STEP = 1 << 18
_NO_MAXIMUM = 2**62
_SEARCHED_PLACES = 128  # for updates, so that a very long queue does not slow a slot
_EVENTS = ("age", "expensive", "sampling", "transmissions", "app_delivered", "app_lost")
# A slot's three draws. _CHOICE decides a randomised action, or a `ThresholdDevice`'s restart.
_LINK, _CHOICE, _TRAFFIC = range(3)


class Slots(NamedTuple):
    """For each slot, the queue at its start and its random outcomes."""

    age: Ints
    packets: Ints
    attempt: Ints
    newest_age: Ints
    oldest_age: Ints  # of the update at first_place, or else the receiver's
    first_place: Ints  # of a queued update, from 1; 0 if the search finds none
    second_place: Ints
    succeeds: Flags
    arrives: Flags
    restarts: Flags


class _Packets:
    def __init__(self, model: QueueParameters, seed: int | Sequence[int]) -> None:
        self._model, self._seed = model, seed
        cost = max(model.expensive_cost, model.max_age)
        greatest = dict.fromkeys(METRICS, 1.0) | {"cost": cost, "age": model.max_age}
        if model.deadline is not None:
            greatest["late"] = 1.0
        self.ranges = {name: (0.0, float(most)) for name, most in greatest.items()}
        self.restart()

    def restart(self) -> None:
        self._random = np.random.default_rng(self._seed)
        self._stamps = np.zeros(0, dtype=np.int64)
        self._status = np.zeros(7, dtype=np.int64)

    def _advance(
        self, slots: int, keys: Ints, table: Floats, p_restart: float = 0.0
    ) -> tuple[dict[str, Floats], Ints, Floats]:
        """Return each metric's amounts, what the policy saw, and the random draws."""
        model = self._model
        head, tail = self._status[:2]
        self._stamps = np.concatenate([self._stamps[head:tail], np.empty(2 * slots, np.int64)])
        self._status[:2] = 0, tail - head
        counts = (model.queue_size, model.max_age, model.max_attempts, model.max_updates)
        maxima = tuple(min(count or _NO_MAXIMUM, _NO_MAXIMUM) for count in counts)
        probabilities = (model.p_arrival, model.p_success, p_restart)
        draws = self._random.random((slots, 3))
        events, seen = np.zeros((len(_EVENTS), slots)), np.empty((7, slots), dtype=np.int64)
        policy, carried = (keys, table), (self._stamps, self._status)
        if not _run(maxima, probabilities, *policy, *carried, draws, events, seen):
            raise SolverFailed("the simulator reached a state that the MDP does not have")
        age, expensive = events[:2]
        amounts = {"cost": np.where(expensive, model.expensive_cost, age)}
        amounts.update(zip(_EVENTS, events, strict=True))
        if model.deadline is not None:
            amounts["late"] = (age > model.deadline).astype(np.float64)
        return amounts, seen, draws


class Device(_Packets):
    """The queue's `Simulator`."""

    def __init__(self, model: QueueParameters, policy: Policy, seed: int) -> None:
        super().__init__(model, seed)
        self._keys, self._p_sample, self._first_pairs = _table(policy)

    def run(self, slots: int) -> tuple[dict[str, Floats], Ints]:
        amounts, (rows, *_), _ = self._advance(slots, self._keys, self._p_sample)
        return amounts, self._first_pairs[rows] + (amounts["sampling"] > 0)


class ThresholdDevice(_Packets):
    """With n packets queued, samples if allowed once ``newest_age`` reaches row n's threshold.

    The row's second threshold is for the head's last attempt, and the last row serves for all
    longer queues. After each slot the device goes back to the start with probability
    1 - ``discount``, so that its long-run means are the discounted rates.
    """

    def __init__(
        self,
        model: QueueParameters,
        thresholds: Sequence[tuple[float, float]],
        discount: float,
        seed: Sequence[int],
    ) -> None:
        super().__init__(model, seed)
        self._thresholds = np.array(thresholds, dtype=np.float64).ravel()
        self._p_restart = 1.0 - discount

    def run(self, slots: int) -> tuple[dict[str, Floats], Slots]:
        no_keys = np.empty(0, dtype=np.uint64)
        amounts, seen, draws = self._advance(slots, no_keys, self._thresholds, self._p_restart)
        succeeds = draws[:, _LINK] < self._model.p_success
        arrives = draws[:, _TRAFFIC] < self._model.p_arrival
        return amounts, Slots._make([*seen, succeeds, arrives, draws[:, _CHOICE] < self._p_restart])


def _table(policy: Policy) -> tuple[Ints, Floats, Ints]:
    """Return a sorted fingerprint of each state, its sampling probability and its first pair."""
    mdp = policy.mdp
    assert isinstance(mdp.states, QueueStates)
    keys = np.empty(mdp.n_states, dtype=np.uint64)
    for begin in range(0, mdp.n_states, _STATES_PER_STEP):
        watch.checkpoint()
        part = slice(begin, begin + _STATES_PER_STEP)
        _fingerprints(mdp.states.rows_of(part), keys[part])
    order = keys.argsort()
    samples = mdp.pair_action == SAMPLE
    layout = layout_of(mdp)
    return keys[order], layout.per_state(policy.probabilities * samples)[order], layout.first[order]


@inlined
def _mix(key: np.uint64, number: int) -> np.uint64:
    key = (key ^ np.uint64(number + 2)) * _MIXER
    return key ^ (key >> np.uint64(29))


@compiled
def _fingerprints(rows: Ints, keys: Ints) -> None:
    for at in range(len(rows)):
        key = _MIXER
        for place in range(rows.shape[1]):
            if place < 2 or rows[at, place] != 0:
                key = _mix(key, rows[at, place])
        keys[at] = key


@inlined
def _fingerprint(age: int, attempt: int, stamps: Ints, head: int, tail: int, now: int) -> np.uint64:
    """Return the hash that `_fingerprints` gives, for ``stamps[head:tail]`` at time ``now``."""
    key = _mix(_mix(_MIXER, age), attempt)
    for at in range(head, tail):
        key = _mix(key, APP if stamps[at] == _NO_STAMP else now - stamps[at])
    return key


@inlined
def _first_places(stamps: Ints, head: int, tail: int, updates: int) -> tuple[int, int]:
    first = 0
    for at in range(head, min(tail, head + _SEARCHED_PLACES) if updates else head):
        if stamps[at] != _NO_STAMP:
            if first:
                return first, at - head + 1
            first = at - head + 1
            if updates == 1:
                break
    return first, 0


@inlined
def _without_updates(stamps: Ints, tail: int, updates: int) -> int:
    """Drop all updates from the queue, and return its new tail."""
    at, left = tail, updates
    while left:
        at -= 1
        left -= stamps[at] != _NO_STAMP
        stamps[at] = _NO_STAMP
    return tail - updates


@compiled
def _run(
    maxima: tuple[int, ...],
    probabilities: tuple[float, ...],
    keys: Ints,
    table: Floats,
    stamps: Ints,
    status: Ints,
    draws: Floats,
    events: Floats,
    seen: Ints,
) -> bool:
    """Simulate one slot for each row of ``draws``. Return False if a state is not in ``keys``.

    Args:
        maxima: (queue_size, max_age, max_attempts, max_updates).
        probabilities: (p_arrival, p_success, p_restart).
        keys: The sorted fingerprints of all states, or empty for a policy of thresholds.
        table: Each key's probability of sampling, or two thresholds for each queue length.
        stamps: The packets' time stamps. The queue is ``stamps[head:tail]``.
        status: What is kept between calls: head, tail, the slot ``since`` which the head has been
            there, the number of queued updates, the time, the stamp of the receiver's update
            (``freshest``) and that of the last one sampled (``latest``).
        draws: Three uniform random numbers for each slot.
        events: Output: a row for each of `_EVENTS`.
        seen: Output: with keys, the first row gets each slot's index in ``keys``. Without, the rows
            get the integer fields of `Slots`.
    """
    queue_size, max_age, max_attempts, max_updates = maxima
    p_arrival, p_success, p_restart = probabilities
    head, tail, since, updates = status[0], status[1], status[2], status[3]
    now, freshest, latest = status[4], status[5], status[6]
    age, expensive, sampling, transmissions = events[0], events[1], events[2], events[3]
    delivered, lost = events[4], events[5]
    for slot in range(len(draws)):
        length = tail - head
        attempt = now - since + 1 if length else 0
        overdue = now - freshest == max_age
        if len(keys):
            key = _fingerprint(now - freshest, attempt, stamps, head, tail, now)
            row = np.searchsorted(keys, key)
            if row == len(keys) or keys[row] != key:
                return False
            seen[0, slot], samples = row, draws[slot, _CHOICE] < table[row]
        else:
            newest_age = now - (latest if updates else freshest)
            may_sample = not overdue and length < queue_size and updates < max_updates
            threshold = table[min(2 * length, len(table) - 2) + (attempt == max_attempts)]
            samples = may_sample and newest_age >= threshold
            first, second = _first_places(stamps, head, tail, updates)
            seen[0, slot], seen[1, slot], seen[2, slot] = now - freshest, length, attempt
            seen[3, slot], seen[5, slot], seen[6, slot] = newest_age, first, second
            seen[4, slot] = now - (stamps[head + first - 1] if first else freshest)

        head_goes = overdue
        if overdue:
            expensive[slot], freshest = 1, now
            lost[slot] = length > 0 and stamps[head] == _NO_STAMP
        elif length:
            transmissions[slot] = 1
            received = draws[slot, _LINK] < p_success
            head_goes = received or attempt == max_attempts
            if stamps[head] == _NO_STAMP:
                delivered[slot], lost[slot] = received, head_goes and not received
            elif received:
                freshest = stamps[head]
        if head_goes or not length:
            since = now + 1
        if head_goes and length:
            updates -= stamps[head] != _NO_STAMP
            head += 1
        if overdue:
            tail, updates = _without_updates(stamps, tail, updates), 0

        if samples:
            sampling[slot], stamps[tail], latest = 1, now, now
            tail, updates = tail + 1, updates + 1
        if draws[slot, _TRAFFIC] < p_arrival:
            if tail - head < queue_size:
                stamps[tail] = _NO_STAMP
                tail += 1
            else:
                lost[slot] += 1
        now += 1
        age[slot] = now - freshest
        if draws[slot, _CHOICE] < p_restart:
            head, updates, freshest = tail, 0, now
    status[0], status[1], status[2], status[3] = head, tail, since, updates
    status[4], status[5], status[6] = now, freshest, latest
    return True
