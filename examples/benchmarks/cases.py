"""The MDPs of the benchmark, as plain arrays, so that a peer's process need not import aoilp."""

import math
import os
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

# Set by `run.py --tiny`, which tries the benchmark itself on models too small to time.
IS_TINY = bool(os.environ.get("BENCHMARK_TINY"))


class Arrays(NamedTuple):
    """The pairs are in the order of their states, and state 0 is the start."""

    pair_state: np.ndarray
    transitions: sparse.csr_array | np.ndarray
    cost: np.ndarray

    def to_mdp(self):
        import aoilp

        return aoilp.MDP.from_pairs(self.pair_state, self.transitions, {"cost": self.cost})

    def save(self, path) -> None:
        moves = self.transitions
        parts = (moves.data, moves.indices, moves.indptr) if sparse.issparse(moves) else (moves,)
        np.savez(path, self.pair_state, self.cost, *parts)

    @classmethod
    def load(cls, path) -> "Arrays":
        with np.load(path) as stored:
            owners, cost, *parts = stored.values()
        if len(parts) == 1:
            return cls(owners, parts[0], cost)
        return cls(owners, sparse.csr_array(tuple(parts), (len(cost), owners[-1] + 1)), cost)


def _from_outcomes(owners, outcomes, cost) -> Arrays:
    """Each outcome is a chance and a successor for every pair."""
    chances = np.concatenate([np.broadcast_to(chance, len(owners)) for chance, _ in outcomes])
    successors = np.concatenate([after for _, after in outcomes]).astype(np.int32)
    pairs = np.tile(np.arange(len(owners), dtype=np.int32), len(outcomes))
    moves = sparse.csr_array((chances, (pairs, successors)), shape=(len(owners), owners[-1] + 1))
    moves.eliminate_zeros()
    return Arrays(owners, moves, np.asarray(cost, dtype=float))


def _pairs(n_states: int, n_actions: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.arange(n_states * n_actions, dtype=np.int32), n_actions)


def shared_queue(queue_size: int, max_age: int):
    import aoilp

    return aoilp.SharedQueue(queue_size=queue_size, max_age=max_age, expensive_cost=1000)


def controlled_queue(places: int) -> Arrays:
    """A queue with three speeds of service."""
    jobs, speed = _pairs(places, 3)
    served = np.array([0.3, 0.45, 0.6])[speed]
    outcomes = [
        (0.4, np.minimum(jobs + 1, places - 1)),
        (served, np.maximum(jobs - 1, 0)),
        (0.6 - served, jobs),
    ]
    return _from_outcomes(jobs, outcomes, jobs + 20 * speed**2)


def grid(side: int) -> Arrays:
    """A slippery walk over rough ground, which costs more the farther it is from the centre."""
    cell, heading = _pairs(side * side, 4)
    x, y = np.divmod(cell, side)
    outcomes = [
        (
            np.where(heading == way, 0.7, 0.1),
            np.clip(x + down, 0, side - 1) * side + np.clip(y + right, 0, side - 1),
        )
        for way, (down, right) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)])
    ]
    roughness = np.random.default_rng(0).random(side * side)
    return _from_outcomes(cell, outcomes, np.hypot(x - side / 2, y - side / 2) + roughness[cell])


def inventory(levels: int) -> Arrays:
    """Orders of up to ten lots of 20, a binomial demand of up to 20, and lost sales."""
    stock, lots = _pairs(levels, 11)
    held, demands = np.minimum(stock + 20 * lots, levels - 1), np.arange(21)
    chances = np.array([math.comb(20, k) * 0.4**k * 0.6 ** (20 - k) for k in range(21)])
    lost = np.maximum(demands - held[:, None], 0) @ chances
    outcomes = [(chances[demand], np.maximum(held - demand, 0)) for demand in demands]
    return _from_outcomes(stock, outcomes, 50 * (lots > 0) + 20 * lots + 0.05 * held + 8 * lost)


def sources(cap: int) -> Arrays:
    """Three sources on one channel, with weights 1, 2 and 3 on their ages."""
    state, served = _pairs(cap**3, 3)
    ages = np.array(np.unravel_index(state, (cap,) * 3))
    older = np.minimum(ages + 1, cap - 1)
    fresh = older * (np.arange(3)[:, None] != served)
    success, places = np.array([0.855, 0.68, 0.525])[served], np.array([cap * cap, cap, 1])
    outcomes = [(success, places @ fresh), (1 - success, places @ older)]
    return _from_outcomes(state, outcomes, np.array([1, 2, 3]) @ (ages + 1))


