"""Solving a POMDP by a grid-based lower bound and a finite-state controller.

Each round solves the MDP of a `BeliefGrid` (see there for the sources). This MDP is a relaxation:
no controller can beat its certified optimum. Its policy gives two finite-state controllers, whose
memory is a grid belief. One draws the next grid belief at random, by the interpolation weights. The
other moves to the nearest grid belief. Both are evaluated exactly on the true model. The grid grows
until the better one is within the tolerance of the bound.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Sparse
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import BELIEF_ROUNDING, DEFAULT_GAP, SPLIT_VALUES
from aoilp.chains import LongRun, Occupation, chain_of, occupation_of
from aoilp.errors import Infeasible, NoStationaryPolicy, SolverFailed
from aoilp.mdp import MDP, Policy, layout_of, unchecked_policy
from aoilp.problems import Problem, problem_of
from aoilp.reductions.hidden._belief_grid import BeliefGrid
from aoilp.reductions.hidden._beliefs import Beliefs, beliefs_of, on_beliefs
from aoilp.reductions.hidden._closed_loop import closed_loop
from aoilp.reductions.hidden._solution import ControllerSolution, controller_solution
from aoilp.solvers import CertifiedSolver, Proof, Solution, ToleranceShares, occupation_in

# A round enlarges the grid by this share, and by at least this many beliefs.
_GROWTH, _LEAST_ADDED = 0.4, 32
# The search has stalled if the gap falls by less than a tenth in this many rounds.
_PATIENCE = 12
# It also stops at this many beliefs, or this many comparisons in a round (several seconds).
_MOST_BELIEFS, _MOST_COMPARISONS = 100_000, 1e9
_MOST_SHIFTS = 6
_EARLY_SHARE, _EARLY_DISCOUNT = 0.01, 0.99


@dataclass(frozen=True)
class _CandidateController:
    """A controller, as a policy of the belief MDP and as a closed loop with the true model.

    Attributes:
        relaxed: The solution of the belief MDP.
        loop, problem, occupation: The closed loop's policy, problem and occupation measure.
        moves: The transitions to the nearest grid beliefs, or None if the next belief is drawn.
    """

    relaxed: Solution
    loop: Policy
    problem: Problem
    occupation: Occupation
    moves: Sparse | None

    @property
    def cost(self) -> float:
        return self.problem.sign * self.problem.rate(self.occupation, self.problem.metric)

    @property
    def rates(self) -> Floats:
        problem = self.problem
        return np.array(
            [c.sign * problem.rate(self.occupation, c.metric) for c in problem.constraints]
        )


class ControllerSearch:
    """The rounds of solving and refining the grid. All costs here are rates to be minimised.

    Attributes:
        best: The best controller so far that meets the constraints, with the best bound so far.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance, self._shares = (
            problem,
            tolerance,
            ToleranceShares(tolerance),
        )
        self._grid = BeliefGrid(problem.mdp, self._shares.negligible)
        self._lower, self._full_knowledge = -math.inf, math.nan
        self._chosen: tuple[_CandidateController, Proof, float] | None = None
        self.best: ControllerSolution | None = None

    def run(self) -> Solution:
        problem, grid = self._problem, self._grid
        self._full_knowledge = _with_full_knowledge(problem)
        gaps, least_cost = list[float](), math.inf
        for number in count():
            gap = f", gap {self.best.certificate.gap:.1e}" if self.best else ""
            with watch.stage(f"Seeking a controller: {grid.added:,} beliefs{gap}"):
                relaxed, solver = self._relaxed(grid.mdp(), problem.limits)
                self._note_bound(relaxed)
                for candidate in self._candidates(relaxed):
                    # Estimate, from the prices (Lagrange multipliers), what the controller would
                    # cost if it met the constraints exactly.
                    cost = candidate.cost + float(
                        solver.multipliers @ (candidate.rates - problem.limits)
                    )
                    scale, least_cost = (
                        candidate.problem.scale(candidate.occupation),
                        min(cost, least_cost),
                    )
                    is_near = cost - self._lower <= self._tolerance * scale
                    is_better = not self._chosen or cost < self._chosen[0].cost
                    self._consider(candidate, may_shift=is_better and (is_near or not number % 2))
                    if self._is_done:
                        assert self.best
                        return self.best
                # Use the estimate only until some controller meets the constraints.
                gaps.append((self._chosen[0].cost if self._chosen else least_cost) - self._lower)
                has_stalled = len(gaps) > _PATIENCE and gaps[-1] >= 0.9 * gaps[-1 - _PATIENCE]
                if (
                    has_stalled
                    or grid.added > _MOST_BELIEFS
                    or grid.comparisons > _MOST_COMPARISONS
                ):
                    break
                values = solver.iteration.values
                grid.reinterpolate(
                    values.relative + SPLIT_VALUES * (values.gain - np.min(values.gain))
                )
                wanted = max(int(_GROWTH * grid.added), _LEAST_ADDED)
                grid.refine(_importance(relaxed), relaxed.policy.probabilities, wanted)
        raise self.stalled(f"{grid.added:,} beliefs did not close the gap")

    @property
    def _is_done(self) -> bool:
        return bool(self.best and self.best.certificate.gap <= self._tolerance)

    def stalled(self, cause: str) -> SolverFailed:
        if not self.best:
            return SolverFailed(
                "no controller was found that meets the constraints, but they could not be proven "
                "infeasible either; relax the constraints"
            )
        return SolverFailed(
            f"the best controller has a relative gap of {self.best.certificate.gap:.1e}, which is "
            f"above the tolerance {self._tolerance:g}, and {cause}; raise tolerance"
        )

    def _relaxed(self, mdp: MDP, levels: Floats) -> tuple[Solution, CertifiedSolver]:
        pairs = zip(self._problem.constraints, levels.tolist(), strict=True)
        constraints = tuple(
            replace(constraint, level=constraint.sign * level) for constraint, level in pairs
        )
        problem = replace(self._problem, mdp=mdp, constraints=constraints, may_switch_rarely=True)
        solver = CertifiedSolver(problem, self._shares.relaxed(has_constraints=bool(constraints)))
        return solver.accelerated(), solver

    def _note_bound(self, relaxed: Solution) -> None:
        problem, proof = self._problem, relaxed.certificate
        least = min(problem.sign * proof.lower, problem.sign * proof.upper) / problem.criterion.span
        abs_cost = occupation_in(relaxed).rate(relaxed.mdp.metrics[problem.metric], absolute=True)
        self._lower = max(self._lower, least - BELIEF_ROUNDING * abs_cost)

    def _candidates(self, relaxed: Solution) -> Iterator[_CandidateController]:
        """Yield both controllers. Drawing is reliable, but rounding is often much better."""
        with suppress_solver_failure():
            yield self._evaluated(relaxed, None)
        if self._grid.added and (moves := self._grid.nearest_belief_transitions()) is not None:
            with suppress_solver_failure():
                yield self._evaluated(relaxed, moves)

    def _evaluated(self, relaxed: Solution, moves: Sparse | None) -> _CandidateController:
        mdp, visits = relaxed.mdp, layout_of(relaxed.mdp).per_state(relaxed.occupation)
        own = beliefs_of(mdp)
        beliefs = Beliefs(own.truth, own.probabilities, self._grid.most_visited(visits), moves)
        mdp = on_beliefs(mdp, beliefs)
        policy = unchecked_policy(mdp, relaxed.policy.probabilities)
        loop = closed_loop(policy)
        problem = replace(self._problem, mdp=loop.mdp)
        return _CandidateController(
            replace(relaxed, policy=policy, _problem=problem_of(relaxed).on(mdp)),
            loop,
            problem,
            problem.occupation(loop),
            moves,
        )

    def _consider(self, candidate: _CandidateController, may_shift: bool) -> None:
        """Keep a controller if it is the best so far.

        Its true rates differ a little from those in the belief MDP. With ``may_shift``, that MDP is
        solved again with its levels shifted by the difference, until the controller meets the true
        constraints.
        """
        levels = self._problem.limits
        with suppress_solver_failure():
            for shift in range(_MOST_SHIFTS):
                self._keep(candidate)
                meets = candidate.problem.meets_constraints(candidate.occupation)
                if self._is_done or not (len(levels) and may_shift) or (meets and shift):
                    return
                own = [
                    c.sign * candidate.relaxed.rates[c.metric] for c in self._problem.constraints
                ]
                excess = candidate.rates - levels
                margin = np.maximum(excess, 0.0) * (2**shift / 16)
                try:
                    relaxed = self._relaxed(candidate.relaxed.mdp, own - excess - margin)[0]
                except Infeasible:
                    return
                candidate = self._evaluated(relaxed, candidate.moves)

    def _keep(self, candidate: _CandidateController) -> None:
        problem, occupation = candidate.problem, candidate.occupation
        shares, prices = (
            ToleranceShares(self._shares.relaxed(has_constraints=False)),
            np.zeros(len(problem.constraints)),
        )
        proof = Proof(problem, shares, self._lower, prices, candidate.cost)
        if not self._chosen or candidate.cost < self._chosen[0].cost:
            chain = chain_of(problem.mdp, candidate.loop)
            # Rounding beliefs can create several recurrent classes. A constraint would then hold
            # only on average over many runs.
            may_split = (
                problem.constraints and problem.discount == 1 and candidate.moves is not None
            )
            splits = may_split and len(LongRun(chain.matrix).sizes) > 1
            if not splits and (upper := proof.policy_bound(chain, occupation)):
                self._chosen = candidate, proof, upper[0]
        if self._chosen:
            chosen, proof, most = self._chosen
            own, flow = chosen.problem, chosen.occupation
            certificate = proof.between(
                self._lower, most, own.rate(flow, own.metric, True), own.scale(flow)
            )
            self.best = controller_solution(
                chosen.relaxed, chosen.loop, own, flow, certificate, self._full_knowledge
            )


def _importance(relaxed: Solution) -> Floats:
    """Return each pair's weight in refining the grid.

    Early slots get some weight even in the long run, since what is learnt in them may decide it.
    """
    if relaxed.discount is None:
        with suppress_solver_failure():
            early = occupation_of(relaxed.mdp, relaxed.policy, _EARLY_DISCOUNT)
            return relaxed.occupation + _EARLY_SHARE * early.dense(relaxed.mdp.n_pairs)
    return relaxed.occupation


def _with_full_knowledge(problem: Problem) -> float:
    try:
        return CertifiedSolver(problem, DEFAULT_GAP).accelerated().objective
    except NoStationaryPolicy as error:
        return math.nan if error.objective is None else error.objective
    except SolverFailed as error:
        watch.checkpoint()
        return error.best.objective if error.best else math.nan
