"""The link for caps: asking at higher and higher caps, until the answer settles.

This link accepts every problem. Where the caps are fixed, it only says what they may change.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from aoilp._runtime import watch
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import DEFAULT_GAP, SETTLED
from aoilp.errors import Infeasible, NoStationaryPolicy, SolverFailed
from aoilp.mdp import Unsaved, clipped, mdp_in, origin_of, rule_of, underlying
from aoilp.models import Blueprint, Built, baseline_rules
from aoilp.problems import CapNotes, Problem, Score
from aoilp.reductions._reduction import Reduction
from aoilp.reductions.caps._corners import corner_warnings, settled_part
from aoilp.reductions.caps._detection import caps_of
from aoilp.reductions.caps._growth import CapGrowth, DoesNotSettle, Measurement
from aoilp.reductions.caps._ladder import Rung
from aoilp.reductions.caps._parameters import size_of
from aoilp.reductions.caps._time_stamps import require_no_time_stamps
from aoilp.reductions.caps._visits import visits_in
from aoilp.reductions.caps._warnings import cap_warning, caps_text, naming_caps, notes_on
from aoilp.reductions.hidden._solution import ControllerSolution
from aoilp.solvers import CornerWarnings, Frontier, Growth, Method, Solution, score_of, uncertified

# The caps of a frontier are those of the first of these levels whose optimum settles. Each is a
# share of the way from the tightest level to the rate of the unconstrained optimum.
_SHARES_OF_THE_RANGE = (0.1, 0.5)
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
        if not self.problem.blueprint:
            return self._solved(self.problem, method)
        growth = self._growth(self.problem, method)
        best, (rung,) = _solution_in(growth), growth.last.rungs
        grown = {name: size_of(rung.blueprint.parameters[name]) for name in rung.parameters}
        record = Growth(*list(grown.items())[-1], growth.change) if grown else None
        caps = {cap.field.name: cap.top for cap in rung.caps if cap.parameter} | dict(best.caps)
        score = score_of(best)
        notes = _notes_after(
            growth, score, partial(self._optimum, self.problem, Method()), caps, record
        )
        return replace(best, caps=caps, growth=record, _cap_notes=notes)

    def finite(self) -> Problem:
        """Take the lowest caps that give the optimum, since other tools are slower than aoilp."""
        if not self.problem.blueprint:
            return super().finite()
        growth = self._growth(self.problem, Method())
        _solution_in(growth)
        (rung,) = growth.lowest_within(DEFAULT_GAP).rungs
        caps = caps_text(origin_of(rung.mdp).caps_by_name, rung.mdp)
        goal = f"{self.problem.criterion} {self.problem.metric}"
        note = (
            f"the model has no cap, so aoilp uses it with {caps}, where its optimum ({goal}) has "
            "settled. Results near a cap, or for another problem, may differ from those without it."
        )
        warnings.warn(" ".join(filter(None, (note, growth.warning))), stacklevel=4)
        return self.rest(self.problem.on(rung.mdp)).finite()

    def _growth(self, problem: Problem, method: Method) -> CapGrowth[Outcome]:
        """Solve at rising caps, until the optimum settles."""
        assert problem.blueprint
        if problem.criterion.is_average:
            require_no_time_stamps(problem.mdp)
        first = Rung.first(problem.blueprint, underlying(problem.mdp), problem.judged)
        first = replace(first, optimized=problem)
        found: list[Outcome] = []

        def measure(rungs: Sequence[Rung]) -> Measurement[Outcome]:
            measured = self._optimum(problem, method, rungs[0])
            found.append(measured.result)
            return measured

        try:
            return CapGrowth([first], measure).run()
        except SolverFailed as error:
            # A controller is useful even if it is not optimal, and it also works beyond its caps.
            if isinstance(best := error.best or next(reversed(found), None), ControllerSolution):
                named = caps_text(best.caps, best.mdp)
                warning = f"The result has not settled, and may depend on the caps ({named})."
                error.best = replace(uncertified(best), _cap_notes=Lazy.of(CapNotes(warning)))
            raise

    def _optimum(self, problem: Problem, method: Method, rung: Rung) -> Measurement[Outcome]:
        """Solve on one rung. A refusal is a result too, since a low cap may be its cause."""
        try:
            best = self._solved(problem.on(rung.mdp), method)
        except Infeasible as refusal:
            return Measurement(
                refusal, {f"attainable {k}": v for k, v in refusal.attainable.items()}
            )
        except NoStationaryPolicy as refusal:
            return Measurement(refusal, {"not stationary": refusal.objective or 0.0})
        score, width = score_of(best), best.certificate.upper - best.certificate.lower
        visits = visits_in(score.problem, score.occupation(), rung.caps)
        return Measurement(best, {"objective": best.objective}, width, [visits])

    def _solved(self, problem: Problem, method: Method) -> Solution:
        """Solve at fixed caps, and say what they may change."""

        def with_notes(found: Solution) -> Solution:
            measure = Unsaved(partial(self._optimum, problem, Method(tolerance=method.tolerance)))
            caps = origin_of(underlying(found.mdp)).caps_by_name
            return replace(
                found, caps=caps, _cap_notes=Lazy(score_of, found).then(notes_on, measure)
            )

        try:
            return with_notes(self.rest(problem).solve(method))
        except SolverFailed as error:
            error.best = error.best and with_notes(error.best)
            if mixture := vars(error).pop("_mixture", None):
                visits = visits_in(mixture[0], mixture[1], caps_of(problem.mdp))
                if warning := cap_warning(each for each in visits if each.matters()):
                    error.args = (f"{error}. {warning}",)
            raise

    def trace(self, tolerance: float) -> Frontier:
        """With open caps, the curve covers the rates at which it has settled."""
        if not self.problem.blueprint:
            curve = super().trace(tolerance)
            return replace(curve, _warnings=Lazy(_corner_warnings, curve, None))
        growth, (constraint,) = self._growth_for_frontier(), self.problem.constraints
        (own,), (higher,) = growth.lowest_within(SETTLED).rungs, growth.last.rungs

        def optimum_at(level: float) -> Measurement[Outcome]:
            problem = replace(self.problem, constraints=(replace(constraint, level=level),))
            return self._optimum(problem, Method(), higher)

        curve = self.rest(self.problem.on(own.mdp)).trace(tolerance)
        with watch.unlimited():  # the curve so far must not be lost, nor be given unchecked
            curve, note = settled_part(curve, optimum_at)
        return replace(curve, _warnings=Lazy(_corner_warnings, curve, note or growth.warning or ""))

    def _growth_for_frontier(self) -> CapGrowth[Outcome]:
        """Choose caps that suit the unconstrained optimum and, if possible, tight levels."""
        (constraint,) = self.problem.constraints
        growth = self._growth(replace(self.problem, constraints=()), Method())
        loosest = _solution_in(growth).rates[constraint.metric]
        (rung,) = growth.lowest_within(SETTLED).rungs
        tightest = (
            self.rest(self.problem.on(rung.mdp)).trace(_ONLY_THE_ENDS).rates[:: constraint.sign][0]
        )
        for share in _SHARES_OF_THE_RANGE:
            level = float(tightest + share * (loosest - tightest))
            problem = replace(
                self.problem.on(rung.mdp), constraints=(replace(constraint, level=level),)
            )
            with suppress(DoesNotSettle):
                tighter = self._growth(with_open_caps(problem, rung.blueprint), Method())
                if isinstance(tighter.last.measured.result, Solution):
                    return tighter
        return growth

    def score(self, policy: Any) -> Score:
        """With open caps, each policy gets the caps that its own objective needs."""
        measure = partial(self._measured_score, policy)
        if not self.problem.blueprint:
            found = self._scored(self.problem, policy)
            return replace(found, cap_notes=Lazy(notes_on, found, Unsaved(measure)))
        first = Rung.first(
            *self._first_caps_for(policy, self.problem.blueprint), self.problem.judged
        )
        growth = CapGrowth([first], lambda rungs: measure(rungs[0]), policy_can_change=False).run()
        found = growth.last.measured.result
        return replace(found, cap_notes=_notes_after(growth, found, measure, found.caps))

    def _scored(self, problem: Problem, policy: Any) -> Score:
        own = problem.mdp.baselines[policy.name] if isinstance(policy, Baseline) else policy
        return self.rest(problem).score(own)

    def _measured_score(self, policy: Any, rung: Rung) -> Measurement[Score]:
        found = self._scored(self.problem.on(rung.mdp), _beyond_own_caps(policy, rung))
        visits = visits_in(found.problem, found.occupation(), rung.caps)
        return Measurement(found, {"objective": found.objective}, visits=[visits])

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


def _beyond_own_caps(policy: Any, rung: Rung) -> Any:
    """Beyond the caps in its model's rules, a table of actions acts as it does at them."""
    own = None if isinstance(policy, Baseline) or not rung.parameters else mdp_in(policy)
    if own is None or underlying(own) is not own:
        return policy
    tops, rule = {cap.field: cap.top for cap in caps_of(own)}, rule_of(policy)
    return lambda state: rule(clipped(state, tops))


