"""The link for caps: asking at higher and higher caps, until the answer settles.

Sennott ("Stochastic Dynamic Programming and the Control of Queueing Systems") calls this the
approximating sequence method. Its conditions for convergence are not checked here, so a settled
result is evidence, not proof.

This link accepts every problem. Where the caps are fixed, it only says what they may change.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import GROWTH_SETTLED, GROWTH_SETTLED_PER_GAP
from aoilp.errors import Infeasible, NoStationaryPolicy, SolverFailed
from aoilp.mdp import MDP, mdp_in, origin_of, rule_of, underlying
from aoilp.models import Blueprint, Built, baseline_rules
from aoilp.problems import CapNotes, Constraint, Problem, Score
from aoilp.reductions._reduction import Reduction
from aoilp.reductions.caps._corners import corner_warnings, without_cap_dependent_corners
from aoilp.reductions.caps._detection import caps_of
from aoilp.reductions.caps._effects import effects_in
from aoilp.reductions.caps._growth import (
    CapGrowth,
    DoesNotSettle,
    Measurement,
    Settled,
    TrackedValue,
)
from aoilp.reductions.caps._parameters import size_of
from aoilp.reductions.caps._time_stamps import require_no_time_stamps
from aoilp.reductions.caps._warnings import cap_notes, cap_warning, caps_text, naming_caps, notes_on
from aoilp.reductions.hidden._solution import ControllerSolution
from aoilp.solvers import Frontier, Growth, Method, Solution, score_of, uncertified

# The caps of a frontier are chosen by solving at these levels of the constraint. Each
# is a share of the way from the tightest level to the rate of the unconstrained optimum.
_SHARES_OF_THE_RANGE = (0.5, 0.1)
# A tolerance at which a frontier has little more than its two ends.
_ONLY_THE_ENDS = 0.1

Outcome = Solution | Infeasible | NoStationaryPolicy


class Baseline(NamedTuple):
    """One of a model's baselines, at whichever caps suit it."""

    name: str


def with_open_caps(problem: Problem, blueprint: Blueprint | None) -> Problem:
    """Let aoilp raise the problem's caps, if the blueprint of its MDP has any to raise."""
    is_open = blueprint and (blueprint.caps or blueprint.grows)
    return replace(problem, blueprint=blueprint if is_open else None)


