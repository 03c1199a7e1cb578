"""Policy evaluation, exact or approximate, for the policy iteration loop.

A good policy often reaches few states. Evaluating only those gives the gain, and the values on
which all other states depend. The improvement sweeps then update the other states. If that
converges too slowly, all states are evaluated.

Exact evaluation is by an elimination that never subtracts (Grassmann, Taksar and Heyman, 1985). It
can therefore treat the average criterion as a discount within 1e-150 of 1, and need not find a
policy's recurrent classes. A class that is worse than that of the anchor (the reference state) gets
huge values, and the next improvement leads away from it.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.tolerances import STEP_LEAK, SWEEP_NOISE, TINY
from aoilp.chains import (
    GOOD_REDUCTION,
    LONG_ROW,
    Chain,
    ChainMatrix,
    Cycles,
    EvaluatorChooser,
    EvaluatorStatus,
    Region,
    Residual,
    SymbolicAnalysis,
    SymbolicFactorization,
    System,
    chain_in,
    chain_of,
    chain_within,
)
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import Iterate

# The next sweep changes the values again, so it is enough to reduce the residual by this factor
# (benchmark `on-demand`).
_ROUGHEST = 0.2
# A poor policy may nearly trap the chain, and its huge values would mislead the next improvement.
# So a correction is damped by a discount of 1 - leak, where the leak is this factor times the share
# of states whose action has just changed (benchmark `data-queue`).
_DAMPING = 0.005
# With long rows, evaluation is cheap compared with a sweep over all actions. So it aims at a
# residual that is smaller by this factor (benchmark `dense`).
_WITH_LONG_ROWS = 1e-4
# If a policy reaches at most this share of the states, only those are evaluated (benchmark
# `shared-queue`).
_MOST_SHARE = 0.6
# The fixed overhead of an evaluation, in units of work.
_CALL_WORK = 1e6


@dataclass
class Target:
    """The residual that a solve must reach, and the factor by which it must still fall to that.

    Each is 0 while it is unknown.
    """

    goal: float = 0.0
    reduction: float = 0.0


@dataclass(frozen=True)
class EvaluationResult:
    """How an evaluation ended, and its work. It counts as exact only if it covered all states."""

    status: EvaluatorStatus
    work: float

    @property
    def is_exact(self) -> bool:
        return self.status is EvaluatorStatus.EXACT


@dataclass
class _PreparedPolicy:
    """One policy's equations: on the states of ``chain``, or on all if there is none."""

    pairs: Ints
    matrix: ChainMatrix
    chain: Chain | None = None
    region: Region | None = None
    cycles: Cycles | None = None

    @property
    def states(self) -> Ints | slice:
        return self.chain.states if self.chain else slice(None)


