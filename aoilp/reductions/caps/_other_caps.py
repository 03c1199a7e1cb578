"""The same problem at other caps, to measure what the given ones change."""

from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp._runtime.failures import attempt
from aoilp.mdp import MDP, origin_of, underlying
from aoilp.models import Blueprint
from aoilp.problems import Problem
from aoilp.reductions.caps._detection import cap_parameters
from aoilp.reductions.caps._ladder import Rung

# A model with more states than this is not solved again at higher caps.
_SMALL = 20_000

_far: WeakKeyDictionary[MDP, dict[Hashable, Rung | None]] = WeakKeyDictionary()


def far_rung(
    problem: Problem, parameters: tuple[str, ...], most_states: int = _SMALL
) -> Rung | None:
    """Return the model with far higher values of the chosen caps and of ``parameters``, or None."""
    mdp, blueprint = underlying(problem.mdp), _blueprint_of(problem)
    if not blueprint or problem.mdp.n_states > most_states:
        return None
    known, judged = _far.setdefault(mdp, {}), tuple(problem.judged)
    if (key := (parameters, judged, problem.sign, problem.discount)) not in known:
        known[key] = _climbed(Rung(blueprint, mdp, parameters, judged, problem))
    return known[key]


def with_other_chosen_caps(problem: Problem, most_states: int = _SMALL) -> Problem | None:
    """Return the problem at higher caps; or if it is large, with about half of the states."""
    if not (blueprint := _blueprint_of(problem)) or not blueprint.caps:
        return None
    if rung := far_rung(problem, (), most_states):
        return problem.on(rung.mdp)
    factors = dict.fromkeys(blueprint.caps, 0.5 ** (1 / len(blueprint.caps)))
    return problem.on(Rung(blueprint, problem.mdp, (), ()).rescaled(factors).mdp)


def with_higher_own_caps(problem: Problem, most_states: int = _SMALL) -> Problem | None:
    """Return the problem with the parameters raised that seem to be caps, if it is small."""
    parameters = cap_parameters(problem.mdp) if _blueprint_of(problem) else ()
    rung = far_rung(problem, parameters, most_states) if parameters else None
    return problem.on(rung.mdp) if rung else None


def _blueprint_of(problem: Problem) -> Blueprint | None:
    """A search for a controller is too slow to repeat, so a model with hidden state gives None."""
    origin = origin_of(problem.mdp)
    return None if origin.observations else origin.blueprint.value


def _climbed(first: Rung) -> Rung | None:
    rung = first
    with np.errstate(over="ignore", invalid="ignore"):
        while first.levels and (rung is first or not rung.is_far(rung.mdp.n_states)):
            if not (higher := attempt(rung.higher, not rung.is_far(rung.mdp.n_states))):
                break
            rung = higher
    # The problem would keep alive the MDP under which this rung is cached.
    return None if rung is first else replace(rung, optimized=None)


def numbers_in(other: MDP, mdp: MDP) -> Ints:
    """Return the number that each state of ``mdp`` has in ``other``, or -1."""
    numbers = map(other.states.find, mdp.states)
    return np.array([-1 if number is None else number for number in numbers])