def _solution_in(growth: CapGrowth[Outcome]) -> Solution:
    """Return the last solution, or raise the last refusal."""
    if isinstance(best := growth.last.measured.result, Solution):
        return best
    if named := " and ".join(f"{k} raised to {level:,}" for k, level in growth.last.levels.items()):
        best.args = (f"{best} (with the cap on {named})",)
    raise best


def _notes_after(
    growth: CapGrowth[Any],
    score: Score,
    measure: Callable[[Rung], Measurement[Any]],
    caps: Mapping[str, int],
    record: Growth | None = None,
) -> Lazy[CapNotes]:
    """Return the notes on the caps that were raised, and on any others."""
    raised = [cap.field for cap in growth.last.rungs[0].caps]
    notes = Lazy(notes_on, score, Unsaved(measure), raised).then(_with_warning, growth.warning)
    naming = partial(naming_caps, growth=record, comparison=growth.comparison)
    return notes.then(naming, caps, score.problem.mdp)


def _with_warning(notes: CapNotes, warning: str | None) -> CapNotes:
    return CapNotes(" ".join(filter(None, (warning, notes.warning))) or None, notes.other_rates)


def _corner_warnings(curve: Frontier, on_chosen_caps: str | None) -> CornerWarnings:
    """``on_chosen_caps`` is what was measured of the caps that aoilp chose, or None if nothing."""
    caps = [cap for cap in caps_of(curve.mdp) if on_chosen_caps is None or not cap.is_chosen]
    corners, warning = corner_warnings(curve, caps)
    return CornerWarnings(corners, " ".join(filter(None, (on_chosen_caps, warning))) or None)
