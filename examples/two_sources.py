"""Two sources that share a channel, which serves one of them in each slot."""

from dataclasses import dataclass

import aoilp


@dataclass
class TwoSources:
    p_success_first: float = 0.9
    p_success_second: float = 0.3
    max_age: int = 50

    start = (1, 1)

    def actions(self, ages):
        return ["first", "second"]

    def transitions(self, ages, served):
        first, second = (min(age + 1, self.max_age) for age in ages)
        p_success = self.p_success_first if served == "first" else self.p_success_second
        refreshed = (1, second) if served == "first" else (first, 1)
        for chance, after in ((p_success, refreshed), (1 - p_success, (first, second))):
            yield chance, after, {"cost": sum(after), "age_first": after[0], "age_second": after[1]}

    def baselines(self):
        return {"serve_oldest": serve_oldest}


def serve_oldest(ages):
    return "first" if ages[0] >= ages[1] else "second"


if __name__ == "__main__":
    mdp = aoilp.build(TwoSources())
    print(aoilp.solve(mdp, average=True))
    print(aoilp.evaluate(mdp, mdp.baselines["serve_oldest"], average=True))
