"""One tiny link, written in each of the ways that aoilp takes a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import aoilp


@dataclass
class Link:
    """Sending costs more, and delivers more often. With ``ends``, a delivery ends the process."""

    p: float = 0.9
    ends: bool = False
    start = 1

    def actions(self, age):
        return ["idle", "send"]

    def older(self, age):
        return age + 1

    def transitions(self, age, action):
        runs = age > 0
        sent = (action == "send") * runs
        p = self.p if action == "send" else 0.6
        amounts = {"cost": age + 0.3 * sent, "sent": sent, "time": runs + 0.1 * sent}
        yield p, runs * (not self.ends), amounts
        yield 1 - p, runs * self.older(age), amounts


class CappedLink(Link):
    def older(self, age):
        return min(age + 1, 4)


class VectorizedLink(Link):
    vectorized = True


@dataclass
class BuiltLink:
    p: float = 0.9
    ends: bool = False

    def build(self):
        link = CappedLink(self.p, self.ends)
        return aoilp.explore(link.start, link.actions, link.transitions)


class Fading(NamedTuple):
    age: int
    good: bool


class HiddenLink(Link):
    """The channel is drawn anew in each slot and is not seen, so few beliefs can occur."""

    start = Fading(1, False)

    def observation(self, state):
        return state.age

    def transitions(self, state, action):
        (p, fresh, amounts), (_, older, _) = super().transitions(state.age, action)
        p += 0.02 if state.good else -0.02
        for good in (False, True):
            yield p / 2, Fading(fresh, good), amounts
            yield (1 - p) / 2, Fading(older, good), amounts


class CappedHiddenLink(HiddenLink, CappedLink):
    pass


def from_arrays(p=0.9, ends=False):
    """`CappedLink` as matrices, whose states are the ages 0 to 4."""
    link, matrices = CappedLink(p, ends), np.zeros((2, 5, 5))
    metrics = {name: np.zeros((5, 2)) for name in ("cost", "sent", "time")}
    for age in range(5):
        for number, action in enumerate(link.actions(age)):
            for probability, after, _ in link.transitions(age, action):
                matrices[number, age, after] += probability
            _, _, amounts = next(link.transitions(age, action))
            for name, amount in amounts.items():
                metrics[name][age, number] = amount
    if not ends:  # the age of 0 is then never reached
        matrices[:, 0] = np.eye(5)[1]
    return aoilp.MDP.from_matrices(matrices, metrics, start=1)
