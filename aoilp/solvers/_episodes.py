"""The renewal-reward reduction of a horizon or a total to a problem that never ends.

The process restarts each time it ends, and each pass is an episode. By the renewal-reward theorem,
a total is the long-run ratio of the amounts to the number of restarts. Under a horizon all episodes
are equally long, so the mean over an episode is an ordinary rate, with or without a discount.
Constraints, prices (Lagrange multipliers), LPs and frontiers therefore need no code of their own
for these two criteria.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.criterion import Criterion
from aoilp._runtime.tolerances import EPSILON, SLACK
from aoilp.chains import Endings, endings_of, restarting, usable_pairs
from aoilp.errors import NoStationaryPolicy, SolverFailed
from aoilp.lp import Problem
from aoilp.mdp import Policy, layout_of, unchecked_policy, with_parts
from aoilp.solvers._certificate import Certificate
from aoilp.solvers._semi_markov import Solver
from aoilp.solvers._solution import Solution, carried_over, occupation_in
from aoilp.solvers._total import pairs_with_an_optimum, require_no_endless_gain
from aoilp.solvers.constraints._column_generation import UnboundedRatio
from aoilp.solvers.iteration._residuals import best_pairs

# The number of roundings in scaling the amounts, and in scaling the result back.
_ROUNDINGS = 8


class Episodes:
    """The repeated form of a problem that ends.

    Attributes:
        problem: The repeated problem. Its MDP has the pairs of ``pairs``, then one for each of
            ``stops``, and last the restart.
        pairs: The original pairs that are kept.
        stops: The original states in which the process may end.
    """

    def __init__(self, original: Problem, endings: Endings | None = None) -> None:
        mdp, self._original, self._endings = original.mdp, original, endings
        self.pairs: Ints = np.arange(mdp.n_pairs)
        self.stops: Ints = self.pairs[:0]
        stretch, per = 1.0, None
        if original.horizon:
            # The restart takes a slot of its own.
            longer = Criterion(original.discount, original.horizon + 1)
            stretch = longer.span / original.criterion.span
        else:
            self._endings = endings or endings_of(mdp, original.judged)
            self.pairs, self.stops = usable_pairs(mdp, self._endings)
            require_no_endless_gain(original, self._endings, self.pairs)
            per = f"{max(original.judged, key=len)} (episodes)"
        metrics = {
            name: np.pad(stretch * mdp.metrics[name][self.pairs], (0, len(self.stops) + 1))
            for name in original.judged
        }
        repeated = restarting(mdp, self.pairs, self.stops)
        if per:
            metrics[per] = (np.arange(repeated.n_pairs) == repeated.n_pairs - 1).astype(np.float64)
        repeated = with_parts(repeated, metrics=metrics)
        self.problem = replace(original, mdp=repeated, per=per, total=False, stands_for=original)
        self._stretch = stretch
        self._factor = original.criterion.span / self.problem.criterion.span

    def solve(self, solver: Solver) -> Solution:
        with self.explained():
            return self._restored(solver(self.problem, 0.99))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Restate errors in terms of the original problem."""
        original = self._original
        try:
            yield
        except NoStationaryPolicy as error:
            raise self._not_stationary(error.objective and error.objective * self._factor) from None
        except SolverFailed as error:
            error.best = error.best and self._restored(error.best)
            raise
        except UnboundedRatio:
            assert self._endings
            aims = [
                (original.metric, original.sign),
                *((c.metric, c.sign) for c in original.constraints),
            ]
            for metric, sign in aims:  # this raises for the metric that is unbounded
                pairs_with_an_optimum(replace(original, metric=metric, sign=sign), self._endings)
            raise

    def policy(self, repeated: Policy) -> Policy:
        """Return the policy on the original MDP. Where it would stop, it idles at no cost."""
        mdp, count = self._original.mdp, len(self.pairs)
        probabilities = np.zeros(mdp.n_pairs)
        probabilities[self.pairs] = repeated.probabilities[:count]
        if not self._endings:
            return unchecked_policy(mdp, probabilities)
        idle, stopping = self._endings.idle, np.zeros(mdp.n_states)
        stopping[self.stops] = repeated.probabilities[count:-1]
        probabilities /= np.maximum(layout_of(mdp).per_state(probabilities), EPSILON**2)[
            mdp.pair_state
        ]
        # A stationary policy cannot stop in one state of a component and pass through the others.
        flow, owners = self.problem.occupation(repeated), idle.groups[mdp.pair_state]
        weights = flow.dense(repeated.mdp.n_pairs)
        stopped = np.bincount(idle.groups[self.stops], weights[count:-1], len(idle.groups))
        left = np.bincount(
            owners[self.pairs], weights[:count] * ~idle.is_inside[self.pairs], len(idle.groups)
        )
        stays = (stopped > left)[idle.groups] | (layout_of(mdp).per_state(probabilities) < 0.5)
        probabilities[stays[mdp.pair_state]] = 0.0
        probabilities[best_pairs(mdp, np.where(idle.is_inside, 0.0, 1.0))[stays]] = 1.0
        return unchecked_policy(mdp, probabilities)

    def of_pairs(self, amounts: Floats, otherwise: float) -> Floats:
        """Return the amounts for the original pairs, with ``otherwise`` for those left out."""
        original = np.full(self._original.mdp.n_pairs, otherwise)
        original[self.pairs] = amounts[: len(self.pairs)] / self._stretch
        return original

    def _restored(self, found: Solution) -> Solution:
        original, proof, factor = self._original, found.certificate, self._factor
        policy = self.policy(found.policy)
        scale = self.problem.scale(occupation_in(found)) * original.criterion.span
        spread = _ROUNDINGS * EPSILON * scale
        certificate = Certificate(
            factor * proof.lower - spread,
            factor * proof.upper + spread,
            proof.gap + 2 * _ROUNDINGS * EPSILON,
            factor * proof.solver_objective,
        )
        prices = {metric: factor * price for metric, price in found.prices.items()}
        scaled = replace(
            found, objective=factor * found.objective, certificate=certificate, prices=prices
        )
        restored = carried_over(scaled, original, policy)
        if original.total:
            occupation = occupation_in(restored)
            missed = abs(original.objective(occupation) - restored.objective)
            is_same = missed <= certificate.upper - certificate.lower + SLACK * scale
            if not (is_same and original.meets_constraints(occupation)):
                raise self._not_stationary(restored.objective)
        return restored

    def _not_stationary(self, objective: float | None) -> NoStationaryPolicy:
        value = "" if objective is None else f", {objective + 0.0:.9g},"
        return NoStationaryPolicy(
            f"no stationary policy was found that attains the optimum{value} under these "
            "constraints. The best policy may need one random decision on whether to stay idle for "
            "ever; if so, give the model an action that ends the process by moving to a final "
            "state. Or the optimum may only be approached, by entering a cycle more and more "
            "rarely and staying there longer and longer; if so, use a horizon",
            objective,
        )
