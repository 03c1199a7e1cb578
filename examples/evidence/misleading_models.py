"""Seeded designs in which a solve at a low cap gives no sign of what a higher cap would change.

Each says why its reference, the optimum at the cap ``far``, is that of the model without caps.
"""

import math
from itertools import product
from random import Random

from evidence.uncapped_models import Design, coin


def adversary(count: int, random: Random) -> Design:
    """A jammer gains from the ages, and pays for each slot in which it blocks a source.

    An age rises by 1 in a slot, so no state before slot ``far`` depends on the cap, and a
    discount leaves nothing of the later ones. Without one, the gain stops rising below the cap.
    """
    p = [round(random.uniform(0.4, 0.9), 2) for _ in range(count)]
    price = random.choice([3, 10, 25, 40, 70] if count == 1 else [2, 6, 12, 20])
    if random.random() < 0.5:
        discount = random.choice([0.9, 0.95, 0.98, 0.99] if count == 1 else [0.8, 0.85])
        problem, full, far = {"discount": discount}, math.inf, round(-42 / math.log(discount))
    else:
        full = random.randint(10, 250 if count == 1 else 60)
        problem, far = {"average": True}, 2 * full

    def transitions(ages, jammed, clip, sizes):
        paid = {"gain": sum(min(age, full) for age in ages) - price * (jammed is not None)}
        for draws in product(*(coin(p[place] * (place != jammed)) for place in places)):
            after = (1 if draws[place][1] else clip[place](ages[place] + 1) for place in places)
            yield math.prod(chance for chance, _ in draws), tuple(after), paid

    def actions(ages):
        return (None, *places)

    places, problem = tuple(range(count)), problem | {"maximize": "gain"}
    text = f"adversary({p}, price={price}, full={full})"
    return Design(text, (1,) * count, places, actions, transitions, far, {}, problem)


COUPLINGS = {
    "least": min,
    "greatest": max,
    "difference": lambda ages: max(ages) - min(ages) / 2,
}


def coupled(count: int, random: Random) -> Design:
    """The cost is one function of several ages.

    It is at least half the least age, so a policy gains nothing by resting at a high cap.
    """
    shape = random.choice(list(COUPLINGS)) if count == 2 else "least"
    p = [round(random.uniform(0.6, 0.95), 2)]
    p += [round(random.uniform(0.1 if shape == "least" else 0.6, 0.9), 2) for _ in range(count - 1)]
    price = random.choice([0, 5, 40, 200] if count == 2 else [5, 40, 100])

    def transitions(ages, served, clip, sizes):
        paid = {"cost": COUPLINGS[shape](ages) + price * (served is not None)}
        older = tuple(clip[place](age + 1) for place, age in enumerate(ages))
        if served is None:
            return [(1, older, paid)]
        renewed = (*older[:served], 1, *older[served + 1 :])
        return [(p[served], renewed, paid), (1 - p[served], older, paid)]

    def actions(ages):
        return (None, *places)

    places, far = tuple(range(count)), 140 if count == 2 else 56
    problem = {"average": True} if random.random() < 0.75 else {"discount": 0.95}
    text = f"coupled({shape}, {p}, price={price})"
    return Design(text, (1,) * count, places, actions, transitions, far, {}, problem)


def event(recurs: bool, random: Random) -> Design:
    """A fine or a bonus comes at one age, or at every multiple of it.

    The rest of the cost stops rising below that age. So the ages after a single event are all
    alike, and with a recurring one, two ages that are a period apart are alike.
    """
    p, price = round(random.uniform(0.4, 0.9), 2), random.choice([8, 20, 50, 120])
    at = 100 if recurs and random.random() < 0.6 else random.randint(20, 260)
    full, amount = random.randint(3, 15), random.choice([300, 2_000, 10_000, 100_000, -150])

    def transitions(state, send, clip, sizes):
        (age,) = state
        happens = age % at == 0 if recurs else age == at
        paid = {"cost": 10 + min(age, full) + amount * happens + price * send}
        return [(p * send, (1,), paid), (1 - p * send, (clip[0](age + 1),), paid)]

    problem = random.choice([{"average": True}, {"discount": 0.99}, {"discount": 0.97}])
    text = f"event({amount} at {at}, recurs={recurs}, p={p}, price={price}, full={full})"
    far, period = 4 * at, at if recurs else 1
    return Design(text, (1,), (0,), _either, transitions, far, {}, problem, period=period)


