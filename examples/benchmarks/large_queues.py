"""How near `aoilp.approximate` comes to the optimum.

The first table has queues too large to list. Its gap runs from the proven bound to the top of the
rule's simulated 95% interval. The second has queues whose optimum is known, and all of it is exact.
"""

import time

import aoilp

NAMES = ("queue_size", "max_age", "max_attempts", "expensive_cost", "p_arrival", "p_success")
HEADER = ["Q", "Δmax", "Attempts", "G", "P_a", "P_s"]

# queue_size 20 to 64, max_age 80 to 200, p_success from 0.65, and p_arrival up to 3/4 of it.
REGION = [
    (20, 80, 4, 100, 0.4875, 0.65),
    (20, 200, 4, 1000, 0.4875, 0.65),
    (64, 80, 4, 100, 0.4875, 0.65),
    (64, 200, 4, 1000, 0.4875, 0.65),
    (64, 80, 3, 10_000, 0.4875, 0.65),
    (20, 80, 6, 100, 0.4875, 0.65),
    (20, 80, 4, 1000, 0, 0.65),
    (32, 100, 4, 100, 0.4, 0.8),
    (64, 80, 4, 100, 0.75, 1),
]
BEYOND = [
    (32, 100, 4, 1000, 0.7, 0.8),
    (16, 30, 4, 1000, 0.7, 0.8),
    (20, 80, 2, 100, 0.4875, 0.65),
]
# The optimal cost at a discount of 0.99, from an implementation that shares no code with aoilp.
KNOWN = {
    (4, 10, 4, 100, 0, 0.8): 270.805502,
    (4, 10, 4, 100, 0.4, 0.8): 433.966280,
    (4, 10, 4, 100, 0.8, 0.8): 1040.875141,
    (4, 10, 4, 100, 1, 0.8): 1415.749636,
    (4, 10, 4, 100, 0, 0.4): 544.215633,
    (4, 10, 4, 100, 0.4, 0.4): 1125.013833,
    (4, 10, 4, 100, 0.8, 0.4): 1387.318192,
    (4, 10, 4, 100, 1, 0.4): 1458.504437,
    (4, 10, 4, 1000, 0.4, 0.8): 791.029463,
    (8, 10, 4, 1000, 0.4, 0.8): 848.358758,
    (4, 20, 4, 1000, 0.4, 0.8): 398.676979,
    (6, 16, 4, 1000, 0.4, 0.8): 411.585022,
    (8, 14, 4, 1000, 0.4, 0.8): 436.697416,
    (8, 20, 4, 1000, 0.4, 0.8): 403.73877,
}


def queue_of(case: tuple) -> aoilp.SharedQueue:
    return aoilp.SharedQueue(**dict(zip(NAMES, case, strict=True)))


def begin(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*HEADER, *columns)
    row(*["---"] * (len(HEADER) + len(columns)))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def unlisted(title: str, cases: list[tuple]) -> None:
    begin(title, "Criterion", "Bound", "Rule", "Gap", "CPU seconds")
    for case in cases:
        for average in (False, True):
            started = time.process_time()
            near = aoilp.approximate(queue_of(case), average=average)
            seconds, cost = time.process_time() - started, near.estimate
            rule = f"{cost.mean:.5g} ± {cost.high - cost.mean:.2g}"
            gap = f"{cost.high / near.bound - 1:.2%}"
            criterion = "average" if average else "0.99"
            row(*case, criterion, f"{near.bound:.5g}", rule, gap, f"{seconds:.1f}")


def exact_cost(queue: aoilp.SharedQueue, rule: aoilp.Rule) -> float:
    """List only the states that the rule reaches, which are few."""
    chain = aoilp.explore(queue.start, lambda state: [rule(state)], queue.transitions)
    return aoilp.solve(chain).objective


def known() -> None:
    begin("Queues with a known optimum, at a discount of 0.99:", "Optimum", "Bound", "Rule")
    for case, optimum in KNOWN.items():
        near = aoilp.approximate(queue_of(case), precision=0.1)
        costs = (near.bound, exact_cost(near.model, near.rule))
        row(*case, f"{optimum:.6g}", *(f"{cost / optimum - 1:+.2%}" for cost in costs))


if __name__ == "__main__":
    aoilp.approximate(aoilp.SharedQueue(max_age=20), precision=0.1)  # compiles
    unlisted("Queues too large to list:", REGION)
    unlisted("Heavier loads, lower caps and fewer attempts:", BEYOND)
    known()
