"""Models of the kind that papers on the age of information have, with two to five state fields.

Each function takes a scale, and has about 100,000 times that many states. The metrics are ``cost``
and ``sent``.
"""

from itertools import product

import numpy as np

import aoilp


def coin(p):
    return ((p, 1), (1 - p, 0))


def older(age, cap, delivered=0, fresh=1):
    return np.where(delivered, fresh, np.minimum(age + 1, cap))


def explore(start, actions, moves):
    return aoilp.explore(start, actions, moves, vectorized=True)


def grown(size, scale, fields):
    return max(round(size * scale ** (1 / fields)), 3)


def solar(scale):
    """An age, a battery that the sun fills, and the weather. More power sends more surely."""
    cap, size, sun = grown(330, scale, 2), grown(150, scale, 2), np.array([0.08, 0.55])

    def moves(state, power):
        age, battery, day = state
        for (a, delivered), (b, gain), (c, same) in product(
            coin(1 - 0.5**power), coin(sun[day]), coin(0.96)
        ):
            left = np.minimum(battery - power + gain, size)
            after = older(age, cap, delivered), left, day if same else 1 - day
            yield a * b * c, after, {"cost": age, "sent": power > 0}

    return explore((1, 0, 1), lambda state: {power: state[1] >= power for power in range(4)}, moves)


def data_queue(scale):
    """Updates take slots from a queue of data."""
    cap = grown(316, scale, 2)

    def moves(state, update):
        age, queue = state
        paid = {"cost": age + 0.3 * queue + 200 * (queue == cap), "sent": update}
        for (a, delivered), (b, new) in product(coin(0.8), coin(0.65)):
            left = np.minimum(np.maximum(queue - delivered * (1 - update), 0) + new, cap)
            yield a * b, (older(age, cap, delivered * update), left), paid

    return explore((1, 0), lambda state: (0, 1), moves)


def two_batteries(scale):
    """Two sensors on one channel, each with an age and a battery."""
    cap, size = grown(35, scale, 4), grown(8, scale, 4)

    def moves(state, who):
        for (a, delivered), (b, first), (c, second) in product(
            coin((0, 0.9, 0.75)[who]), coin(0.15), coin(0.35)
        ):
            ages = [older(state[i], cap, delivered * (who == i + 1)) for i in (0, 1)]
            stores = [
                np.minimum(state[2 + i] - (who == i + 1) + gain, size)
                for i, gain in enumerate((first, second))
            ]
            yield a * b * c, (*ages, *stores), {"cost": state[0] + 2 * state[1], "sent": who > 0}

    return explore((1, 1, 0, 0), lambda s: {0: True, 1: s[2] > 0, 2: s[3] > 0}, moves)


def on_demand(scale):
    """The age counts only when it is asked for, with a battery and a channel of three states."""
    cap, size = grown(400, scale, 2), grown(40, scale, 2)
    success = np.array([0.2, 0.6, 0.95])

    def moves(state, send):
        age, battery, channel, asked = state
        paid = {"cost": asked * age**1.5, "sent": send}
        for (a, delivered), (b, gain), (c, step), (d, request) in product(
            coin(send * success[channel]), coin(0.12), ((0.1, -1), (0.8, 0), (0.1, 1)), coin(0.3)
        ):
            left = np.minimum(battery - send + gain, size)
            after = older(age, cap, delivered), left, np.clip(channel + step, 0, 2), request
            yield a * b * c * d, after, paid

    return explore((1, 0, 1, 0), lambda state: {0: True, 1: state[1] > 0}, moves)


def harvesting_arq(scale):
    """Hybrid ARQ on harvested energy: the ages at both ends, the failures so far, and a battery."""
    cap, size = grown(66, scale, 3), grown(12, scale, 3)

    def moves(state, action):
        age, packet, failures, battery = state
        packet, failures = (0 * packet, 0 * failures) if action == "new" else (packet, failures)
        used, sent = {"idle": 0, "repeat": 1, "new": 2}[action], action != "idle"
        for (a, delivered), (b, gain) in product(
            coin(sent * (1 - 0.5 ** (failures + 1))), coin(0.5)
        ):
            tries = 0 if delivered else np.minimum(failures + sent, 3)
            ages = older(age, cap, delivered, older(packet, cap)), older(packet, cap)
            after = *ages, tries, np.minimum(battery - used + gain, size)
            yield a * b, after, {"cost": age, "sent": sent}

    def actions(state):
        return {"idle": True, "repeat": (state[2] > 0) & (state[3] > 0), "new": state[3] > 1}

    return explore((1, 1, 0, 0), actions, moves)


def relay(scale):
    """Two hops, with the ages at the source's buffer, the relay and the receiver."""
    cap = grown(83, scale, 3)

    def moves(state, hop):
        source, middle, end = (np.minimum(age + 1, cap) for age in state)
        for (a, delivered), (b, new) in product(coin((0, 0.6, 0.7)[hop]), coin(0.4)):
            after = (
                0 if new else source,
                source if delivered and hop == 1 else middle,
                middle if delivered and hop == 2 else end,
            )
            yield a * b, after, {"cost": state[2] ** 2, "sent": hop > 0}

    return explore((0, 1, 2), lambda state: (0, 1, 2), moves)


