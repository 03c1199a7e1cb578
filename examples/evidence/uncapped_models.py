"""Seeded models whose value without caps is known, each in three forms.

A *design* has rules on a plain tuple, in which ``clip[i]`` stands for the cap of field i. `model`
dresses it up as a user would: with drawn names, a drawn type of state, and its caps as parameters,
as fixed numbers or not at all.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass, make_dataclass
from itertools import product
from random import Random

from evidence.age_models import Penalty

FIELD_NAMES = ("age", "aoi", "delta", "x", "k", "battery", "level", "slots_since", "n", "clock")
CAP_NAMES = ("max_age", "limit", "N", "capacity", "memory", "deadline", "size", "horizon", "M")
# No sentence of a warning has one of these words, unless it names the field.
LABEL_NAMES = ("distance", "grade", "cell", "zone", "lag", "q")


@dataclass(frozen=True)
class Design:
    """``ages`` are the places of the fields that need a cap; ``far`` is one that changes nothing.

    ``sizes`` are whole parameters that are part of the problem, such as a battery's. ``labels``
    are the places of fields that are bounded by nature. ``problem`` has the arguments of `solve`,
    if the design needs its own. In the reference, an age above the cap falls by ``period``.
    """

    text: str
    start: tuple
    ages: tuple
    actions: Callable
    transitions: Callable
    far: int
    sizes: dict
    problem: dict | None = None
    labels: tuple = ()
    period: int | None = None


def coin(p):
    return ((p, 1), (1 - p, 0))


def _penalty(random: Random, decay: float) -> Penalty:
    """An exponential penalty stays finite where the age's tail falls by ``decay`` in a slot."""
    shape = random.choice(["linear", "linear", "square", "logarithmic", "step", "exponential"])
    if shape == "exponential":
        return Penalty(shape, round(decay ** -random.uniform(0.2, 0.85), 3))
    return Penalty(shape, random.randint(2, 30) if shape == "step" else 1)


def link(random: Random) -> Design:
    """The age rises only with some chance, as a version age does; it may be paid after the slot."""
    p, rise = round(random.uniform(0.15, 0.9), 2), random.choice([1, 1, 0.7, 0.3])
    penalty = _penalty(random, rise * (1 - p) / (rise * (1 - p) + p))
    price, is_paid_after = random.choice([0, 0, 2, 30]), random.random() < 0.3

    def transitions(state, send, clip, sizes):
        for (a, delivered), (b, step) in product(coin(p * send), coin(rise)):
            after = 1 if delivered else clip[0](state[0] + step)
            age = after if is_paid_after else state[0]
            yield a * b, (after,), {"cost": penalty(age) + price * send, "sent": send, "age": age}

    far = min(1500, int(280 / math.log10(max(penalty.parameter, 1.1))))
    far = far if penalty.shape == "exponential" else 1500
    text = f"link(p={p}, rise={rise}, {penalty}, price={price}, after={is_paid_after})"
    return Design(text, (1,), (0,), lambda state: (0, 1), transitions, far, {})


def harvester(random: Random) -> Design:
    """An age, a battery, a channel and requests. A send takes one unit of energy, or all."""
    harvest, good, asked = (round(random.uniform(0.3, 0.8), 2) for _ in range(3))
    spends_all, penalty = random.random() < 0.3, _penalty(random, 0.93)

    def transitions(state, send, clip, sizes):
        age, energy, is_good, is_asked = state
        used = send * (energy if spends_all else 1)
        success = (1 - 0.3**used) * (1 if is_good else 0.5)
        paid = {"cost": penalty(age) * is_asked, "sent": send, "age": age}
        for (a, delivered), (b, gain), (c, channel), (d, request) in product(
            coin(success), coin(harvest), coin(good if is_good else 0.4), coin(asked)
        ):
            left = min(energy - used + gain, sizes["store"])
            yield (
                a * b * c * d,
                (1 if delivered else clip[0](age + 1), left, channel, request),
                paid,
            )

    def actions(state):
        return (0, 1) if state[1] else (0,)

    text = f"harvester({harvest}, {good}, {asked}, spends_all={spends_all}, {penalty})"
    sizes = {"store": random.randint(1, 5)}
    return Design(text, (1, 0, 1, 0), (0,), actions, transitions, 700, sizes)