class PolicyEvaluator:
    """Caches the last policy's chain and factors, as the policy seldom changes late in a solve.

    Attributes:
        is_exact: Whether the last evaluation was exact. Before the first, whether it will be.
        anchor: A reference state, which the last exact evaluation found to be visited often.
    """

    def __init__(self, mdp: MDP, discount: float) -> None:
        self._mdp, self._discount = mdp, discount
        self._analysis = SymbolicAnalysis(layout_of(mdp).order)
        self._chooser = EvaluatorChooser(mdp.transitions, mdp.pair_state)
        has_long_rows = mdp.transitions.nnz > int(LONG_ROW) * mdp.n_pairs
        self._effort = _WITH_LONG_ROWS if has_long_rows else 1.0
        self._covers_all = has_long_rows or self._chooser.eliminates  # long rows lead everywhere
        self._prepared: _PreparedPolicy | None = None
        self.anchor = int(mdp.start.argmax())
        self.is_exact = self._chooser.eliminates

    @property
    def is_cheap(self) -> bool:
        return self._chooser.is_cheap

    def escalate(self) -> bool:
        """Switch to evaluating all states, or else to the next evaluator. False if none is left."""
        if self._covers_all:
            return self._chooser.move_on()
        self._covers_all, self._prepared = True, None
        return True

    def evaluate(
        self, at: Iterate, cost: Floats, target: Target, switches: int, region: Region | None
    ) -> EvaluationResult:
        """Move the values in ``at`` towards those of its policy, in ``region`` if one is given.

        ``switches`` is the number of states whose action has just changed.
        """
        if not (self._prepared and self._is_for(at.choice, region)):
            self._prepared = None  # frees the last one first
            self._prepared = self._prepare(at.choice, region)
        prepared, own = self._prepared, cost.take(self._prepared.pairs)
        if region:  # leaving the region costs the value of the state entered
            outside = (at.relative - at.relative[region.anchor]) * (1 - region.is_inside)
            own += at.discount * (self._mdp.transitions[prepared.pairs] @ outside)
        aim = self._worthwhile(target, switches, is_local=prepared.chain is not None)
        leak = max(_DAMPING * switches / len(at.choice), STEP_LEAK)
        equations = _EvaluationEquations(at, prepared, own, aim, leak, self.anchor, self.is_exact)
        before = prepared.matrix.spent
        status = self._chooser.attempt(prepared.matrix, equations)
        self.anchor, self.is_exact = equations.anchor, status is EvaluatorStatus.EXACT
        return EvaluationResult(status, prepared.matrix.spent - before + self.is_exact * _CALL_WORK)

    def reached(self, choice: Ints) -> Chain:
        """Return the chain from the start."""
        if self._is_for(choice) and self._prepared and self._prepared.chain:
            return self._prepared.chain
        return chain_of(self._mdp, choice)

    def exact_distribution(self, choice: Ints) -> Floats | None:
        """Return the policy's share of time in each state, or None if its chain is not factored."""
        cycles = self._prepared and self._is_for(choice) and self._prepared.cycles
        return cycles.distribution() if cycles else None

    def _is_for(self, choice: Ints, region: Region | None = None) -> bool:
        if not (known := self._prepared) or known.region is not region:
            return False
        return np.array_equal(choice[known.states], known.pairs)

    def _worthwhile(self, target: Target, switches: int, is_local: bool) -> Target:
        """Choose the reduction. The fewer actions change, the longer accuracy stays useful."""
        useful = GOOD_REDUCTION if is_local and switches else switches / self._mdp.n_states
        needed = target.reduction / 10 or GOOD_REDUCTION
        reduction = min(max(useful, needed) * self._effort, _ROUGHEST)
        return Target(target.goal, max(reduction, SWEEP_NOISE))

    def _prepare(self, choice: Ints, region: Region | None) -> _PreparedPolicy:
        mdp, chain = self._mdp, None
        if region:
            chain = chain_in(mdp, choice, region)
        elif not self._covers_all:
            chain = chain_within(mdp, choice, int(_MOST_SHARE * mdp.n_states))
        if chain:
            return _PreparedPolicy(chain.pairs, ChainMatrix(chain.matrix), chain, region)
        self._covers_all, pairs = True, choice.copy()
        matrix = ChainMatrix(mdp.transitions, pairs, layout_of(mdp).order, self._analysis)
        return _PreparedPolicy(pairs, matrix)


@dataclass
class _EvaluationEquations:
    """The policy evaluation equations on the prepared states. ``cost`` is for those states.

    A correction is damped by ``leak``. ``anchor`` and ``was_exact`` come from the last evaluation.
    """

    at: Iterate
    prepared: _PreparedPolicy
    cost: Floats
    target: Target
    leak: float
    anchor: int
    was_exact: bool
    is_transposed = False

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        at, prepared = self.at, self.prepared
        if chain := prepared.chain:
            # Damp the correction, or huge values would spread to the other states and linger.
            local, damped = at.relative[chain.states], min(at.discount, 1 - self.leak)
            residual = self.cost - at.gain - local + at.discount * (symbolic.matrix @ local)
            cycles = Cycles(symbolic, chain.start, damped, int(chain.start.argmax()))
            self._move(*cycles.values(residual))
            return EvaluatorStatus.SOLVED
        if not prepared.cycles:
            prepared.cycles = Cycles(symbolic, at.mdp.start, at.discount, self.anchor)
        at.gain, at.relative = prepared.cycles.values(self.cost)
        self.anchor = prepared.cycles.anchor
        return EvaluatorStatus.EXACT

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus:
        at, goal = self.at, self.target.goal
        if self.was_exact:
            # The last policy's values may be too large for any correction to fix.
            at.forget_values()
        local = at.relative[self.prepared.states]
        change = system.change(at.discount, local, self.cost - at.gain)
        if largest(change) <= goal / 10:
            return EvaluatorStatus.SOLVED
        sizes = np.abs(local) + np.abs(self.cost)
        sizes += abs(at.gain) + goal / SWEEP_NOISE + TINY
        residual = Residual(change, sizes, self.target.reduction, most_sweeps)
        correction = system.correct_values(min(at.discount, 1 - self.leak), residual)
        self._move(correction.gain, correction.step)
        return correction.status

    def _move(self, gain: float, step: Floats) -> None:
        """Apply a correction. Its constant part is in ``gain``, so other states need no shift."""
        self.at.relative[self.prepared.states] += step
        self.at.gain += gain
