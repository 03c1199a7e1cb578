"""Finds an optimal policy that is a threshold in one feature, or two states that rule it out.

An action is optimal where its advantage is 0, so ties leave a range of optimal thresholds. Under
constraints, only part of that range is feasible. All thresholds are then shifted by one amount,
found by Brent's method, at which a binding constraint's rate equals that of the solution. The
resulting policy is evaluated exactly before it is called optimal.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.tolerances import COUNTS_AS_OPTIMAL, SHIFT_ACCURACY
from aoilp.chains import Occupation
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.mdp import MDP, Policy, features_of, label, origin_of, underlying
from aoilp.problems import problem_of
from aoilp.reductions import cap_parameters, caps_text, with_higher_own_caps, with_other_chosen_caps
from aoilp.rules._lines import Intervals, ThresholdLines
from aoilp.rules._optimum import Optimum
from aoilp.rules._settled import confirmed_states, reach_of_lines
from aoilp.rules._threshold_table import Thresholds
from aoilp.rules._tree import Table, numeric
from aoilp.solvers import Solution

_MOST_ROUNDS = 50


def thresholds(
    solution: Solution,
    feature: str = "age",
    *,
    action: Any = None,
    by: Sequence[str] | None = None,
    time_limit: float | None = None,
) -> Thresholds:
    """Tell whether an optimal policy takes an action once ``feature`` reaches a threshold.

    Where actions tie, the policy found may differ from the solution's own.

    Args:
        action: By default, the one that the policy switches to as the feature grows.
        by: The features on which the threshold may depend; by default, all the others.
        time_limit: In seconds.
    """
    optimum, features = Optimum(solution), features_of(solution.mdp)
    checks.one_of("feature", feature, features.names)
    by = [name for name in features.names if name != feature] if by is None else by
    others = [name for name in features.names if name != feature]
    by = [checks.one_of("other feature", n, others) for n in ([by] if isinstance(by, str) else by)]
    with watch.limited(time_limit):
        watch.checkpoint("Looking for thresholds")
        table = {name: numeric(column) for name, column in features.table().items()}
        keys = {name: table[name] for name in by}

        def lines_of(number: int, rising: bool = True) -> ThresholdLines:
            watch.checkpoint()
            return ThresholdLines(solution.policy, number, table[feature], [*keys.values()], rising)

        rising = max(map(lines_of, _actions(solution, action)), key=ThresholdLines.trend)
        directions = sorted([rising, lines_of(rising.action, False)], key=lambda d: -d.trend())
        searches = [_ThresholdSearch(optimum, lines) for lines in directions]
        # Near a cap that aoilp chose, the policy may be that of the capped model alone.
        every_state = np.ones(solution.mdp.n_states, dtype=bool)
        other = with_other_chosen_caps(optimum.problem)
        is_settled = confirmed_states(solution, other) if other else every_state
        scopes = [every_state] if is_settled.all() else [every_state, is_settled]
        for everywhere, scope, search in product((True, False), scopes, searches):
            if found := search.run(everywhere, scope):
                result = _with_table(feature, keys, search.lines, found, everywhere, is_settled)
                return _with_cap_warning(result, solution, keys, search.lines, bool(other))
        first, second = solution.mdp.states.at(searches[0].counterexample(scopes[-1]))
        return Thresholds(
            feature=feature,
            action=solution.mdp.actions[directions[0].action],
            rising=directions[0].rising,
            by=tuple(keys),
            counterexample=(first, second),
            cap_warning=solution.cap_warning,
        )


def _actions(solution: Solution, action: Any) -> list[int]:
    """Return the numbers of the actions to examine.

    If none is given, they are all those that the policy takes in a state that has a choice.
    """
    mdp: MDP = solution.mdp
    has_choice = np.bincount(mdp.pair_state)[mdp.pair_state] > 1
    if not has_choice.any():
        raise InvalidInput("no state of this model has a choice of action, so none has a threshold")
    if action is None:
        return np.unique(mdp.pair_action[has_choice & (solution.policy.probabilities > 0)]).tolist()
    numbers = {label(mdp.actions[n]): n for n in np.unique(mdp.pair_action[has_choice]).tolist()}
    return [numbers[checks.one_of("optional action", label(action), numbers)]]


class _Found(NamedTuple):
    thresholds: Floats
    is_set: Flags
    policy: Policy
    is_always: Flags | None = None


class _ThresholdSearch:
    def __init__(self, optimum: Optimum, lines: ThresholdLines) -> None:
        self.optimum, self.lines = optimum, lines
        self.weights = self._weights(optimum.occupation)
        self.own = lines.policy_intervals()

    def run(self, everywhere: bool, scope: Flags) -> _Found | None:
        """Try the policy's own actions first, and then all that tie, in the states of ``scope``."""
        lines = self.lines
        counts = scope[lines.states]
        is_required = ((self.weights[lines.states] > 0) | everywhere) & counts
        for intervals in (self.own, lines.optimal_intervals(self.optimum.optimal_pairs)):
            if found := self._within_intervals(intervals, is_required, counts):
                return found
        return None

    def counterexample(self, scope: Flags) -> Ints:
        """Return two states that rule out a threshold; if possible, visited ones in ``scope``."""
        lines, weights = self.lines, self.weights
        is_visited, counts = weights[lines.states] > 0, scope[lines.states]
        strict = lines.optimal_intervals(self.optimum.optimal_pairs)
        for is_required in (is_visited & counts, counts, is_visited, np.ones_like(counts)):
            for intervals in (strict, self.own):
                if (states := lines.conflict(intervals, is_required, weights)) is not None:
                    return states
        raise SolverFailed(
            "evaluating the solution's policy did not reproduce its objective; solve again"
        )

    def _within_intervals(
        self, intervals: Intervals, is_required: Flags, counts: Flags
    ) -> _Found | None:
        """Return optimal thresholds within the intervals of the required states, or None."""
        lines = self.lines
        for _ in range(_MOST_ROUNDS):
            watch.checkpoint()
            allowed = lines.intersection(intervals, is_required)
            if (allowed.low > allowed.high).any():
                return None
            is_set = np.bincount(lines.line, is_required) > 0
            nearest = np.clip(lines.intersection(self.own, is_required).high, *allowed)
            found, occupation = self._within_constraints(nearest, allowed, is_set)
            # Under these thresholds the policy may visit more states, which are then required too.
            wider = is_required | ((self._weights(occupation)[lines.states] > 0) & counts)
            if (wider == is_required).all():
                if not self.optimum.is_reached_by(occupation, COUNTS_AS_OPTIMAL):
                    return None
                is_below = is_required & (lines.place < found.thresholds[lines.line])
                return found._replace(is_always=np.bincount(lines.line, is_below) == 0)
            is_required = wider
        return None

    def _within_constraints(
        self, nearest: Floats, allowed: Intervals, is_set: Flags
    ) -> tuple[_Found, Occupation]:
        problem, solution = self.optimum.problem, self.optimum.solution
        alternatives = self.lines.alternatives(self.optimum.advantages)

        def shifted(shift: float) -> tuple[_Found, Occupation]:
            watch.checkpoint()
            moved = np.clip(nearest + shift, *allowed)
            policy = self.lines.policy_at(moved, is_set, alternatives)
            return _Found(moved, is_set, policy), problem.occupation(policy)

        def rate_error(shift: float, metric: str) -> float:
            return problem.rates(shifted(shift)[1])[metric] - solution.rates[metric]

        result, reach = shifted(0.0), len(self.lines.values)
        for metric in solution.binding:
            for end in (-reach, reach):
                if self.optimum.is_reached_by(result[1], COUNTS_AS_OPTIMAL):
                    return result
                if rate_error(0.0, metric) * rate_error(end, metric) <= 0:
                    shift = brentq(rate_error, 0.0, end, (metric,), SHIFT_ACCURACY, disp=False)
                    result = shifted(shift)
        return result

    def _weights(self, occupation: Occupation) -> Floats:
        mdp = self.optimum.problem.mdp
        weights = np.bincount(mdp.pair_state[occupation.pairs], occupation.weights, mdp.n_states)
        return weights.astype(np.float64, copy=False)