def mismatch(random: Random) -> Design:
    """The age of incorrect information rises by a distance, which is reflected at both ends."""
    move, p = round(random.uniform(0.15, 0.33), 2), round(random.uniform(0.5, 0.9), 2)
    problem, price = _paying_for_sends(random)

    def transitions(state, send, clip, sizes):
        paid = {"cost": state[1] + price * send, "sent": send}
        for chance, delivered in coin(p * send):
            distance, age = (0, 0) if delivered else state
            up = distance + 1 if distance < sizes["widest"] else distance - 1
            for step, now in ((1 - 2 * move, distance), (move, abs(distance - 1)), (move, up)):
                yield chance * step, (now, clip[0](age + now) if now else 0), paid

    text, sizes = f"mismatch({move}, {p}, price={price})", {"widest": random.randint(3, 9)}
    return Design(text, (0, 0), (1,), _either, transitions, 1200, sizes, problem, labels=(0,))


def road(random: Random) -> Design:
    """A road's grade drifts between its ends, and the age costs more where it is steep."""
    drift, p = round(random.uniform(0.1, 0.45), 2), round(random.uniform(0.5, 0.9), 2)
    problem, price = _paying_for_sends(random)

    def transitions(state, send, clip, sizes):
        age, grade = state
        paid = {"cost": age * (1 + grade / 4) + price * send, "sent": send}
        moves = ((drift, -1), (1 - 2 * drift, 0), (drift, 1))
        for (a, delivered), (b, step) in product(coin(p * send), moves):
            after = min(max(grade + step, 0), sizes["steepest"])
            yield a * b, (1 if delivered else clip[0](age + 1), after), paid

    text, sizes = f"road({drift}, {p}, price={price})", {"steepest": random.randint(3, 14)}
    return Design(text, (1, 0), (0,), _either, transitions, 400, sizes, problem, labels=(1,))


def cells(random: Random) -> Design:
    """A sensor wanders over the numbered cells of a square, and each has its own channel."""
    side = random.randint(2, 5)
    success = [round(random.uniform(0.3, 0.95), 2) for _ in range(7)]
    problem, price = _paying_for_sends(random)

    def transitions(state, send, clip, sizes):
        (cell, age), last = state, sizes["side"] - 1
        row, column = divmod(cell, last + 1)
        paid = {"cost": age + price * send, "sent": send}
        moves = ((0, 1), (1, 0), (0, -1), (-1, 0))
        for (chance, delivered), (down, right) in product(coin(success[cell % 7] * send), moves):
            to = (last + 1) * min(max(row + down, 0), last) + min(max(column + right, 0), last)
            yield chance / 4, (to, 1 if delivered else clip[0](age + 1)), paid

    text, sizes = f"cells({success}, price={price})", {"side": side}
    return Design(text, (0, 1), (1,), _either, transitions, 400, sizes, problem, labels=(0,))


def _either(state):
    return (0, 1)


def _paying_for_sends(random: Random) -> tuple[dict, int]:
    """Return a problem and the price of a send. Either makes it worth sending at a high age."""
    problem = {"average": True} if random.random() < 0.75 else {"discount": 0.95}
    if random.random() < 0.5:
        return problem | {"budgets": {"sent": round(random.uniform(0.06, 0.3), 2)}}, 0
    return problem, random.choice([2, 10, 40])