def drifting_chain(length: int) -> Arrays:
    """The current leads to a small reward, and swimming against it to a large one."""
    place, swim = _pairs(length, 2)
    outcomes = [
        (0.35 * swim, np.minimum(place + 1, length - 1)),
        (0.6 * swim, place),
        (np.where(swim, 0.05, 1), np.maximum(place - 1, 0)),
    ]
    return _from_outcomes(
        place, outcomes, -np.where(swim, place == length - 1, 0.005 * (place == 0))
    )


def tandem(side: int) -> Arrays:
    """Two queues in a row. Either server can be sped up, or the first stopped."""
    state, setting = _pairs(side * side, 4)
    first, second = np.divmod(state, side)
    settings = np.array([(0.31, 0.31, 0), (0.38, 0.31, 3), (0.31, 0.38, 3), (0, 0.31, 0)])
    passes, leaves, price = settings[setting].T
    outcomes = [
        (0.3, state + side * (first < side - 1)),
        (passes, state + (1 - side) * ((first > 0) & (second < side - 1))),
        (leaves, state - (second > 0)),
        (0.7 - passes - leaves, state),
    ]
    return _from_outcomes(state, outcomes, first + 2 * second + price)


def random_sparse(n_states: int) -> Arrays:
    """Four actions in each state, each with five successors drawn from all states."""
    random, (state, _) = np.random.default_rng(0), _pairs(n_states, 4)
    chances = random.dirichlet(np.ones(5), len(state)).T
    outcomes = list(zip(chances, random.integers(n_states, size=chances.shape), strict=True))
    return _from_outcomes(state, outcomes, random.random(len(state)))


def dense(n_states: int) -> Arrays:
    """Five actions in each state, each of which may lead to any state."""
    random, (state, _) = np.random.default_rng(0), _pairs(n_states, 5)
    weights = random.random((len(state), n_states))
    return Arrays(state, weights / weights.sum(axis=1, keepdims=True), random.random(len(state)))


def dead_ends(count: int) -> Arrays:
    """The start leads to one of many small machines, each of which is then run for ever."""
    state, fast = _pairs(3 * count, 2)
    machine, phase = np.divmod(state, 3)
    moves = 0.3 + 0.5 * fast
    outcomes = [(moves, 1 + 3 * machine + (phase + 1) % 3), (1 - moves, 1 + state)]
    rest = _from_outcomes(1 + state, outcomes, phase + fast * machine / count)
    first = sparse.csr_array(np.append(0, np.tile([1 / count, 0, 0], count))[None])
    matrix = sparse.vstack([first, rest.transitions], format="csr")
    return Arrays(np.append(0, rest.pair_state), matrix, np.append(0, rest.cost))


def overflow(room: int) -> Arrays:
    """A server picks one of four queues, until one overflows or all are half full, which costs."""
    state, served = _pairs(room**4 + 2, 4)
    lengths = np.array(np.unravel_index(np.minimum(state, room**4 - 1), (room,) * 4))

    def after(queue, change):
        moved = np.maximum(lengths + change * (np.arange(4)[:, None] == queue), 0)
        number = np.where(
            2 * moved.min(0) >= room, room**4 + 1, room ** np.arange(3, -1, -1) @ moved
        )
        return np.where(state >= room**4, state, np.where(moved.max(0) == room, room**4, number))

    outcomes = [(0.15 + 0.02 * queue, after(queue, 1)) for queue in range(4)]
    return _from_outcomes(state, [*outcomes, (0.28, after(served, -1))], state == room**4 + 1)


def repairs(machines: int) -> Arrays:
    """Two halls of machines and two shared parts, which fail and are mended at rates far apart."""
    shape = np.array([machines + 1, machines + 1, 2, 2])
    state = np.arange(shape.prod(), dtype=np.int32)
    broken = np.array(np.unravel_index(state, shape))
    strides = np.array([4 * shape[1], 4, 2, 1])
    fails = np.array([0.1 / machines, 0.07 / machines, 2e-5, 1e-5])[:, None]
    fails = fails * (shape[:, None] - 1 - broken)
    mends = np.array([0.2, 0.15, 2e-3, 1e-3])[:, None] * (broken > 0)
    mends[:2] *= broken[2:].sum(axis=0) == 0  # the shared parts go first
    outcomes = [(fails[n], state + strides[n] * (fails[n] > 0)) for n in range(4)]
    outcomes += [(mends[n], state - strides[n] * (mends[n] > 0)) for n in range(4)]
    outcomes.append((1 - fails.sum(axis=0) - mends.sum(axis=0), state))
    return _from_outcomes(state, outcomes, broken.sum(axis=0))