def _with_table(
    feature: str,
    keys: Table,
    lines: ThresholdLines,
    found: _Found,
    everywhere: bool,
    is_settled: Flags,
) -> Thresholds:
    assert found.is_always is not None
    values = [*lines.values.tolist(), math.inf if lines.rising else -math.inf]
    reaches = reach_of_lines(lines, is_settled)
    table, chances, up_to = (dict[tuple[float, ...], float]() for _ in range(3))
    always, unsettled = set(), set()
    # If no line switches, the action may as well be one that stops beyond the cap.
    switches = found.is_set & ~found.is_always & (found.thresholds < len(lines.values))
    is_seen_to_rise = lines.rising and switches.any()
    for line, key in enumerate(_keys_of(lines, keys)):
        place, reach = float(found.thresholds[line]), float(reaches[line])
        threshold, is_always = values[int(place)], found.is_always[line]
        # These say what is done at every value, including those beyond the line's reach.
        is_open = math.isinf(threshold) or (is_always and not is_seen_to_rise)
        if reach < (0 if is_open else abs(threshold)):
            unsettled.add(key)
        elif found.is_set[line]:
            table[key] = threshold
            chances |= {key: 1 - place % 1} if place % 1 else {}
            always |= {key} if is_always else set()
            up_to |= {key: reach} if is_open and reach < math.inf else {}
    return Thresholds(
        feature=feature,
        action=lines.policy.mdp.actions[lines.action],
        rising=lines.rising,
        everywhere=everywhere,
        by=tuple(keys),
        table=table,
        chances=chances,
        always=frozenset(always),
        up_to=up_to,
        unsettled=frozenset(unsettled),
        policy=found.policy,
    )


def _keys_of(lines: ThresholdLines, keys: Table) -> list[tuple[float, ...]]:
    columns = [column[lines.examples].tolist() for column in keys.values()]
    return list(zip(*columns, strict=True)) or [()]


def _with_cap_warning(
    found: Thresholds, solution: Solution, keys: Table, lines: ThresholdLines, is_compared: bool
) -> Thresholds:
    """Say what is not known of the table. A cap in the user's rules changes no row."""
    warning, problem = solution.cap_warning, problem_of(solution)
    if not warning and origin_of(underlying(solution.mdp)).caps and not is_compared:
        warning = (
            f"These thresholds are those with {caps_text(solution.caps, solution.mdp)}. They could "
            "not be compared with those at other caps, so one near a cap may be wrong."
        )
    if not warning and (higher := with_higher_own_caps(problem)):
        reaches = reach_of_lines(lines, confirmed_states(solution, higher))
        reach_of = dict(zip(_keys_of(lines, keys), reaches.tolist(), strict=True))
        needed = {key: abs(threshold) for key, threshold in found.table.items()} | dict(found.up_to)
        if changed := sum(reach_of[key] < reach for key, reach in needed.items()):
            warning = (
                f"With a higher {' and '.join(cap_parameters(solution.mdp))}, {changed:,} of these "
                f"{len(needed):,} thresholds would change. Remove the cap to get the settled ones."
            )
    return replace(found, cap_warning=warning)
