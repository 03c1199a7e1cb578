"""The link for an expected total: a shortest path, or else a ratio to the number of restarts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from aoilp._runtime.tolerances import EPSILON, SLACK
from aoilp.errors import NoStationaryPolicy
from aoilp.mdp import Policy, layout_of, unchecked_policy
from aoilp.problems import Average, Problem
from aoilp.reductions._restarts import Restarts
from aoilp.reductions.ratio._criterion import Ratio
from aoilp.reductions.total._criterion import Endings, Total, endings_of
from aoilp.reductions.total._shortest_path import (
    as_shortest_path,
    pairs_with_an_optimum,
    require_no_endless_gain,
)
from aoilp.solvers import Solution, UnboundedRatio, best_pairs, occupation_in, scale_of


class TotalReduction(Restarts):
    @staticmethod
    def accepts(problem: Problem) -> bool:
        return isinstance(problem.criterion, Total)

    @cached_property
    def _endings(self) -> Endings:
        return endings_of(self.problem.mdp, self.problem.judged)

    def solve_directly(self, tolerance: float) -> Solution:
        return as_shortest_path(self.problem, self._endings, tolerance)

    @cached_property
    def reduced(self) -> Problem:
        if not self.problem.constraints:  # with them, an endless gain may be out of bounds
            pairs_with_an_optimum(self.problem, self._endings)
        require_no_endless_gain(self.problem, self._endings, self.ending.pairs)
        return self.repeated(Ratio(per=f"{max(self.problem.judged, key=len)} (episodes)"))

    @property
    def where_unvisited(self) -> Problem:
        """There the process ends as soon as it can."""
        assert self.reduced.per
        return Problem(self.reduced.mdp, Average(), self.reduced.per, sign=-1)

    def inverted_policy(self, policy: Policy) -> Policy:
        """Where the restarting policy would stop, this one idles at no cost."""
        mdp, idle, (pairs, stops) = self.problem.mdp, self._endings.idle, self.ending
        probabilities = np.zeros(mdp.n_pairs)
        probabilities[pairs] = policy.probabilities[: len(pairs)]
        goes_on = layout_of(mdp).per_state(probabilities)
        probabilities /= np.maximum(goes_on, EPSILON**2)[mdp.pair_state]
        # A stationary policy cannot stop in one state of a component and pass through the others.
        weights = self.reduced.occupation(policy).dense(policy.mdp.n_pairs)
        stopped = np.bincount(idle.groups[stops], weights[len(pairs) : -1], mdp.n_states)
        leaving = weights[: len(pairs)] * ~idle.is_inside[pairs]
        left = np.bincount(idle.groups[mdp.pair_state[pairs]], leaving, mdp.n_states)
        stays = (stopped > left)[idle.groups] | (layout_of(mdp).per_state(probabilities) < 0.5)
        probabilities[stays[mdp.pair_state]] = 0.0
        probabilities[best_pairs(mdp, np.where(idle.is_inside, 0.0, 1.0))[stays]] = 1.0
        return unchecked_policy(mdp, probabilities)

    def inverted(self, found: Solution) -> Solution:
        """Raise `NoStationaryPolicy` if idling in place of stopping changes the result."""
        restored = super().inverted(found)
        proof, occupation = restored.certificate, occupation_in(restored)
        missed = abs(self.problem.objective(occupation) - restored.objective)
        is_same = missed <= proof.upper - proof.lower + SLACK * scale_of(found)
        if not (is_same and self.problem.meets_constraints(occupation)):
            raise _not_stationary(restored.objective)
        return restored

    @contextmanager
    def inverting_errors(self) -> Iterator[None]:
        problem = self.problem
        try:
            with super().inverting_errors():
                yield
        except NoStationaryPolicy as error:
            raise _not_stationary(error.objective) from None
        except UnboundedRatio:
            aims = [(problem.metric, problem.sign)]
            aims += [(c.metric, c.sign) for c in problem.constraints]
            for metric, sign in aims:  # this raises for the metric that is unbounded
                pairs_with_an_optimum(replace(problem, metric=metric, sign=sign), self._endings)
            raise


def _not_stationary(objective: float | None) -> NoStationaryPolicy:
    value = "" if objective is None else f", {objective + 0.0:.9g},"
    return NoStationaryPolicy(
        f"no stationary policy was found that attains the optimum{value} under these "
        "constraints. The best policy may need one random decision on whether to stay idle for "
        "ever; if so, give the model an action that ends the process by moving to a final "
        "state. Or the optimum may only be approached, by entering a cycle more and more "
        "rarely and staying there longer and longer; if so, use a horizon",
        objective,
    )
