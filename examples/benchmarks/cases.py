"""The MDPs of the benchmark."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import aoilp


def queue(queue_size: int, max_age: int) -> aoilp.SharedQueue:
    return aoilp.SharedQueue(queue_size=queue_size, max_age=max_age, expensive_cost=1000)


def random_sparse(n_states: int, n_actions: int = 4, n_successors: int = 5) -> aoilp.MDP:
    random = np.random.default_rng(0)
    n_pairs = n_states * n_actions
    chances = random.dirichlet(np.ones(n_successors), n_pairs).ravel()
    places = (np.repeat(np.arange(n_pairs), n_successors), random.choice(n_states, len(chances)))
    transitions = sparse.coo_array((chances, places), shape=(n_pairs, n_states))
    owners = np.repeat(np.arange(n_states), n_actions)
    return aoilp.MDP.from_pairs(owners, transitions, {"cost": random.random(n_pairs)})


@dataclass(frozen=True)
class Case:
    """``size`` is (queue_size, max_age) or (n_states,); a discount of None is the average."""

    family: str
    size: tuple[int, ...]
    discount: float | None = 0.99
    with_lp: bool = False

    def build(self) -> aoilp.MDP:
        return queue(*self.size).build() if self.family == "queue" else random_sparse(*self.size)

    @property
    def name(self) -> str:
        return "-".join(map(str, (self.family, *self.size, self.discount or "average")))


CASES = {
    case.name: case
    for case in (
        Case("queue", (4, 10), with_lp=True),
        Case("queue", (4, 20), with_lp=True),
        Case("queue", (8, 10), with_lp=True),
        Case("queue", (8, 14)),
        Case("queue", (8, 10), 0.9999),
        Case("queue", (8, 10), None),
        Case("random", (10_000,)),
        Case("random", (300_000,)),
        Case("random", (300_000,), 0.9999),
        Case("random", (300_000,), None),
    )
}
