"""The renewal-reward reduction of a process that ends to one that never does.

The process restarts each time it ends, and each pass is an episode. By the renewal-reward theorem,
a total is the long-run ratio of the amounts to the number of restarts. Under a horizon all episodes
are equally long, so the mean over an episode is an ordinary rate, with or without a discount.
Constraints, prices (Lagrange multipliers), LPs and frontiers therefore need no code of their own
for these criteria.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Floats
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import EPSILON
from aoilp.chains import Values, bare_mdp, quotient_mdp
from aoilp.errors import SolverFailed
from aoilp.mdp import MDP, Policy, layout_of, with_parts
from aoilp.problems import Criterion, Ending, Problem
from aoilp.reductions._reduction import Advantages, Equivalence
from aoilp.solvers import Certificate, Method, Solution, scale_of, uncertified

# The number of roundings in scaling the amounts, and in scaling the result back.
_ROUNDINGS = 8


def restarting(mdp: MDP, criterion: Criterion, ending: Ending) -> MDP:
    """Return the MDP of the ending's pairs, with one more state in which the process starts again.

    Its pairs are the ending's, then one that ends the process in each of its stops, then the
    restart. The criterion's last pairs end it too. The states keep their order.
    """
    pairs, stops = ending
    is_kept = np.zeros(mdp.n_states, dtype=bool)
    is_kept[mdp.pair_state[pairs]] = is_kept[stops] = True
    places = np.maximum(is_kept.cumsum() - 1, 0)
    ended = quotient_mdp(mdp, places, pairs, places[stops])
    matrix, end = ended.transitions, ended.n_states - 1
    # A last pair has one transition, to its own state.
    matrix.indices[matrix.indptr[: len(pairs)][criterion.last_pairs(mdp)[pairs]]] = end
    matrix = sparse.vstack([matrix[:-1], sparse.csr_array(ended.start[None])], format="csr")
    order = layout_of(mdp).order
    order = np.append(end, places[order[is_kept[order]]]).astype(np.int32)
    return bare_mdp(ended.pair_state, matrix, ended.start, order)


class Restarts(Equivalence):
    """What the criteria that end share. Each has a faster method for when nothing is constrained.

    A subclass makes its `reduced` problem with `repeated`.
    """

    # The factor by which the amounts are multiplied in the reduced problem.
    stretch = 1.0

    def solve_directly(self, tolerance: float) -> Solution | None:
        """Return a solution whose certificate is valid, though its gap may exceed ``tolerance``."""
        raise NotImplementedError

    @cached_property
    def ending(self) -> Ending:
        return self.problem.criterion.ending(self.problem.mdp, self.problem.judged)

    def repeated(self, criterion: Criterion) -> Problem:
        """Return the restarting problem. If ``criterion`` is a ratio, it is to the restarts."""
        problem, (pairs, stops) = self.problem, self.ending
        mdp = restarting(problem.mdp, problem.criterion, self.ending)
        metrics = {
            name: np.pad(self.stretch * problem.mdp.metrics[name][pairs], (0, len(stops) + 1))
            for name in problem.judged
        }
        if criterion.per:
            metrics[criterion.per] = (np.arange(mdp.n_pairs) == mdp.n_pairs - 1).astype(np.float64)
        mdp = with_parts(mdp, metrics=metrics)
        return replace(problem, mdp=mdp, criterion=criterion, stands_for=problem)

    def solve(self, method: Method) -> Solution:
        found = None
        if not self.problem.constraints and method.kind == "accelerated" and method.warm_start:
            with suppress_solver_failure():
                found = self.solve_directly(method.gap)
        if found and found.certificate.gap <= method.gap:
            return found
        try:
            return super().solve(method.within(0.99))
        except SolverFailed as error:
            error.best = error.best or (found and uncertified(found))
            raise

    def inverted(self, found: Solution) -> Solution:
        proof, factor = found.certificate, self.factor
        spread = _ROUNDINGS * EPSILON * factor * scale_of(found)
        certificate = Certificate(
            factor * proof.lower - spread,
            factor * proof.upper + spread,
            proof.gap + 2 * _ROUNDINGS * EPSILON,
            factor * proof.solver_objective,
        )
        prices = {metric: factor * price for metric, price in found.prices.items()}
        restored, objective = super().inverted(found), factor * found.objective
        return replace(restored, objective=objective, certificate=certificate, prices=prices)

    def advantages(
        self, multipliers: Floats, optimum: float, values: Lazy[Values] | None
    ) -> Advantages:
        """A pair after which the process may never end has an infinite advantage."""
        found = self.rest(self.reduced).advantages(multipliers, optimum, None)
        pairs = self.ending.pairs
        excess, cost, next_size = np.zeros((3, self.problem.mdp.n_pairs))
        excess += np.inf
        for own, reduced in zip((excess, cost, next_size), found, strict=True):
            own[pairs] = reduced[: len(pairs)] / self.stretch
        return Advantages(excess, cost, next_size)

    def policy_at(self, point: Floats) -> Policy:
        pairs, stops = self.ending
        flow = np.append(point[pairs], point[self.problem.mdp.n_pairs :][: len(stops)])
        return self.inverted_policy(self.rest(self.where_unvisited).policy_at(flow))

    @property
    def where_unvisited(self) -> Problem:
        """The restarting problem whose optimum acts in the states that a point never visits."""
        return self.reduced
