"""One solve: each method finds a draft, and every draft goes through the same certification."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.lazy import Lazy
from aoilp.chains import Occupation, Values, horizon, occupation_of, occupation_on, values_of
from aoilp.errors import SolverFailed, TimeLimitReached
from aoilp.lp import SLACK, Point, Problem
from aoilp.mdp import MDP, Policy, deterministic_policy
from aoilp.solvers import _recovery as recovery
from aoilp.solvers._certificate import Certificate, Proof
from aoilp.solvers._columns import ColumnGeneration, Mixture
from aoilp.solvers._infeasible import explain
from aoilp.solvers._policy_iteration import PolicyIteration
from aoilp.solvers._solution import Solution
from aoilp.solvers._stationary import StationarySearch


@dataclass(frozen=True)
class _Certified:
    policy: Policy
    objective: float
    occupation: Lazy[Occupation]
    certificate: Certificate
    multipliers: Floats


class Run:
    """The state of one solve. ``optimizer`` ends at the optimum for the final prices."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.optimizer = PolicyIteration(problem.mdp, problem.discount)
        self.multipliers = np.zeros(len(problem.bounds))
        # Whether an LP solver's point was too rough, so that the policy is column generation's.
        self.has_refined = False
        self._by_mixture: _Certified | None = None
        self._least_gap = np.inf

    def accelerated(self) -> Solution:
        if self.problem.bounds:
            return self._solution(self._by_columns())
        return self._solution(self._unbounded())

    def from_values(self, values: Values, solver_rate: float) -> Solution:
        """Certify another method's values of a problem without bounds."""
        self.optimizer = PolicyIteration(self.problem.mdp, self.problem.discount, values)
        self._least_gap = np.inf
        try:
            found = self._unbounded()
        except TimeLimitReached:
            raise
        except SolverFailed:
            # Under the average criterion an LP leaves the bias loose, and it can be a bad start.
            self.optimizer = PolicyIteration(self.problem.mdp, self.problem.discount)
            found = self._unbounded()
        return self._checked(found, solver_rate)

    def from_point(self, point: Point) -> Solution:
        """Certify an LP solver's point, or refine it if it is not accurate enough."""
        problem = self.problem
        if not problem.bounds:
            return self.from_values(point.values, point.rate)
        # The LP's own values are arbitrary in the states that its policy never visits.
        self.optimizer.minimize(problem.priced(point.multipliers), self.tolerance / 4, point.rate)
        flows = map(Occupation.of_dense, (point.occupation, point.visits))
        policies = recovery.candidates(problem.mdp, self.optimizer.choice, *flows)
        proof = Proof(problem, point.multipliers, self.optimizer.values)
        found = self._first_certified(policies, proof, point.multipliers, point.rate)
        self.has_refined = found is None
        return self._checked(found or self._by_columns(), point.rate)

    def _unbounded(self) -> _Certified:
        problem, optimizer = self.problem, self.optimizer
        optimizer.minimize(problem.cost, self.tolerance / 2)
        watch.checkpoint("Certifying")
        policy = deterministic_policy(problem.mdp, optimizer.choice)
        proof = Proof(problem, self.multipliers, optimizer.values)
        if optimizer.is_wide:
            # The occupation would take as long as the solve, so it waits until someone asks.
            certificate = proof.certify_by_values(optimizer.choice, optimizer.values)
            objective = min(max(certificate.solver_objective, certificate.lower), certificate.upper)
            occupation = Lazy(occupation_of, problem.mdp, policy, problem.discount)
        else:
            occupation = Lazy.of(occupation_on(optimizer.reached(), problem.discount))
            rate = optimizer.values.rate_from_start(problem.mdp, problem.discount)
            certificate, objective = (
                proof.certify(occupation(), rate),
                self._objective(occupation()),
            )
        if not self._accepts(certificate):
            raise self._failure()
        return _Certified(policy, objective, occupation, certificate, self.multipliers)

    def _by_columns(self) -> _Certified:
        if self._by_mixture:
            return self._by_mixture
        columns = ColumnGeneration(self.problem, self.optimizer)
        if not columns.find_feasible():
            raise explain(self.problem)
        self._least_gap = np.inf
        # A bound at the attainable limit can have an enormous price, which a little slack tames.
        for allowance in (0.0, SLACK / 2):
            mixture = columns.optimize(self.tolerance, allowance)
            self.multipliers = mixture.multipliers
            watch.checkpoint("Certifying")
            proof = Proof(self.problem, mixture.multipliers, self.optimizer.values)
            policies = self._policies_for(mixture, proof)
            if found := self._first_certified(policies, proof, mixture.multipliers, mixture.value):
                self._by_mixture = found
                return found
        raise self._failure()

    def _policies_for(self, mixture: Mixture, proof: Proof) -> Iterator[Policy]:
        """Yield ever more laborious attempts at a stationary policy that equals the mixture."""
        mdp, choice = self.problem.mdp, self.optimizer.choice
        flow = Occupation.mixed([(share, column.occupation) for share, column in mixture.parts])
        yield from recovery.candidates(mdp, choice, flow)
        if self.problem.discount == 1 and proof.certify(flow, 0.0).gap <= self.tolerance:
            visits = recovery.transient_visits(mdp, choice, mixture)
            yield from recovery.candidates(mdp, choice, flow, visits)
            scale = proof.scale(mixture.value)
            search = StationarySearch(self.problem, mixture.value, scale, self.tolerance)
            yield search.run(choice)
            raise search.failure(proven=False)

    def _first_certified(
        self, policies: Iterable[Policy], proof: Proof, multipliers: Floats, rate: float
    ) -> _Certified | None:
        for policy in policies:
            occupation = occupation_of(self.problem.mdp, policy, self.problem.discount)
            certificate = proof.certify(occupation, rate)
            if self._accepts(certificate):
                return _Certified(
                    policy,
                    self._objective(occupation),
                    Lazy.of(occupation),
                    certificate,
                    multipliers,
                )
        return None

    def _objective(self, occupation: Occupation) -> float:
        problem = self.problem
        return occupation.rate(problem.mdp.metrics[problem.metric]) * horizon(problem.discount)

    def _accepts(self, certificate: Certificate) -> bool:
        self._least_gap = min(self._least_gap, certificate.gap)
        return certificate.gap <= self.tolerance

    def _failure(self) -> SolverFailed:
        return SolverFailed(
            f"the certificate reached a relative gap of {self._least_gap:.1e}, not the tolerance "
            f"{self.tolerance:g}; raise tolerance, or narrow the range of the costs"
        )

    def _checked(self, found: _Certified, solver_rate: float) -> Solution:
        """Refuse to pass off as a solver's result one that only the clean-up made right."""
        problem = self.problem
        factor = problem.sign * horizon(problem.discount)
        rate = found.objective / factor
        size = abs(rate) + 1e-3 * float(np.abs(problem.cost).mean())
        if not abs(solver_rate - rate) <= 1e-4 * (
            size + found.multipliers @ problem.scales
        ) + 1e-9 * (size == 0):
            raise SolverFailed(
                f"the solver returned {factor * solver_rate:.9g}, but the optimum is "
                f"{factor * rate:.9g}; use another solver, or method 'accelerated'"
            )
        certificate = replace(found.certificate, solver_objective=factor * solver_rate + 0.0)
        return self._solution(replace(found, certificate=certificate))

    def _solution(self, found: _Certified) -> Solution:
        problem, mdp = self.problem, self.problem.mdp
        prices = dict.fromkeys((bound.metric for bound in problem.bounds), 0.0)
        binding: dict[str, None] = {}
        excesses = problem.excess(found.occupation()) if problem.bounds else np.empty(0)
        for bound, multiplier, excess in zip(
            problem.bounds, found.multipliers, excesses, strict=True
        ):
            if excess > -1e-6:
                prices[bound.metric] += float(multiplier) * horizon(problem.discount)
                binding[bound.metric] = None
        if problem.bounds:
            values = Lazy(
                values_of, mdp, found.policy, mdp.metrics[problem.metric], problem.discount
            )
        else:
            values = Lazy(self.optimizer.values.scaled, problem.sign)
        return Solution(
            policy=found.policy,
            metric=problem.metric,
            discount=problem.discount if problem.discount < 1 else None,
            objective=found.objective,
            maximized=problem.sign < 0,
            budgets={bound.metric: bound.limit for bound in problem.bounds if bound.sign > 0},
            floors={bound.metric: bound.limit for bound in problem.bounds if bound.sign < 0},
            prices=prices,
            binding=tuple(binding),
            certificate=found.certificate,
            method="accelerated",
            _values=values,
            _occupation=found.occupation,
            _rates=Lazy(_rates, found.occupation, mdp),
        )


def _rates(occupation: Lazy[Occupation], mdp: MDP) -> Mapping[str, float]:
    return occupation().rates(mdp)
