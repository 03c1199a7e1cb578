"""The shared queue as packets with time stamps.

This checks the model, so it uses neither the MDP's matrices nor the rules that made them. Nothing
here grows older: an age is the clock less a stamp. The policy is only a table to look things up in.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.compiled import compiled, inlined
from aoilp.errors import SolverFailed
from aoilp.mdp import Policy, layout_of
from aoilp.shared_queue._parameters import ACTIONS, APP, METRICS, QueueParameters
from aoilp.shared_queue._states import QueueStates

_NO_STAMP = -1  # an application packet
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_STATES_PER_STEP = 1 << 18


class Device:
    """The queue's `Simulator`."""

    def __init__(self, model: QueueParameters, policy: Policy, seed: int) -> None:
        self._model, self._seed = model, seed
        self._keys, self._p_sample, self._first_pairs = _table(policy)
        cost = max(model.expensive_cost, model.max_age)
        greatest = dict.fromkeys(METRICS, 1.0) | {"cost": cost, "age": model.max_age}
        if model.deadline is not None:
            greatest["late"] = 1.0
        self.ranges = {name: (0.0, float(most)) for name, most in greatest.items()}
        self.restart()

    def restart(self) -> None:
        self._random = np.random.default_rng(self._seed)
        self._stamps = np.zeros(self._model.queue_size, dtype=np.int64)
        self._status = np.zeros(4, dtype=np.int64)

    def run(self, slots: int) -> tuple[dict[str, Floats], Ints]:
        model, events = self._model, np.zeros((7, slots))
        link = (model.max_age, min(model.max_attempts, 2**62), model.p_arrival, model.p_success)
        luck = self._random.random((slots, 3))
        if not _run(*link, self._keys, self._p_sample, self._stamps, self._status, luck, events):
            raise SolverFailed("the simulator reached a state that the MDP does not have")
        names = ("age", "expensive", "sampling", "transmissions", "app_delivered", "app_lost")
        age, expensive = events[:2]
        amounts = {"cost": np.where(expensive, model.expensive_cost, age)}
        amounts.update(zip(names, events[:-1], strict=True))
        if model.deadline is not None:
            amounts["late"] = (age > model.deadline).astype(np.float64)
        return amounts, self._first_pairs[events[-1].astype(np.intp)] + (amounts["sampling"] > 0)


def _table(policy: Policy) -> tuple[Ints, Floats, Ints]:
    """Return a sorted fingerprint of each state, its chance of sampling and its first pair."""
    mdp = policy.mdp
    assert isinstance(mdp.states, QueueStates)
    keys = np.empty(mdp.n_states, dtype=np.uint64)
    for begin in range(0, mdp.n_states, _STATES_PER_STEP):
        watch.checkpoint()
        part = slice(begin, begin + _STATES_PER_STEP)
        _fingerprints(mdp.states.rows_of(part), keys[part])
    order = keys.argsort()
    samples = mdp.pair_action == ACTIONS.index("sample")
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


@compiled
def _run(
    max_age: int,
    max_attempts: int,
    p_arrival: float,
    p_success: float,
    keys: Ints,
    p_sample: Floats,
    stamps: Ints,
    status: Ints,
    luck: Floats,
    events: Floats,
) -> bool:
    """``freshest`` is the stamp of the receiver's update, and ``since`` when the head got there."""
    now, freshest, since, length = status[0], status[1], status[2], status[3]
    age, expensive, sampling, transmissions = events[0], events[1], events[2], events[3]
    delivered, lost, rows = events[4], events[5], events[6]
    for slot in range(len(luck)):
        attempt = now - since + 1 if length else 0
        key = _mix(_mix(_MIXER, now - freshest), attempt)
        for place in range(length):
            key = _mix(key, APP if stamps[place] == _NO_STAMP else now - stamps[place])
        row = np.searchsorted(keys, key)
        if row == len(keys) or keys[row] != key:
            return False
        rows[slot] = row

        overdue = now - freshest == max_age
        head_goes = overdue
        if overdue:
            expensive[slot], freshest = 1, now
            lost[slot] = length > 0 and stamps[0] == _NO_STAMP
        elif length:
            transmissions[slot] = 1
            received = luck[slot, 0] < p_success
            head_goes = received or attempt == max_attempts
            if stamps[0] == _NO_STAMP:
                delivered[slot], lost[slot] = received, head_goes and not received
            elif received:
                freshest = stamps[0]
        if head_goes or not length:
            since, kept = now + 1, 0
            for place in range(1, length):
                if stamps[place] == _NO_STAMP or not overdue:
                    stamps[kept] = stamps[place]
                    kept += 1
            length = kept

        if luck[slot, 1] < p_sample[row]:
            sampling[slot], stamps[length] = 1, now
            length += 1
        if luck[slot, 2] < p_arrival:
            if length < len(stamps):
                stamps[length] = _NO_STAMP
                length += 1
            else:
                lost[slot] += 1
        now += 1
        age[slot] = now - freshest
    status[0], status[1], status[2], status[3] = now, freshest, since, length
    return True
