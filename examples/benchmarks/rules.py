"""Rules of 8 leaves from `aoilp.simplify`, beside scikit-learn trees fitted to the policy table.

The scikit-learn trees see the same features, in the states that have a choice, and fall back on an
allowed action as aoilp's rules do. The plain one counts every state alike, and the weighted one by
its occupation. Every loss is evaluated exactly.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from sklearn.tree import DecisionTreeClassifier

import aoilp
from aoilp.mdp import features_of

sys.path.append(str(Path(__file__).parent.parent))
from energy_harvesting import Harvester
from hybrid_arq import HybridARQ
from one_link import OneLink
from two_sources import TwoSources

LEAVES = 8
Queue = aoilp.SharedQueue
Costly = partial(Queue, expensive_cost=1000)
AVERAGE = {"average": True}
CASES = {
    "Default queue": (Queue(), {}),
    "Default queue, average": (Queue(), AVERAGE),
    "`p_arrival` 0.7": (Queue(p_arrival=0.7), {}),
    "`p_success` 0.5, G 1000": (Costly(p_success=0.5), {}),
    "`max_age` 20, G 1000": (Costly(max_age=20), {}),
    "`queue_size` 8, G 1000": (Costly(queue_size=8), {}),
    "Default queue, expensive ≤ 0.004": (Queue(), {"budgets": {"expensive": 0.004}}),
    "Default queue, sampling ≤ 0.2": (Queue(), {"budgets": {"sampling": 0.2}}),
    "The same, average": (Queue(), AVERAGE | {"budgets": {"sampling": 0.2}}),
    "One link, transmissions ≤ 0.4": (OneLink(), AVERAGE | {"budgets": {"transmissions": 0.4}}),
    "Hybrid ARQ, sent ≤ 0.4": (HybridARQ(), AVERAGE | {"budgets": {"sent": 0.4}}),
    "A battery": (Harvester(), AVERAGE),
    "Two sources": (TwoSources(), AVERAGE),
    "`queue_size` 8, `max_age` 14, G 1000": (Costly(queue_size=8, max_age=14), {}),
}


def timed(work, runs):
    seconds = []
    for _ in range(runs):
        began, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return result, median(seconds)


def scikit_policy(best, is_weighted):
    mdp = best.mdp
    table = np.column_stack(list(features_of(mdp).table().values()))
    has_choice = np.bincount(mdp.pair_state)[mdp.pair_state] > 1
    weights = best.occupation if is_weighted else best.policy.probabilities
    pairs = np.flatnonzero(has_choice & (weights > 0))
    tree = DecisionTreeClassifier(max_leaf_nodes=LEAVES, random_state=0)
    tree.fit(table[mdp.pair_state[pairs]], mdp.pair_action[pairs], weights[pairs])
    is_wished = tree.predict(table)[mdp.pair_state] == mdp.pair_action
    allowing = np.bincount(mdp.pair_action)[mdp.pair_action]
    ranked = np.lexsort((-allowing, ~is_wished, mdp.pair_state))
    probabilities = np.zeros(mdp.n_pairs)
    probabilities[ranked[np.unique(mdp.pair_state[ranked], return_index=True)[1]]] = 1
    return aoilp.Policy(mdp, probabilities)


def verdict(best, result):
    """Return the loss of a rule or an evaluation, or by how much it breaks a budget."""
    overrun = max(
        (result.rates[name] / limit - 1 for name, limit in best.budgets.items()), default=0
    )
    if overrun > 1e-9:
        return f"{100 * overrun:.2g}% over budget"
    return f"{max(result.objective / best.objective - 1, 0):.3%}"


def row(name, model, options):
    mdp = aoilp.build(model)
    best, solving = timed(lambda: aoilp.solve(mdp, **options), runs=3)
    rule, fitting = timed(lambda: aoilp.simplify(best, LEAVES), runs=1)
    peers = (
        aoilp.evaluate(mdp, scikit_policy(best, is_weighted), average=best.discount is None)
        for is_weighted in (False, True)
    )
    losses = [verdict(best, result) for result in (rule, *peers)]
    return [
        name,
        f"{mdp.n_states:,}",
        rule.leaves,
        *losses,
        f"{fitting:.2f}",
        f"{fitting / solving:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the rows that have this")
    only = parser.parse_args().only
    for options in ({}, AVERAGE):  # compiles
        aoilp.simplify(aoilp.solve(Queue().build(), budgets={"sampling": 0.2}, **options), 2)
    header = ["Model", "States", "Leaves", "Loss", "scikit-learn", "scikit-learn, weighted"]
    header += ["Seconds", "In solves"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name, case in CASES.items():
        if only in name:
            print("|", " | ".join(map(str, row(name, *case))), "|", flush=True)


if __name__ == "__main__":
    main()
