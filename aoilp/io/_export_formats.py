"""The text of exported files.

A linear program is free MPS or CPLEX LP, in the dialects that all solvers read. An MDP is DRN, the
explicit format of the model checker Storm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TextIO

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Sparse
from aoilp.lp import LinearProgram
from aoilp.mdp import MDP, layout_of

_OBJECTIVE = "objective"
_ENTRIES_PER_STEP = 1 << 16


@dataclass(frozen=True)
class Labels:
    title: str
    comments: Sequence[str]
    columns: Sequence[str]
    rows: Sequence[str]


def write_mps(program: LinearProgram, labels: Labels, file: TextIO) -> None:
    """Write a program that minimises, because solvers disagree on how MPS says "maximise"."""
    file.writelines(f"* {comment}\n" for comment in labels.comments)
    # Without the word FREE, CBC guesses the format line by line.
    file.write(f"NAME {labels.title} FREE\nROWS\n N {_OBJECTIVE}\n")
    for number, name in enumerate(labels.rows):
        file.write(f" {'E' if number < program.n_equalities else 'L'} {name}\n")
    file.write("COLUMNS\n")
    costs = program.objective
    for column, rows, values in _vectors(sparse.csc_array(program.matrix)):
        name = labels.columns[column]
        if costs[column] or not rows:
            file.write(f" {name} {_OBJECTIVE} {float(costs[column]) + 0.0}\n")
        entries = zip(rows, values, strict=True)
        file.writelines([f" {name} {labels.rows[row]} {value}\n" for row, value in entries])
    file.write("RHS\n")
    for row in map(int, np.flatnonzero(program.rhs)):
        file.write(f" RHS {labels.rows[row]} {float(program.rhs[row])}\n")
    if program.n_free:
        file.write("BOUNDS\n")
        file.writelines(f" FR BOUND {name}\n" for name in labels.columns[: program.n_free])
    file.write("ENDATA\n")


def write_lp(program: LinearProgram, labels: Labels, file: TextIO) -> None:
    """Write each term on a line of its own, as some readers limit the length of a line."""
    file.writelines(f"\\ {comment}\n" for comment in labels.comments)
    file.write(f"{'Maximize' if program.maximize else 'Minimize'}\n {_OBJECTIVE}:\n")
    # Naming every variable here fixes their order, and declares those that appear in no row.
    costs = map(float, program.objective + 0.0)
    file.writelines(f"  {c:+} {name}\n" for c, name in zip(costs, labels.columns, strict=True))
    file.write("Subject To\n")
    for row, columns, values in _vectors(sparse.csr_array(program.matrix)):
        terms = [f"  {v:+} {labels.columns[c]}\n" for c, v in zip(columns, values, strict=True)]
        left = "".join(terms) or f"  0 {labels.columns[0]}\n"  # GLPK wants a term in every row
        relation = "=" if row < program.n_equalities else "<="
        file.write(f" {labels.rows[row]}:\n{left}  {relation} {float(program.rhs[row]) + 0.0}\n")
    if program.n_free:
        file.write("Bounds\n")
        file.writelines(f" {name} free\n" for name in labels.columns[: program.n_free])
    file.write("End\n")


def _vectors(matrix: Sparse) -> Iterator[tuple[int, list[int], list[float]]]:
    """Yield the number, indices and values of each row of CSR, or each column of CSC."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    indices, values = matrix.indices, matrix.data
    for number, (begin, end) in enumerate(pairwise(map(int, matrix.indptr))):
        if begin // _ENTRIES_PER_STEP < end // _ENTRIES_PER_STEP or not number:
            watch.checkpoint(f"Writing the LP: {begin:,} of {matrix.nnz:,} entries")
        yield number, indices[begin:end].tolist(), values[begin:end].tolist()


def write_drn(
    mdp: MDP, metrics: Sequence[str], actions: Sequence[str], comments: Sequence[str], file: TextIO
) -> None:
    layout, matrix = layout_of(mdp), mdp.transitions
    starts = layout.start_states.tolist()
    # DRN has no start distribution, so an extra initial state leads to the start states.
    extra, zeros = int(len(starts) > 1), ", ".join("0" * len(metrics))
    file.writelines(f"// {comment}\n" for comment in comments)
    file.write(
        f"@type: MDP\n@parameters\n\n@reward_models\n{' '.join(metrics)}\n"
        f"@nr_states\n{mdp.n_states + extra}\n@nr_choices\n{mdp.n_pairs + extra}\n@model\n"
    )
    rewards = list(layout.metrics.values())
    for state in range(mdp.n_states):
        if state % 4096 == 0:
            watch.checkpoint(f"Writing the MDP: {state:,} of {mdp.n_states:,} states")
        file.write(f"state {state} [{zeros}]{' init' if [state] == starts else ''}\n")
        for pair in layout.pairs_of(state):
            amounts = ", ".join([str(float(reward[pair])) for reward in rewards])
            file.write(f"\taction {actions[mdp.pair_action[pair]]} [{amounts}]\n")
            entries = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            file.write(_successors(matrix.indices[entries].tolist(), matrix.data[entries]))
    if extra:
        file.write(f"state {mdp.n_states} [{zeros}] init\n\taction start [{zeros}]\n")
        file.write(_successors(starts, mdp.start[starts]))


def _successors(states: list[int], probabilities: Floats) -> str:
    return "".join(f"\t\t{s} : {p}\n" for s, p in zip(states, probabilities.tolist(), strict=True))
