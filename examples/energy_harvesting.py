"""A sensor that spends one unit of harvested energy on each update that it sends."""

from dataclasses import dataclass
from typing import NamedTuple

import aoilp


class State(NamedTuple):
    age: int
    battery: int


@dataclass
class Harvester:
    capacity: int = 5
    p_harvest: float = 0.2
    p_success: float = 0.9
    max_age: int = 100

    start = State(age=1, battery=0)

    def actions(self, state):
        return ["idle", "send"] if state.battery else ["idle"]

    def transitions(self, state, action):
        sends = action == "send"
        p_delivery = self.p_success * sends
        for p_link, age in ((p_delivery, 1), (1 - p_delivery, min(state.age + 1, self.max_age))):
            for p_energy, gained in ((self.p_harvest, 1), (1 - self.p_harvest, 0)):
                charge = state.battery - sends + gained
                after = State(age, min(charge, self.capacity))
                yield p_link * p_energy, after, {"cost": age, "wasted": charge - after.battery}

    def baselines(self):
        return {"greedy": lambda state: "send" if state.battery else "idle"}


if __name__ == "__main__":
    print(aoilp.solve(aoilp.build(Harvester()), average=True))
