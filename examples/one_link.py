"""One lossy link with a budget on transmissions: in each slot, send a fresh update or idle."""

from dataclasses import dataclass
from typing import NamedTuple

import aoilp


class State(NamedTuple):
    age: int


@dataclass
class OneLink:
    p_failure: float = 0.3
    max_age: int = 200

    start = State(age=1)

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        p_delivery = 1 - self.p_failure if action == "send" else 0
        for chance, age in ((p_delivery, 1), (1 - p_delivery, min(state.age + 1, self.max_age))):
            yield chance, State(age), {"cost": age, "transmissions": action == "send"}

    def baselines(self):
        return {"always_send": lambda state: "send"}


if __name__ == "__main__":
    mdp = aoilp.build(OneLink())
    best = aoilp.solve(mdp, average=True, budgets={"transmissions": 0.4})
    print(best)
    print(best.policy.randomized)