class CapReduction(Reduction):
    def solve(self, method: Method) -> Solution:
        problem = self.problem
        if not problem.blueprint:
            return self._solved(problem, method)
        if problem.criterion.is_average:
            require_no_time_stamps(problem.mdp)
        tolerance = max(GROWTH_SETTLED, GROWTH_SETTLED_PER_GAP * method.gap)
        latest: Solution | None = None

        def measure(mdps: list[MDP]) -> Measurement[Outcome]:
            nonlocal latest
            try:
                latest = self._solved(problem.on(mdps[0]), method)
            except Infeasible as refusal:
                rates = {f"attainable {k}": TrackedValue(r) for k, r in refusal.attainable.items()}
                return Measurement(refusal, rates, None)
            except NoStationaryPolicy as refusal:
                optimum = TrackedValue(refusal.objective or 0.0)
                return Measurement(refusal, {"not stationary": optimum}, None)
            return _measured(latest, tolerance)

        try:
            built = problem.blueprint, underlying(problem.mdp)
            settled = CapGrowth([built], measure, tolerance).run()
        except SolverFailed as error:
            # A controller is useful even if it is not optimal, and it also works beyond its caps.
            if isinstance(found := error.best or latest, ControllerSolution):
                named = caps_text(found.caps, found.mdp)
                warning = f"The result has not settled, and may depend on the caps ({named})."
                error.best = replace(uncertified(found), _cap_notes=Lazy.of(CapNotes(warning)))
            raise
        return _settled_solution(settled)

    def _solved(self, problem: Problem, method: Method) -> Solution:
        """Solve at fixed caps, and say what they may change."""
        try:
            return _with_notes(self.rest(problem).solve(method))
        except SolverFailed as error:
            error.best = error.best and _with_notes(error.best)
            if isinstance(error, NoStationaryPolicy) and (
                mixture := vars(error).pop("_mixture", None)
            ):
                warning = cap_warning(effects_in(*mixture))
                error.args = (f"{error}. {warning}",) if warning else error.args
            raise

    def trace(self, tolerance: float) -> Frontier:
        """With open caps, the curve covers the rates at which those that aoilp chose suffice."""
        problem = self._capped_for_frontier() if self.problem.blueprint else self.problem
        curve = self.rest(problem).trace(tolerance)
        curve = replace(
            curve, _warnings=Lazy(corner_warnings, problem, curve.policies, curve.rates)
        )
        return without_cap_dependent_corners(curve) if self.problem.blueprint else curve

    def _capped_for_frontier(self) -> Problem:
        """Choose caps that suit the unconstrained optimum and, if possible, tight levels."""
        (constraint,) = self.problem.constraints

        def optimum(mdp: MDP, *constraints: Constraint) -> Solution:
            problem = replace(self.problem.on(mdp), constraints=constraints)
            problem = with_open_caps(problem, origin_of(mdp).blueprint.value)
            return CapReduction(problem, self.rest).solve(Method())

        best = optimum(self.problem.mdp)
        rates = self.rest(self.problem.on(best.mdp)).trace(_ONLY_THE_ENDS).rates
        loosest, tightest = best.rates[constraint.metric], rates[:: constraint.sign][0]
        for share in _SHARES_OF_THE_RANGE:
            level = float(tightest + share * (loosest - tightest))
            try:
                best = optimum(best.mdp, replace(constraint, level=level))
            except (DoesNotSettle, Infeasible, NoStationaryPolicy):
                break
        return self.problem.on(best.mdp)

    def score(self, policy: Any) -> Score:
        """With open caps, each policy gets the caps that its own objective needs."""

        def scored(problem: Problem) -> Score:
            own = problem.mdp.baselines[policy.name] if isinstance(policy, Baseline) else policy
            return self.rest(problem).score(own)

        def measure(mdps: list[MDP]) -> Measurement[Score]:
            found = scored(self.problem.on(mdps[0]))
            effects = effects_in(found.problem, found.occupation())
            return Measurement(found, {"objective": TrackedValue(found.objective)}, [effects])

        if not self.problem.blueprint:
            found = scored(self.problem)
            return replace(found, cap_notes=Lazy(notes_on, found))
        built = self._first_caps_for(policy, self.problem.blueprint)
        settled = CapGrowth([built], measure, GROWTH_SETTLED, policy_can_change=False).run()
        found = settled.result
        notes = naming_caps(_notes_after(settled), found.caps, found.problem.mdp)
        return replace(found, cap_notes=Lazy.of(notes))

    def _first_caps_for(self, policy: Any, blueprint: Blueprint) -> Built:
        """Begin at the caps that the policy was made for. Above them, list only what it reaches."""
        mdp = underlying(self.problem.mdp)
        if isinstance(policy, Baseline):
            rule = baseline_rules(origin_of(mdp).model).get(policy.name)
        else:
            rule, own = rule_of(policy), mdp_in(policy)
            known = origin_of(underlying(own)).caps if own else {}
            caps = {each: max(cap, known.get(each, 0)) for each, cap in blueprint.caps.items()}
            if caps != blueprint.caps:
                blueprint, mdp = replace(blueprint, caps=caps).build_with_caps()
        # With hidden state, all states are needed to see whether the policy reads a hidden field.
        return Built(
            replace(blueprint, following=None if origin_of(mdp).observations else rule), mdp
        )


def _with_notes(found: Solution) -> Solution:
    caps = origin_of(underlying(found.mdp)).caps_by_name
    return replace(found, caps=caps, _cap_notes=Lazy(score_of, found).then(notes_on, found.prices))


def _measured(best: Solution, tolerance: float) -> Measurement[Outcome]:
    # An optimum of 0 is known only to the width of its certificate.
    width = best.certificate.upper - best.certificate.lower
    figures = {"objective": TrackedValue(best.objective, 2 * width / tolerance)}
    for name, level in {**best.budgets, **best.floors}.items():
        figures[f"rate of {name}"] = TrackedValue(best.rates[name], abs(level))
    score = score_of(best)
    return Measurement(best, figures, [effects_in(score.problem, score.occupation(), best.prices)])


def _notes_after(settled: Settled[Any]) -> CapNotes:
    """If the growth left a warning, that replaces the notes on the caps that aoilp chose."""
    notes = cap_notes([e for e in settled.effects[0] if not (settled.warning and e.cap.is_chosen)])
    return notes._replace(warning=" ".join(filter(None, (settled.warning, notes.warning))) or None)


def _settled_solution(settled: Settled[Outcome]) -> Solution:
    """Return the last solution with its caps, or raise the last refusal."""
    best, (blueprint,) = settled.result, settled.blueprints
    grown = {
        k.name: size_of(blueprint.parameters[k.name]) for k in settled.changes if k.is_parameter
    }
    if not isinstance(best, Solution):
        values = grown | {f"the cap on {field.name}": cap for field, cap in blueprint.caps.items()}
        named = " and ".join(f"{name} raised to {value:,}" for name, value in values.items())
        best.args = (f"{best} (with {named})",) if named else best.args
        raise best
    growth, caps = None, dict(best.caps)
    if grown:
        parameter, value = list(grown.items())[-1]
        change = max(change for knob, change in settled.changes.items() if knob.name == parameter)
        growth = Growth(parameter, value, change)
        caps = {c.field.name: c.top for c in caps_of(best.mdp) if c.parameter in grown} | caps
    notes = Lazy(partial(naming_caps, growth=growth), _notes_after(settled), caps, best.mdp)
    return replace(best, caps=caps, growth=growth, _cap_notes=notes)
