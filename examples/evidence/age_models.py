"""The usual models of the age of information. Each has the metrics ``cost`` and ``sent``."""

import math
from dataclasses import dataclass

import aoilp


@dataclass(frozen=True)
class Penalty:
    """A function of the age. ``parameter`` is a weight, a step's deadline or a power's base."""

    shape: str = "linear"
    parameter: float = 1

    def __call__(self, age: int) -> float:
        if self.shape == "step":
            return float(age > self.parameter)
        if self.shape == "exponential":
            return float(self.parameter) ** age
        growth = {"linear": age, "square": age * age, "logarithmic": math.log1p(age)}
        return self.parameter * growth[self.shape]

    def __repr__(self) -> str:
        return f"{self.shape}({self.parameter})"


def link(penalty, p, cap, price=0):
    """One unreliable link, on which each attempt costs ``price``."""

    def transitions(age, send):
        paid = {"cost": penalty(age) + price * send, "sent": send}
        yield p * send, 1, paid
        yield 1 - p * send, min(age + 1, cap), paid

    return aoilp.explore(1, lambda age: (0, 1), transitions)


def hybrid_arq(penalty, p, cap, decay, repeats, price=0):
    """Each repeat of a packet multiplies its chance of failure by ``decay``, but it is older."""

    def actions(state):
        return ("idle", "new", "repeat") if state[1] else ("idle", "new")

    def transitions(state, action):
        age, failures = state
        sent, older = action != "idle", min(age + 1, cap)
        paid = {"cost": penalty(age) + price * sent, "sent": sent}
        if not sent:
            return [(1, (older, 0), paid)]
        attempt = failures + 1 if action == "repeat" else 1
        p_failure = (1 - p) * decay ** (attempt - 1)
        return [
            (1 - p_failure, (min(attempt, cap), 0), paid),
            (p_failure, (older, attempt if attempt <= repeats else 0), paid),
        ]

    return aoilp.explore((1, 0), actions, transitions)


def battery(penalty, p, cap, harvest, capacity, fine=None):
    """A send takes a unit of harvested energy. A ``fine`` forbids it on an empty battery."""

    def actions(state):
        return (0, 1) if state[1] or fine else (0,)

    def transitions(state, send):
        age, energy = state
        sent = min(send, energy)
        paid = {"cost": penalty(age) + (fine if send > sent else 0), "sent": sent}
        for chance, gained in ((harvest, 1), (1 - harvest, 0)):
            left = min(energy - sent + gained, capacity)
            yield chance * p * sent, (1, left), paid
            yield chance * (1 - p * sent), (min(age + 1, cap), left), paid

    return aoilp.explore((1, 0), actions, transitions)


def fading(penalty, p, cap, p_bad, stays, price=0):
    """A Gilbert-Elliott channel, which stays bad or good with the chances ``stays``."""

    def transitions(state, send):
        age, is_good = state
        paid = {"cost": penalty(age) + price * send, "sent": send}
        success = send * (p if is_good else p_bad)
        for chance, channel in ((stays[is_good], is_good), (1 - stays[is_good], not is_good)):
            yield chance * success, (1, channel), paid
            yield chance * (1 - success), (min(age + 1, cap), channel), paid

    return aoilp.explore((1, True), lambda state: (0, 1), transitions)


def queries(penalty, p, cap, period, jitter, price=0):
    """The age counts only at a query. The clock of the queries stalls with chance ``jitter``."""

    def transitions(state, send):
        age, clock = state
        paid = {"cost": penalty(age) * (clock == 0) + price * send, "sent": send}
        for chance, later in ((1 - jitter, (clock + 1) % period), (jitter, clock)):
            yield chance * p * send, (1, later), paid
            yield chance * (1 - p * send), (min(age + 1, cap), later), paid

    return aoilp.explore((1, 0), lambda state: (0, 1), transitions)


def incorrect_information(penalty, p, cap, stay, levels, price=0):
    """The age is the time for which the monitor has been wrong about a symmetric Markov source."""
    jump = (1 - stay) / (levels - 1)

    def transitions(age, send):
        paid = {"cost": (penalty(age) if age else 0) + price * send, "sent": send}
        right = p * send * stay + (1 - p * send) * jump if age else stay
        yield right, 0, paid
        yield 1 - right, min(age + 1, cap), paid

    return aoilp.explore(0, lambda age: (0, 1), transitions)


def sources(penalties, p, cap, may_idle=False):
    """Several sources, of which one is served in a slot."""
    choices = [*range(len(p)), *["idle"] * may_idle]

    def transitions(ages, served):
        cost = sum(penalty(age) for penalty, age in zip(penalties, ages, strict=True))
        paid = {"cost": cost, "sent": served != "idle", "first_served": served == 0}
        older = tuple(min(age + 1, cap) for age in ages)
        if served == "idle":
            return [(1, older, paid)]
        fresh = (*older[:served], 1, *older[served + 1 :])
        return [(p[served], fresh, paid), (1 - p[served], older, paid)]

    return aoilp.explore((1,) * len(p), lambda ages: choices, transitions)
