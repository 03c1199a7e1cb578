"""The same problem at other caps, to measure what the given ones change."""

from weakref import WeakKeyDictionary

import numpy as np

from aoilp._runtime.failures import attempt
from aoilp.mdp import MDP, origin_of, underlying
from aoilp.problems import Problem
from aoilp.reductions.caps._detection import cap_parameters
from aoilp.reductions.caps._ladder import Rung

# A model with more states than this is not solved again at higher caps.
_SMALL = 20_000

_far: WeakKeyDictionary[MDP, Rung | None] = WeakKeyDictionary()


def far_rung(problem: Problem, most_states: int = _SMALL) -> Rung | None:
    """Return the model with every cap that can be raised set far higher, or None.

    A search for a controller is too slow to repeat, so a model with hidden state gives None.
    """
    mdp, origin = underlying(problem.mdp), origin_of(problem.mdp)
    if not origin.blueprint.value or origin.observations or problem.mdp.n_states > most_states:
        return None
    if mdp not in _far:
        _far[mdp] = _climbed(
            Rung(origin.blueprint.value, mdp, cap_parameters(mdp), tuple(problem.judged))
        )
    return _far[mdp]


def _climbed(first: Rung) -> Rung | None:
    rung = first
    with np.errstate(over="ignore", invalid="ignore"):
        while first.levels and (rung is first or not rung.is_far(rung.mdp.n_states)):
            if not (higher := attempt(rung.higher, not rung.is_far(rung.mdp.n_states))):
                break
            rung = higher
    return None if rung is first else rung


def at_other_caps(problem: Problem, most_states: int = _SMALL) -> Problem | None:
    """Return the problem at higher caps; or if it is large, with about half of the states."""
    if rung := far_rung(problem, most_states):
        return problem.on(rung.mdp)
    origin = origin_of(problem.mdp)
    if not (blueprint := origin.blueprint.value) or not blueprint.caps or origin.observations:
        return None
    factors = dict.fromkeys(blueprint.caps, 0.5 ** (1 / len(blueprint.caps)))
    return problem.on(Rung(blueprint, problem.mdp, (), ()).rescaled(factors).mdp)