def incorrect_information(scale):
    """The time in error, times the distance from a source that walks at random, over fading."""
    cap, distances = grown(2500, scale, 2), grown(20, scale, 2)

    def moves(state, send):
        wrong, distance, good = state
        for (a, delivered), (b, step), (c, same) in product(
            coin(send * np.where(good, 0.9, 0.2)), ((0.2, -1), (0.6, 0), (0.2, 1)), coin(0.9)
        ):
            apart = np.minimum(abs(distance * (1 - delivered) + step), distances)
            penalty = np.where(apart > 0, np.minimum(wrong * (1 - delivered) + apart, cap), 0)
            yield (
                a * b * c,
                (penalty, apart, good if same else 1 - good),
                {"cost": wrong, "sent": send},
            )

    return explore((0, 0, 1), lambda state: (0, 1), moves)


def two_plants(scale):
    """Remote estimation of two unstable plants over two fading channels."""
    cap = grown(158, scale, 2)

    def moves(state, who):
        paid = {"cost": 1.15 ** state[0] + 1.08 ** state[1], "sent": who > 0}
        success = np.where(state[1 + who], 0.9, 0.4) if who else 0
        for (a, delivered), (b, first), (c, second) in product(coin(success), coin(0.8), coin(0.7)):
            ages = [older(state[i], cap, delivered * (who == i + 1)) for i in (0, 1)]
            yield a * b * c, (*ages, state[2] ^ (1 - first), state[3] ^ (1 - second)), paid

    return explore((1, 1, 1, 1), lambda state: (0, 1, 2), moves)


def three_sources(scale):
    """Three ages under a square penalty, with the choice to stay silent."""
    cap, success = grown(47, scale, 3), (0, 0.85, 0.7, 0.5)

    def moves(ages, who):
        paid = {"cost": ages[0] ** 2 + 2 * ages[1] ** 2 + 3 * ages[2] ** 2, "sent": who > 0}
        for a, delivered in coin(success[who]):
            yield a, tuple(older(ages[i], cap, delivered * (who == i + 1)) for i in range(3)), paid

    return explore((1, 2, 3), lambda ages: range(4), moves)


def periodic_queries(scale):
    """The age counts at each query, and a bucket of tokens limits the sends."""
    cap, size, period = grown(250, scale, 2), grown(19, scale, 2), 20

    def moves(state, send):
        age, tokens, clock = state
        for (a, delivered), (b, gain) in product(coin(0.6 * send), coin(0.1)):
            after = (
                older(age, cap, delivered),
                np.minimum(tokens - send + gain, size),
                (clock + 1) % period,
            )
            yield a * b, after, {"cost": age * (clock == 0), "sent": send}

    return explore((1, 0, 0), lambda state: {0: True, 1: state[1] > 0}, moves)


def version_age(scale):
    """The versions by which a cache and its reader lag, with a battery at the source."""
    cap, size = grown(100, scale, 3), grown(19, scale, 3)

    def moves(state, send):
        cache, reader, battery = state
        paid = {"cost": np.log1p(reader) + 5 * (reader > 12), "sent": send}
        for (a, delivered), (b, change), (c, read), (d, gain) in product(
            coin(0.8 * send), coin(0.3), coin(0.25), coin(0.1)
        ):
            lags = cache * (1 - delivered), cache if read else reader
            after = (
                *(np.minimum(lag + change, cap) for lag in lags),
                np.minimum(battery - send + gain, size),
            )
            yield a * b * c * d, after, paid

    return explore((0, 0, 0), lambda state: {0: True, 1: state[2] > 0}, moves)


def cache(scale):
    """A sensor's battery is known only from its last answer, some slots ago."""
    cap, memory, size = grown(420, scale, 2), grown(130, scale, 2), 5
    arrivals = np.zeros((memory + 1, size + 1))
    arrivals[0, 0] = 1
    for since in range(memory):
        arrivals[since + 1] = 0.94 * arrivals[since] + 0.06 * np.append(0, arrivals[since, :-1])
        arrivals[since + 1, -1] += 0.06 * arrivals[since, -1]

    def moves(state, ask):
        left, since, asked, age = state
        outcomes = [(1, left, np.minimum(since + 1, memory), older(age, cap))]
        if ask:
            levels = [(arrivals[since, n], np.minimum(left + n, size)) for n in range(size + 1)]
            outcomes = [(p, np.maximum(n - 1, 0), 1, older(age, cap, n > 0)) for p, n in levels]
        for (a, left, since, after), (b, request) in product(outcomes, coin(0.8)):
            yield a * b, (left, since, request, after), {"cost": asked * after, "sent": ask}

    return explore((0, 1, 0, 1), lambda state: (0, 1), moves)


FAMILIES = {
    make.__name__.replace("_", "-"): make
    for make in (
        *(solar, data_queue, two_batteries, on_demand, harvesting_arq, relay),
        *(incorrect_information, two_plants, three_sources, periodic_queries, version_age, cache),
    )
}
