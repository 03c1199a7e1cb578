"""Rules on arrays against plain rules, and the simulator's speed.

Run as ``python examples/benchmarks/own_models.py``. With ``--large`` it also builds and solves a
model of 10 million states in a process of its own, which needs about 3 GB and some minutes.
"""

import subprocess
import sys
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import aoilp


class Sensor(NamedTuple):
    age: int
    battery: int


class Ages(NamedTuple):
    age1: int
    age2: int


@dataclass
class Model:
    """The plain rules use Python's `min`, which is faster on one number than NumPy's."""

    cap: int
    vectorized: bool = True
    max_states = 50_000_000

    def __post_init__(self):
        self.least = np.minimum if self.vectorized else min


class Link(Model):
    start = 1

    def actions(self, age):
        return ["idle", "send"]

    def transitions(self, age, action):
        p_delivery, paid = 0.7 * (action == "send"), {"cost": age + 9 * (action == "send")}
        yield p_delivery, 1, paid
        yield 1 - p_delivery, self.least(age + 1, self.cap), paid


class PeriodicLink(Model):
    """A thin chain without a straight run of states, so that every batch holds one state."""

    start = (1, 0)

    def actions(self, state):
        return ["idle", "send"]

    def transitions(self, state, action):
        age = self.least(state[0] + 1, self.cap)
        p_delivery, paid = 0.7 * (action == "send"), {"cost": age + 9 * (action == "send")}
        yield p_delivery, (1, 0), paid
        yield 1 - p_delivery, (age, 1 - state[1]), paid


class TwoSources(Model):
    start = Ages(1, 1)

    def actions(self, state):
        return ["first", "second"]

    def transitions(self, state, action):
        age1, age2 = self.least(state.age1 + 1, self.cap), self.least(state.age2 + 1, self.cap)
        p_success, served = (0.9, Ages(1, age2)) if action == "first" else (0.3, Ages(age1, 1))
        paid = {"cost": state.age1 + state.age2}
        yield p_success, served, paid
        yield 1 - p_success, Ages(age1, age2), paid

    def order(self, state):
        return -state.age1 - state.age2


class Harvester(Model):
    start = Sensor(1, 0)

    def actions(self, state):
        return {"idle": True, "send": state.battery > 0}

    def transitions(self, state, action):
        sends = action == "send"
        older, paid = self.least(state.age + 1, self.cap), {"cost": state.age, "sent": sends}
        for p_energy, gained in ((0.3, 1), (0.7, 0)):
            battery = self.least(state.battery - sends + gained, 99)
            yield p_energy * 0.8 * sends, Sensor(1, battery), paid
            yield p_energy * (1 - 0.8 * sends), Sensor(older, battery), paid


def timed(work, repeats=1):
    """Return the result and the least processor time."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def building(name, kind, cap):
    plain, slow = timed(lambda: aoilp.build(kind(cap, vectorized=False)))
    mdp, fast = timed(lambda: aoilp.build(kind(cap)), repeats=3)
    assert (mdp.n_pairs, mdp.transitions.nnz) == (plain.n_pairs, plain.transitions.nnz)
    assert np.isclose(mdp.metrics["cost"].sum(), plain.metrics["cost"].sum(), rtol=1e-12)
    print(f"| {name} | {mdp.n_states:,} | {slow:.2f} s | {fast:.2f} s | {slow / fast:.2g} |")


def simulating(name, mdp, slots=20_000_000):
    policy = aoilp.solve(mdp).policy
    _, seconds = timed(lambda: aoilp.simulate(mdp, policy, slots), repeats=2)
    print(f"| {name} | {mdp.n_states:,} | {slots / seconds / 1e6:.0f} |")


def large():
    import resource

    mdp, build = timed(lambda: aoilp.build(TwoSources(3163)))
    best, solve = timed(lambda: aoilp.solve(mdp, average=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1024 - 1023 * (sys.platform == "darwin")
    )
    print("\n| Two sources | Build | Solve, average | Gap | Peak memory |\n|" + " --- |" * 5)
    print(
        f"| {mdp.n_states:,} states | {build:.1f} s | {solve:.1f} s | {best.certificate.gap:.0e} "
        f"| {peak / 1e9:.1f} GB |"
    )


def main():
    warm_up = aoilp.build(TwoSources(5))
    aoilp.simulate(warm_up, aoilp.solve(warm_up).policy, 1000)
    print("| Model | States | Plain rules | On arrays | Speed-up |\n|" + " --- |" * 5)
    building("Two sources", TwoSources, 548)
    building("A battery", Harvester, 3000)
    building("One link", Link, 100_000)
    building("One link, one state a batch", PeriodicLink, 30_000)

    print("\n| Simulated | States | Million slots a second |\n|" + " --- |" * 3)
    simulating("One link", aoilp.build(Link(200)))
    simulating("A battery", aoilp.build(Harvester(3000)))
    weights = np.random.default_rng(0).random((2, 800, 800))
    costs = {"cost": weights[:, :, 0].T}
    simulating("Dense", aoilp.MDP.from_matrices(weights / weights.sum(2, keepdims=True), costs))
    simulating("The shared queue, by packets", aoilp.build(aoilp.SharedQueue()), 5_000_000)
    if "--large" in sys.argv:
        sys.stdout.flush()
        subprocess.run([sys.executable, __file__, "--only-large"], check=True)


if __name__ == "__main__":
    large() if "--only-large" in sys.argv else main()
