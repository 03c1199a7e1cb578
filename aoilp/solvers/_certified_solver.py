"""Running one solve: a method proposes policies, and each goes through the same certification.

The accelerated method is policy iteration (`_policy_iteration`), or for constraints and ratios,
column generation (`_column_generation`). The other methods hand in their values or their LP
solution. A policy is returned only if its certificate (`_certificate`) is within the tolerance.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import BINDING, LP_ERROR, LP_RELAXATION
from aoilp.chains import Occupation, Values, chain_of, occupation_of, occupation_on
from aoilp.errors import SolverFailed
from aoilp.lp import Point
from aoilp.mdp import Policy, deterministic_policy
from aoilp.problems import Problem, too_large
from aoilp.solvers._certificate import Certificate, Proof
from aoilp.solvers._solution import Solution, scale_of, solution_of, uncertified
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._column_generation import ColumnGeneration, Mixture
from aoilp.solvers.constraints._infeasible import infeasibility_error
from aoilp.solvers.constraints._lagrangian_bound import lagrangian_bound
from aoilp.solvers.constraints._recovery import PolicyRecovery, candidates
from aoilp.solvers.constraints._stationary_search import StationarySearch
from aoilp.solvers.iteration._policy_iteration import PolicyIteration
from aoilp.solvers.iteration._shortest_path import with_one_class


class CertifiedSolver:
    """The state of one solve.

    Attributes:
        iteration: The policy iteration. It ends at the optimum for the final ``multipliers``.
        multipliers: The constraints' prices (Lagrange multipliers).
        best: The solution with the smallest gap so far.
        has_refined: Whether an LP solver's point was too inaccurate, so that the policy came from
            column generation instead.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance, self._shares = problem, tolerance, ToleranceShares(tolerance)
        self.iteration = PolicyIteration(problem.mdp, problem.discount)
        self.multipliers = np.zeros(len(problem.constraints))
        self.best: Solution | None = None
        self.has_refined = False
        self._by_mixture: Solution | None = None

    def accelerated(self) -> Solution:
        return self._by_columns() if self.problem.is_priced else self._unconstrained()

    def from_values(self, values: Values, solver_rate: float) -> Solution:
        """Certify the values that another method found for an unconstrained problem."""
        self.iteration = PolicyIteration(self.problem.mdp, self.problem.discount, values)
        found = None
        with suppress_solver_failure():
            found = self._unconstrained()
        if not found:
            # Under the average criterion an LP does not fix the bias, which can be a bad start.
            self.iteration = PolicyIteration(self.problem.mdp, self.problem.discount)
            found = self._unconstrained()
        return self._checked(found, solver_rate)

    def from_point(self, point: Point) -> Solution:
        """Certify an LP solver's point, or refine it if it is not accurate enough."""
        problem, tolerance = self.problem, self.tolerance
        if not problem.is_priced:
            return self.from_values(point.values, point.rate)
        # The LP's own values are arbitrary in the states that its policy never visits.
        ratio = point.rate + tolerance * abs(point.rate)
        priced = problem.lagrangian_cost(point.multipliers, ratio=ratio)
        self.iteration.minimize(priced, self._shares.pricing, point.rate)
        goal = self._shares.ratio * abs(point.rate)
        lower = lagrangian_bound(problem, self.iteration, point.multipliers, point.rate, goal)
        flows = map(Occupation.of_dense, (point.occupation, point.visits))
        policies = candidates(problem.mdp, self.iteration.choice, *flows)
        proof = Proof(problem, self._shares, lower, point.multipliers, point.rate)
        found = self._first_certified(proof, ((p, point.multipliers) for p in policies))
        self.has_refined = found is None
        return self._checked(found or self._by_columns(), point.rate)

    def failure(self) -> SolverFailed:
        reached = (
            f"the certificate reached a relative gap of {self.best.certificate.gap:.1e}, which is "
            "above"
            if self.best
            else "no policy was proven to meet the constraints with a relative gap within"
        )
        return SolverFailed(
            f"{reached} the tolerance {self.tolerance:g}; double precision may not be enough "
            "for this model, so raise tolerance or use a discount further from 1",
            self.best,
        )

    def _unconstrained(self) -> Solution:
        problem, iteration, tolerance = self.problem, self.iteration, self.tolerance
        iteration.minimize(problem.cost, self._shares.unconstrained)
        watch.checkpoint("Certifying")
        bounds, rate = iteration.bounds, iteration.rate
        policy = deterministic_policy(problem.mdp, iteration.choice)
        proof = Proof(problem, self._shares, bounds.lower, self.multipliers, rate)
        if rate:
            # Computing the occupation can take as long as the solve, so it is done on first use.
            certificate = proof.between(bounds.lower, bounds.upper, abs(rate), abs(rate))
            if certificate.gap <= tolerance:
                later = Lazy(occupation_of, problem.mdp, policy, problem.discount)
                return self._solution(
                    policy, later, certificate.solver_objective, certificate, proof
                )
        chain = iteration.reached()
        occupation = occupation_on(chain, problem.discount)
        attained = proof.certify(chain, occupation, bounds.upper)
        if found := self._accepted(policy, occupation, attained, proof):
            return found
        raise self.failure()

    def _by_columns(self) -> Solution:
        """Run column generation, first with columns evaluated on the probable states only."""
        if not self._by_mixture and self.iteration.has_cheap_steps:
            with suppress_solver_failure():
                self._by_mixture = self._generate_columns(is_approximate=True)[0]
        if not self._by_mixture:
            self._by_mixture = self._by_exact_columns()
        return self._by_mixture

    def _generate_columns(self, is_approximate: bool) -> tuple[Solution | None, Mixture, Proof]:
        problem, shares, iteration = self.problem, self._shares, self.iteration
        generation = ColumnGeneration(problem, iteration, is_approximate)
        if not generation.find_feasible():
            raise infeasibility_error(problem)
        mixture = generation.optimize(shares)
        self.multipliers = mixture.multipliers
        watch.checkpoint("Certifying")
        lower = generation.lower_bound(mixture, shares.ratio * mixture.abs_cost)
        values = iteration.values if iteration.has_values else None
        proof = Proof(problem, shares, lower, mixture.multipliers, mixture.value, values)
        recovery = PolicyRecovery(generation, mixture, shares)
        mixed, owners = mixture.occupation, problem.mdp.pair_state
        visits = np.bincount(owners[mixed.pairs], mixed.weights, problem.mdp.n_states).astype(float)
        return self._first_certified(proof, recovery.policies(), visits), mixture, proof

    def _by_exact_columns(self) -> Solution:
        problem, tolerance = self.problem, self.tolerance
        found, mixture, proof = self._generate_columns(is_approximate=False)
        scale = problem.scale(mixture.occupation)
        if not found and len(mixture.parts) > 1 and problem.discount == 1:
            if mixture.value - proof.lower > tolerance * scale:
                raise self.failure()
            search = StationarySearch(problem, mixture, self._shares)
            if not (found := self._first_certified(proof, search.policies())):
                error = search.failure()
                error.best = self.best
                raise error
        if not found:
            raise self.failure()
        return found

    def _first_certified(
        self, proof: Proof, attempts: Iterable[tuple[Policy, Floats]], visits: Floats | None = None
    ) -> Solution | None:
        for policy, slopes in attempts:
            with suppress_solver_failure():
                if per := self.problem.per:  # the proof of a ratio is for one recurrent class
                    policy = with_one_class(policy, self.problem.mdp.metrics[per])
                chain = chain_of(self.problem.mdp, policy)
                occupation = occupation_on(chain, self.problem.discount, guess=visits)
                certificate = proof.certify(chain, occupation, slopes=slopes)
                if found := self._accepted(policy, occupation, certificate, proof):
                    return found
        return None

    def _accepted(
        self, policy: Policy, occupation: Occupation, certificate: Certificate | None, proof: Proof
    ) -> Solution | None:
        if not certificate:
            return None
        objective = self.problem.objective(occupation)
        found = self._solution(policy, Lazy.of(occupation), objective, certificate, proof)
        if not self.best or certificate.gap < self.best.certificate.gap:
            self.best = found if certificate.gap <= self.tolerance else uncertified(found)
        return found if certificate.gap <= self.tolerance else None

    def _checked(self, found: Solution, solver_rate: float) -> Solution:
        """Raise if the method's own objective was wrong, even though the clean-up corrected it."""
        problem = self.problem
        returned = problem.sign * problem.criterion.span * solver_rate + 0.0
        priced_levels = sum(abs(found.prices[c.metric] * c.level) for c in problem.constraints)
        # A solver's tolerances are absolute, so it cannot tell a tiny optimum from 0.
        noise = LP_RELAXATION * float(np.abs(problem.cost).mean()) * problem.criterion.span
        allowed = max(LP_ERROR, self.tolerance) * (scale_of(found) + priced_levels) + noise
        if not abs(returned - found.objective) <= allowed:
            raise SolverFailed(
                f"the solver returned {returned:.9g}, but the optimum is {found.objective:.9g}; "
                "use another solver, or method 'auto'"
            )
        return replace(found, certificate=replace(found.certificate, solver_objective=returned))

    def _solution(
        self,
        policy: Policy,
        occupation: Lazy[Occupation],
        objective: float,
        certificate: Certificate,
        proof: Proof,
    ) -> Solution:
        problem = self.problem
        if not math.isfinite(objective):
            raise too_large(problem.metric)
        prices = dict.fromkeys((constraint.metric for constraint in problem.constraints), 0.0)
        binding: dict[str, None] = {}
        excesses = problem.excess(occupation()) if problem.constraints else np.empty(0)
        priced = zip(problem.constraints, proof.multipliers, excesses, strict=True)
        for constraint, price, excess in priced:
            if excess > -BINDING:
                prices[constraint.metric] += float(price) * problem.criterion.span
                binding[constraint.metric] = None
        known = {"objective": objective, "prices": prices, "binding": tuple(binding)}
        if not problem.is_priced and self.iteration.has_values:
            known["_values"] = Lazy(self.iteration.values.scaled, problem.sign)
        return solution_of(problem, policy, certificate, occupation, **known)
