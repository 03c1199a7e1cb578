"""Finding by bisection which corners of a frontier may depend on a cap."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.lazy import Lazy
from aoilp.mdp import Policy, origin_of
from aoilp.problems import Problem
from aoilp.reductions.caps._detection import caps_of
from aoilp.reductions.caps._effects import CapEffect, effects_in
from aoilp.reductions.caps._warnings import cap_warning, caps_text
from aoilp.solvers import CornerWarnings, Frontier, cap_dependent_corners

# Examining a corner takes a policy evaluation, so bisection starts from only this many. If two
# examined corners give the same answer, those between them are assumed to give it too.
_CORNERS_EXAMINED = 12


def corner_warnings(problem: Problem, policies: Sequence[Policy], rates: Floats) -> CornerWarnings:
    if not caps_of(problem.mdp):
        return CornerWarnings()
    effects: dict[int, list[CapEffect]] = {}

    def depends_on_cap(corner: int) -> bool:
        if corner not in effects:
            effects[corner] = effects_in(problem, problem.occupation(policies[corner]))
        return any(effect.matters for effect in effects[corner])

    flags = np.zeros(len(rates), dtype=bool)
    waiting = list(pairwise(np.linspace(0, len(rates) - 1, _CORNERS_EXAMINED).astype(int).tolist()))
    while waiting:
        first, last = waiting.pop()
        if depends_on_cap(first) == depends_on_cap(last) or last - first == 1:
            flags[first:last], flags[last] = depends_on_cap(first), depends_on_cap(last)
        else:
            waiting += [(first, (first + last) // 2), ((first + last) // 2, last)]
    if not len(corners := np.flatnonzero(flags)):
        return CornerWarnings()
    who = (
        f"At {len(corners):,} of {len(rates):,} corners, with {problem.constraints[0].metric} from "
        f"{rates[corners[0]]:.6g} to {rates[corners[-1]]:.6g}, the policy spends up to"
    )
    every = (effect for each in effects.values() for effect in each)
    return CornerWarnings(tuple(corners.tolist()), cap_warning(every, who, can_grow=False))


def without_cap_dependent_corners(curve: Frontier) -> Frontier:
    """Drop the corners at either end that depend on the caps."""
    sure = np.setdiff1d(np.arange(len(curve.rates)), cap_dependent_corners(curve))
    if len(sure) in (0, len(curve.rates)) or sure[-1] - sure[0] >= len(sure):
        return curve
    kept = slice(sure[0], sure[-1] + 1)
    caps = caps_text(origin_of(curve.mdp).caps_by_name, curve.mdp)
    warning = (
        f"The curve is given for {curve.metric} from {curve.rates[sure[0]]:.6g} to "
        f"{curve.rates[sure[-1]]:.6g}, with {caps}. Beyond that range it depends on the caps. For "
        "a point there, call solve with a budget or a floor, which raises the caps as needed."
    )
    parts = {name: getattr(curve, name)[kept] for name in ("rates", "objectives", "policies")}
    return replace(curve, **parts, _warnings=Lazy.of(CornerWarnings((), warning)))
