"""Building the shared queue's MDP: find the reachable states by rank, then write their rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import threads, watch
from aoilp._runtime.arrays import Flags, Ints
from aoilp.mdp import MDP, Origin, Parts, Policy, deterministic_policy, layout_of
from aoilp.shared_queue import _kernels as kernels
from aoilp.shared_queue._numbering import Numbering, update_cap
from aoilp.shared_queue._parameters import ACTIONS, BASELINES, METRICS, QueueParameters
from aoilp.shared_queue._states import QueueStates, kernel_tables

_STATES_PER_STEP = 1 << 19


def build(model: QueueParameters, numbering: Numbering, origin: Origin) -> MDP:
    tables = kernel_tables(model, numbering)
    rules = (
        model.queue_size,
        model.max_age,
        min(model.max_attempts, model.max_age),
        update_cap(model) or model.queue_size,
        model.expensive_cost,
        model.p_arrival,
        model.p_success,
    )
    parts = _parts(model, tables, rules, _reachable(tables, rules, int(numbering.size)))
    always, never = partial(_sampling_where, wanted=True), partial(_sampling_where, wanted=False)
    baselines: dict[str, Any] = dict(zip(BASELINES, (_zero_wait, always, never), strict=True))
    return MDP(replace(parts, baselines=baselines, origin=origin))


def _reachable(tables: kernels.Tables, rules: kernels.Rules, candidates: int) -> Ints:
    marks = np.zeros(candidates, dtype=np.uint8)
    found = np.zeros(candidates, dtype=np.int32)  # the start has rank 0
    done, count = 0, 1
    while done < count:
        watch.checkpoint(f"Finding states: {count:,} of at most {candidates:,}")
        stop = done + _STATES_PER_STEP
        done, count = kernels.visit(tables, rules, marks, found, done, count, stop)
    return marks


def _parts(
    model: QueueParameters, tables: kernels.Tables, rules: kernels.Rules, marks: Ints
) -> Parts:
    ranks = np.flatnonzero(marks).astype(np.int32)
    numbers = np.empty(len(marks), dtype=np.int32)
    numbers[ranks] = np.arange(len(ranks), dtype=np.int32)
    first_pair, first_entry = map(_offsets, np.divmod(marks[ranks], kernels.PAIR_UNIT))
    n_pairs, n_entries = first_pair[-1], first_entry[-1]
    pair_state, pair_action = np.empty(n_pairs, np.int32), np.empty(n_pairs, np.int8)
    indptr, indices = np.zeros(n_pairs + 1, np.int32), np.empty(n_entries, np.int32)
    data = np.empty(n_entries)
    amounts, events = np.empty((4, n_pairs)), np.empty((3, n_pairs), np.int8)
    out = (pair_state, pair_action, indptr, indices, data, amounts, events)

    def fill(begin: int, end: int) -> None:
        at = int(first_pair[begin]), int(first_entry[begin])
        kernels.fill(tables, rules, ranks, numbers, begin, end, *at, *out)

    fill(0, 0)  # compiles in this thread, where the notice and Ctrl-C work
    threads.over_parts(fill, len(ranks), "Writing transitions")
    start = np.zeros(len(ranks))
    start[0] = 1.0
    states = QueueStates(model, tables, ranks)
    transitions = sparse.csr_array((data, indices, indptr), shape=(n_pairs, len(ranks)))
    metrics = dict(zip(METRICS, (*amounts[:2], *events, *amounts[2:]), strict=True))
    if model.deadline is not None:
        metrics["late"] = transitions @ (states.ages() > model.deadline)
    return Parts(
        states=states,
        actions=ACTIONS,
        pair_state=pair_state,
        pair_action=pair_action,
        transitions=transitions,
        metrics=metrics,
        order=states.oldest_first(),
        start=start,
    )


def _offsets(counts: Ints) -> Ints:
    offsets = np.zeros(len(counts) + 1, dtype=np.int32)
    np.cumsum(counts, dtype=np.int32, out=offsets[1:])
    return offsets


def _sampling_where(mdp: MDP, wanted: Flags | bool) -> Policy:
    first = layout_of(mdp).first
    return deterministic_policy(mdp, first[:-1] + (wanted & (np.diff(first) == 2)))


def _zero_wait(mdp: MDP) -> Policy:
    # Below the age cap, nothing is sent only when the queue is empty.
    layout = layout_of(mdp)
    return _sampling_where(mdp, layout.metrics["transmissions"][layout.first[:-1]] == 0)
