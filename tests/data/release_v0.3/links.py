"""The models of the files in this folder. A sweep table holds a digest of this text: keep it."""

from dataclasses import dataclass
from typing import NamedTuple


class Age(NamedTuple):
    age: int


class Channel(NamedTuple):
    age: int
    good: bool
    has_sent: bool


@dataclass
class Link:
    p_success: float = 0.6
    max_age: int | None = None
    start = Age(1)

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        sent = action == "send"
        amounts = {"cost": state.age + sent, "sent": sent, "time": 1 + sent}
        older = state.age + (state.age != self.max_age)
        yield self.p_success * sent, Age(1), amounts
        yield 1 - self.p_success * sent, Age(older), amounts

    def baselines(self):
        return {"always": lambda state: "send"}


@dataclass
class HiddenLink:
    p_stay: float = 0.7
    max_age: int | None = None
    start = Channel(1, good=True, has_sent=False)

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        sent = action == "send"
        age = 1 if sent and state.good else state.age + (state.age != self.max_age)
        amounts = {"cost": state.age + 2 * sent, "sent": sent}
        yield self.p_stay, Channel(age, state.good, sent), amounts
        yield 1 - self.p_stay, Channel(age, not state.good, sent), amounts

    def observation(self, state):
        return state.age, state.has_sent

    def baselines(self):
        return {"always": lambda state: "send"}
