"""Choosing between direct and iterative solvers (*evaluators*) for a chain's linear equations.

No evaluator suits every chain. Gauss-Seidel sweeps with BiCGSTAB stall where the chain mixes
slowly, multigrid takes about sixty sweeps to set up, and elimination is accurate in every entry but
can have too much fill-in. So they are tried in the order of `_TURNS`, each with a work limit, and
the work limits rise from turn to turn. For a series of similar chains, as in policy iteration, each
chain begins at the turn that the last one reached.

Here and in `aoilp.solvers`, a name in backticks beside a constant is the benchmark that needs it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from aoilp._runtime.arrays import Ints, Sparse
from aoilp.chains.equations._ordering import SWEEP_WORK, SymbolicAnalysis, SymbolicFactorization
from aoilp.chains.equations._systems import EvaluatorStatus, MultigridSystem, System
from aoilp.errors import SolverFailed

# Elimination comes first up to _SMALL states, unless the mean row is longer than _DENSE (`dense`).
_SMALL, _DENSE = 3_000, 100
# It also comes first if the matrix has at most this bandwidth (`controlled-queue`).
_NARROW_BAND, _SAMPLED_ROWS = 20, 64
# Beside its arithmetic, an elimination costs this much for each state.
_STATE_WORK = 800
# A solve to full accuracy takes about three corrections. This maximum only ensures that it ends.
_CORRECTIONS = 8
_FINISHED = (EvaluatorStatus.EXACT, EvaluatorStatus.SOLVED)


class ChainMatrix:
    """A chain's transitions, and what the evaluators have prepared for them.

    State s has row ``rows[s]`` of ``source``, and sweeps visit the states in ``order``.

    Attributes:
        spent: The work so far, in multiplications.
    """

    def __init__(
        self,
        source: Sparse,
        rows: Ints | None = None,
        order: Ints | None = None,
        analysis: SymbolicAnalysis | None = None,
    ) -> None:
        self.size, self.spent = source.shape[1], 0.0
        self.sweep_work = SWEEP_WORK * source.nnz * self.size / source.shape[0]
        self._source, self._rows, self._order = source, rows, order
        self._analysis = analysis or SymbolicAnalysis()
        self._symbolic: SymbolicFactorization | None = None
        self._systems: dict[tuple[type[System], bool], System] = {}

    @cached_property
    def matrix(self) -> Sparse:
        return self._source if self._rows is None else self._source[self._rows]

    def system(self, kind: type[System], transposed: bool) -> System:
        if (key := (kind, transposed)) not in self._systems:
            self._systems = {}  # frees the last one first
            self._systems[key] = kind(self._source, self._rows, self._order, transposed)
        return self._systems[key]

    def analyse(self, most_work: float) -> SymbolicFactorization | None:
        """Return the symbolic factorisation, or None if elimination would exceed ``most_work``."""
        most_work -= (overhead := _STATE_WORK * self.size)
        if not self._symbolic and most_work > 0:
            self._symbolic = self._analysis.analyse(self.matrix, most_work)
        if self._symbolic:
            self._systems = {}
            self.spent += self._symbolic.work + overhead
        return self._symbolic


class Equations(Protocol):
    """Linear equations of a chain. They hold their own solution, which evaluators improve."""

    is_transposed: bool

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus: ...

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus: ...


@dataclass(frozen=True)
class _Iteration:
    """Iteration in corrections of at most ``sweeps`` sweeps, until ``misses`` of them are slow."""

    kind: type[System]
    sweeps: int
    misses: int = 1

    def attempt(self, chain: ChainMatrix, equations: Equations) -> EvaluatorStatus:
        system = chain.system(self.kind, equations.is_transposed)
        before, status = system.sweeps, equations.iterate(system, self.sweeps)
        chain.spent += (system.sweeps - before) * chain.sweep_work
        return status


@dataclass(frozen=True)
class _Elimination:
    """Elimination, if it costs at most ``work`` multiplications plus that of ``sweeps`` sweeps."""

    work: float
    sweeps: int = 0
    misses = 1

    def attempt(self, chain: ChainMatrix, equations: Equations) -> EvaluatorStatus:
        symbolic = chain.analyse(self.work + self.sweeps * chain.sweep_work)
        return equations.eliminate(symbolic) if symbolic else EvaluatorStatus.REFUSED


# 3e7 multiplications take about ten milliseconds, and 3e11 a minute or two.
_TURNS: tuple[_Iteration | _Elimination, ...] = (
    _Elimination(3e7),
    _Iteration(System, 40, misses=2),  # with one miss, `two-batteries` takes four times as long
    _Elimination(3e7, 60),  # `inventory`, `long-wait`
    _Iteration(MultigridSystem, 160, misses=3),  # `solar`, `repairs`
    # The rest are slow, and are the last resort for nearly decomposable chains.
    _Elimination(1e9, 3_000),
    _Iteration(MultigridSystem, 320, misses=3),
    _Iteration(System, 200, misses=15),
    _Elimination(3e11),
    _Iteration(System, 200, misses=150),
)
_FOR_SMALL, _FOR_LARGE, _FOR_BANDED, _FIRST_COSTLY = 0, 1, 2, 4


class EvaluatorChooser:
    """Tracks which evaluator has its turn, for chains that are made of rows of ``matrix``."""

    def __init__(self, matrix: Sparse, owners: Ints | None = None, insists: bool = True) -> None:
        """``owners`` has each row's state. By default, row s belongs to state s.

        With ``insists=False``, the costly turns are left out, and a solve fails sooner.
        """
        self._turn, self._misses = _FOR_SMALL, 0
        self._turns = len(_TURNS) if insists else _FIRST_COSTLY
        if matrix.shape[1] > _SMALL or matrix.nnz > _DENSE * matrix.shape[0]:
            self._turn = _FOR_BANDED if _is_banded(matrix, owners) else _FOR_LARGE

    @property
    def is_cheap(self) -> bool:
        """Whether a brief elimination or a few sweeps have been enough so far."""
        return self._turn <= _FOR_LARGE

    @property
    def eliminates(self) -> bool:
        return isinstance(_TURNS[self._turn], _Elimination)

    def move_on(self) -> bool:
        """Give the next evaluator its turn, if there is one."""
        if has_next := self._turn + 1 < self._turns:
            self._turn, self._misses = self._turn + 1, 0
        return has_next

    def attempt(self, chain: ChainMatrix, equations: Equations) -> EvaluatorStatus:
        """Make one attempt. It is refused only when no evaluator is left."""
        while (status := _TURNS[self._turn].attempt(chain, equations)) is EvaluatorStatus.REFUSED:
            if not self.move_on():
                return status
        is_given_up = status is EvaluatorStatus.SLOW and not self._missed()
        return EvaluatorStatus.REFUSED if is_given_up else status

    def _missed(self) -> bool:
        self._misses += 1
        return self._misses < _TURNS[self._turn].misses or self.move_on()

    def solve(self, chain: ChainMatrix, equations: Equations) -> None:
        corrections = self._misses = 0
        with np.errstate(all="ignore"):
            while (status := self.attempt(chain, equations)) not in _FINISHED:
                corrections = corrections + 1 if status is EvaluatorStatus.IMPROVED else 0
                is_overdue = corrections > _CORRECTIONS
                if status is EvaluatorStatus.REFUSED or (is_overdue and not self._missed()):
                    raise SolverFailed(
                        f"a policy's chain on {chain.size:,} states mixes too slowly for iteration "
                        "and has too much fill-in for elimination; lower the discount or make the "
                        "model smaller"
                    )


def _is_banded(matrix: Sparse, owners: Ints | None) -> bool:
    """Guess from a sample of the rows. The symbolic factorisation later gives the true cost."""
    rows = np.linspace(0, matrix.shape[0] - 1, _SAMPLED_ROWS).astype(int)
    rows = rows[matrix.indptr[rows] < matrix.indptr[rows + 1]]
    ends = matrix.indices[[matrix.indptr[rows], matrix.indptr[rows + 1] - 1]]
    states = rows if owners is None else owners[rows]
    return bool(np.abs(ends - states).max(initial=0) <= _NARROW_BAND)
