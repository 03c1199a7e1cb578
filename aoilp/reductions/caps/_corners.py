"""Which corners of a frontier depend on a cap, found by bisection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp._runtime.tolerances import SETTLED
from aoilp.mdp import origin_of
from aoilp.problems import problem_of
from aoilp.reductions.caps._cap import Cap
from aoilp.reductions.caps._growth import Measurement
from aoilp.reductions.caps._visits import Visits, visits_in
from aoilp.reductions.caps._warnings import cap_warning, caps_text
from aoilp.solvers import CornerWarnings, Frontier

# Examining a corner takes a solve, so bisection starts from only this many. If two examined corners
# give the same answer, those between them are assumed to give it too.
_CORNERS_EXAMINED = 8


def corner_warnings(curve: Frontier, caps: Sequence[Cap]) -> CornerWarnings:
    """Warn of the corners whose policies reach one of these caps."""
    problem, rates, reached = problem_of(curve), curve.rates, list[Visits]()

    def reaches_a_cap(corner: int) -> bool:
        visits = visits_in(problem, problem.occupation(curve.policies[corner]), caps)
        reached.extend(own := [each for each in visits if each.matters()])
        return bool(own)

    if not caps or not len(corners := _corners_where(reaches_a_cap, len(rates))):
        return CornerWarnings()
    who = (
        f"At {len(corners):,} of {len(rates):,} corners, with {curve.metric} from "
        f"{rates[corners[0]]:.6g} to {rates[corners[-1]]:.6g}, the policy spends up to"
    )
    return CornerWarnings(tuple(corners.tolist()), cap_warning(reached, who, can_grow=False))


def settled_part(
    curve: Frontier, optimum_at: Callable[[float], Measurement[Any]]
) -> tuple[Frontier, str | None]:
    """Return the curve from its unconstrained end, for as far as it is the same at higher caps.

    ``optimum_at`` solves there, for a level of the constraint. If corners are dropped, a sentence
    says so.
    """
    (constraint,), count = problem_of(curve).constraints, len(curve.rates)

    def differs(corner: int) -> bool:
        higher = optimum_at(float(curve.rates[corner]))
        return higher.differs_from(float(curve.objectives[corner]), SETTLED)

    if not len(unsettled := _corners_where(differs, count)):
        return curve, None
    if constraint.sign > 0:
        kept = slice(min(unsettled[-1] + 1, count - 1), count)
    else:
        kept = slice(0, max(unsettled[0], 1))
    rates, caps = curve.rates[kept], caps_text(origin_of(curve.mdp).caps_by_name, curve.mdp)
    note = (
        f"The curve is given for {curve.metric} from {rates[0]:.6g} to {rates[-1]:.6g}, where it "
        f"is the same with {caps} and with higher caps. For a point beyond that range, call solve "
        "with a budget or a floor, which raises the caps as needed."
    )
    return replace(
        curve, rates=rates, objectives=curve.objectives[kept], policies=curve.policies[kept]
    ), note


def _corners_where(test: Callable[[int], bool], count: int) -> Ints:
    holds, flags = cache(test), np.zeros(count, dtype=bool)
    waiting = list(pairwise(np.linspace(0, count - 1, _CORNERS_EXAMINED).astype(int).tolist()))
    while waiting:
        first, last = waiting.pop()
        if holds(first) == holds(last) or last - first == 1:
            flags[first:last], flags[last] = holds(first), holds(last)
        else:
            waiting += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return np.flatnonzero(flags)