def frames(random: Random) -> Design:
    """The age counts once in a frame, and a packet is dropped at its deadline."""
    p, arrival = round(random.uniform(0.4, 0.9), 2), round(random.uniform(0.3, 0.9), 2)
    penalty = _penalty(random, 0.9)

    def transitions(state, send, clip, sizes):
        age, clock, waited = state
        paid = {"cost": penalty(age) * (clock == 0), "sent": send, "age": age}
        for (a, delivered), (b, fresh) in product(coin(p * send), coin(arrival)):
            kept = waited + 1 if 0 < waited < sizes["lifetime"] and not delivered else 0
            after = clip[0]((waited if delivered else age) + 1)
            yield a * b, (after, (clock + 1) % sizes["period"], 1 if fresh else kept), paid

    def actions(state):
        return (0, 1) if state[2] else (0,)

    sizes = {"period": random.randint(2, 7), "lifetime": random.randint(1, 3)}
    return Design(
        f"frames({p}, {arrival}, {penalty})", (1, 0, 1), (0,), actions, transitions, 600, sizes
    )


def belief(random: Random) -> Design:
    """A channel is seen only by sending, so the chance of success depends on the time since."""
    memory, mean = round(random.uniform(0.3, 0.8), 2), round(random.uniform(0.5, 0.8), 2)
    penalty, price = _penalty(random, 0.88), random.choice([0, 3, 20])

    def transitions(state, send, clip, sizes):
        age, since, was_good = state
        paid = {"cost": penalty(age) + price * send, "sent": send, "age": age}
        older = clip[0](age + 1)
        if not send:
            return [(1, (older, clip[1](since + 1), was_good), paid)]
        p = mean + (was_good - mean) * memory**since
        return [(p, (1, 1, 1), paid), (1 - p, (older, 1, 0), paid)]

    text = f"belief({memory}, {mean}, {penalty}, price={price})"
    return Design(text, (1, 1, 1), (0, 1), lambda state: (0, 1), transitions, 300, {})


def sources(count: int, far: int, least_p: float, random: Random) -> Design:
    """One of several sources is served in a slot."""
    p = [round(random.uniform(least_p, 0.97), 2) for _ in range(count)]
    shapes = ("linear", "square", "exponential")
    penalties = [Penalty(s, 1.1 if s == shapes[2] else 1) for s in random.choices(shapes, k=count)]

    def transitions(ages, served, clip, sizes):
        cost = sum(penalty(age) for penalty, age in zip(penalties, ages, strict=True))
        paid = {"cost": cost, "sent": served == 0, "age": ages[0]}
        older = tuple(clip[place](age + 1) for place, age in enumerate(ages))
        yield p[served], (*older[:served], 1, *older[served + 1 :]), paid
        yield 1 - p[served], older, paid

    places = tuple(range(count))
    text = f"sources({p}, {penalties})"
    return Design(text, (1,) * count, places, lambda state: places, transitions, far, {})


def model(design: Design, random: Random, caps: tuple | None, as_parameters: bool = True):
    """Return a model object, the names of its fields, and those of its caps.

    Unless ``as_parameters``, the caps and the bounds of the labels are numbers in the rules.
    """
    fields = random.sample(FIELD_NAMES, len(design.start))
    names = random.sample(CAP_NAMES, len(design.ages) + len(design.sizes))
    cap_names, size_names = names[: len(design.ages)], names[len(design.ages) :]
    for place in design.labels:
        fields[place] = random.choice(LABEL_NAMES)
    size_keys = dict(zip(size_names, design.sizes, strict=True))
    if design.labels and not as_parameters:
        size_keys = {}
    if is_record := random.random() < 0.25:
        kind = make_dataclass("State", fields, frozen=True)
    else:
        kind = namedtuple("State", fields)

    def plain(state):
        return tuple(getattr(state, name) for name in fields) if is_record else state

    def transitions(self, state, action):
        tops = [getattr(self, name) for name in cap_names] if as_parameters and caps else caps
        clip = [lambda n, top=top: min(n, top) for top in tops or [math.inf] * len(cap_names)]
        sizes = design.sizes | {key: getattr(self, name) for name, key in size_keys.items()}
        for chance, after, paid in design.transitions(plain(state), action, clip, sizes):
            yield chance, kind(*after), paid

    values = {name: design.sizes[key] for name, key in size_keys.items()}
    values |= dict(zip(cap_names, caps, strict=True)) if caps and as_parameters else {}
    members = {
        "start": kind(*design.start),
        "actions": lambda self, state: design.actions(plain(state)),
        "transitions": transitions,
    }
    made = make_dataclass("Model", sorted(values), namespace=members)
    return made(**values), fields, cap_names