def long_wait(cap: int) -> Arrays:
    """One link whose best threshold lies in the thousands."""
    age, send = _pairs(cap, 2)
    outcomes = [(0.5 * send, 0 * age), (1 - 0.5 * send, np.minimum(age + 1, cap - 1))]
    return _from_outcomes(age, outcomes, np.log(age + 1) + 3000 * send)


def from_a_paper(family: str, thousands: int):
    import paper_models

    return paper_models.FAMILIES[family](thousands / 100)


PAPERS = (
    *("solar", "data-queue", "two-batteries", "on-demand", "harvesting-arq", "relay"),
    *("incorrect-information", "two-plants", "three-sources", "periodic-queries", "version-age"),
    "cache",
)

# Each family's function, and its size for compiling and for `--tiny`.
FAMILIES = {
    "shared-queue": (shared_queue, (3, 8)),
    "controlled-queue": (controlled_queue, (300,)),
    "grid": (grid, (12,)),
    "inventory": (inventory, (250,)),
    "sources": (sources, (8,)),
    "drifting-chain": (drifting_chain, (30,)),
    "tandem": (tandem, (12,)),
    "random": (random_sparse, (500,)),
    "dense": (dense, (40,)),
    "dead-ends": (dead_ends, (20,)),
    "overflow": (overflow, (4,)),
    "repairs": (repairs, (5,)),
    "long-wait": (long_wait, (50,)),
    **{family: (partial(from_a_paper, family), (1,)) for family in PAPERS},
}


@dataclass(frozen=True)
class Case:
    """``size`` holds the arguments of the family's function; a discount of None is the average."""

    family: str
    size: tuple[int, ...]
    discount: float | None = 0.99
    contenders: tuple[str, ...] = ("aoilp", "QuantEcon", "mdpsolver", "Storm")

    @property
    def name(self) -> str:
        return "-".join(map(str, (self.family, *self.size, self.discount or "average")))

    @property
    def criterion(self) -> dict:
        return {"discount": self.discount} if self.discount else {"average": True}

    def tiny(self) -> "Case":
        return Case(self.family, FAMILIES[self.family][1], self.discount)

    def build(self):
        """Return the MDP, for ``aoilp.solve(case.build(), **case.criterion)``."""
        made = self._made()
        return made.to_mdp() if isinstance(made, Arrays) else made

    def arrays(self) -> Arrays:
        if isinstance(mdp := self._made(), Arrays):
            return mdp
        order = np.argsort(mdp.pair_state, kind="stable")
        return Arrays(mdp.pair_state[order], mdp.transitions[order], mdp.metrics["cost"][order])

    def _made(self):
        make, tiny_size = FAMILIES[self.family]
        made = make(*(tiny_size if IS_TINY else self.size))
        return made.build() if self.family == "shared-queue" else made


_WITH_LP = (*Case.contenders, "aoilp, warm HiGHS", "Cold HiGHS")
_UNDER_BOTH_CRITERIA = (
    ("shared-queue", (8, 10), 0.9999),
    ("controlled-queue", (60_000,), 0.9999),
    ("grid", (200,), 0.9999),
    ("inventory", (2000,), 0.999),
    ("sources", (50,), 0.99),
    ("drifting-chain", (1000,), 0.9999),
    ("tandem", (200,), 0.9999),
    ("random", (300_000,), 0.99),
    ("dense", (800,), 0.99),
)
CASES = {
    case.name: case
    for case in (
        Case("shared-queue", (4, 10), contenders=_WITH_LP),
        Case("shared-queue", (4, 20), contenders=_WITH_LP),
        Case("shared-queue", (8, 10)),
        # The other two are slower at every smaller size, and take long to load this one.
        Case("shared-queue", (8, 14), contenders=("aoilp", "QuantEcon")),
        *(
            Case(family, size, criterion)
            for family, size, discount in _UNDER_BOTH_CRITERIA
            for criterion in (discount, None)
        ),
        *(Case(family, (100,)) for family in PAPERS),
        Case("dead-ends", (5000,), None, ("aoilp", "Storm")),
        Case("overflow", (11,), None, ("aoilp", "Storm")),
        Case("repairs", (193,), None, ("aoilp", "Storm")),
        Case("long-wait", (10_240,), None, ("aoilp", "Storm")),
    )
}
