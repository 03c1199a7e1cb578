"""Writing a linear program as free MPS or CPLEX LP, in the dialects that all solvers read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TextIO

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Sparse
from aoilp.lp import LinearProgram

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
