"""Whether the rules beyond a cap are the same as at it.

A policy that stays at a cap may be hiding there from a cost that only later values have. Solving at
another cap does not show that, since the policy hides there too. So the rules are called at the
values beyond the cap, nearest first, and only until the caller has seen a difference. Likewise a
policy that keeps away from every cap may be missing a reward beyond them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import SAME_NUMBER, SETTLED
from aoilp.exploration import Step, listed_steps, steps_beyond
from aoilp.mdp import MDP, Layout, layout_of, origin_of
from aoilp.problems import Problem
from aoilp.reductions.caps._cap import Cap, spread_over
from aoilp.reductions.caps._parameters import StepsOf

# Every value up to the first distance is tried, so that an event at one value is seen. From there
# to the second, the distance grows by the factor.
_EVERY_VALUE, _FARTHEST, _SPACING = 1_000, 20_000, 1.3
# The number of values, from the cap down, that show a trend.
_VALUES_OF_A_TREND = 4
_PAIRS_EXAMINED = 200


class Difference(NamedTuple):
    """How some steps differ: in each metric's amount, and in the probabilities of what follows."""

    amounts: Mapping[str, float]
    moves: float


def differences_beyond(
    mdp: MDP, cap: Cap, pairs: Ints, others: Sequence[Cap] = ()
) -> Iterator[Difference]:
    """Yield how these pairs at the cap would differ beyond it.

    The field rises alone, and also together with the ``others`` that are at their caps, since a
    cost may be the least of several fields.
    """
    layout = layout_of(mdp)
    states = mdp.states.at(mdp.pair_state[pairs])
    taken = list(zip(states, map(layout.action_of, pairs), strict=True))
    rules = cap.uncapped_steps or getattr(origin_of(mdp).dynamics.value, "steps", None)
    at_cap = _steps(rules, taken) if rules else []
    given = {name for step in at_cap if step for name in step.amounts}
    # Rules that still have their cap may hide the difference, and an added metric is not in them.
    if not cap.uncapped_steps or any(
        layout.metrics[name][pairs].any() for name in layout.metrics.keys() - given
    ):
        yield _trend(layout, cap, taken)
    if not (rules and any(at_cap)):
        return
    # What happens only at a cap in the rules, such as the fine at a deadline, is no difference.
    references = [at_cap]
    if not cap.uncapped_steps:
        below = cap.levels[cap.levels < cap.top].max().item()
        references.append(
            _steps(rules, [(cap.moved(state, below), action) for state, action in taken])
        )
    is_shared = any(other is not cap and other.is_at(state) for other in others for state in states)
    for rise in _rises():
        watch.checkpoint()
        for caps in [[cap], others] if is_shared else [[cap]]:
            moved = [(_risen(state, caps, rise), action) for state, action in taken]
            beyond, compare = _steps(rules, moved), partial(_difference, [cap, *others])
            found = [_greatest(map(compare, reference, beyond)) for reference in references]
            yield min(found, key=lambda each: (sum(each.amounts.values()), each.moves))


def _rises() -> Iterator[int]:
    rise = 1
    while rise <= _FARTHEST:
        yield rise
        rise = rise + 1 if rise < _EVERY_VALUE else int(_SPACING * rise)


def _risen(state: Any, caps: Sequence[Cap], rise: int) -> Any:
    for cap in caps:
        state = cap.moved(state, cap.top + rise) if cap.is_at(state) else state
    return state


def _steps(rules: StepsOf, taken: Sequence[tuple[Any, Any]]) -> list[Step | None]:
    """Return each step; an empty one if its action is not allowed, or None if the rules fail."""
    answers = attempt(rules, [state for state, _ in taken]) or [None] * len(taken)
    return [
        steps and steps.get(action, Step({}, {}))
        for steps, (_, action) in zip(answers, taken, strict=True)
    ]


def _trend(layout: Layout, cap: Cap, taken: Sequence[tuple[Any, Any]]) -> Difference:
    """Return the change from one value to the next just below the cap.

    It is the second largest such change, so that one jump, as at a deadline, does not count.
    """
    levels = np.unique(cap.levels)[::-1][:_VALUES_OF_A_TREND].tolist()
    trends = []
    for state, action in taken:
        steps = [listed_steps(layout, cap.moved(state, level)).get(action) for level in levels]
        compared = replace(cap, top=levels[-1])
        changes = [_difference([compared], *two) for two in pairwise(filter(None, steps))]
        if len(changes) > 1:
            amounts = {
                name: sorted(c.amounts.get(name, 0.0) for c in changes)[-2]
                for name in layout.metrics
            }
            trends.append(Difference(amounts, sorted(change.moves for change in changes)[-2]))
    return _greatest(trends)


def _difference(caps: Sequence[Cap], first: Step | None, second: Step | None) -> Difference:
    if first is None or second is None:
        return Difference({}, 0.0)
    names = first.amounts.keys() | second.amounts.keys()
    both = {k: (first.amounts.get(k, 0.0), second.amounts.get(k, 0.0)) for k in names}
    # An expected amount is rounded differently if only the probabilities change.
    amounts = {
        k: abs(a - b) for k, (a, b) in both.items() if not math.isclose(a, b, rel_tol=SAME_NUMBER)
    }
    before, after = _successors(caps, first), _successors(caps, second)
    moves = sum(
        max(probability - after.get(state, 0.0), 0.0) for state, probability in before.items()
    )
    return Difference(amounts, moves)


def _successors(caps: Sequence[Cap], step: Step) -> dict[Any, float]:
    """Return the successors, with all high values of a field as one: a queue falls only by 1."""
    probabilities: dict[Any, float] = {}
    for state, probability in step.successors.items():
        for cap in caps:
            state = cap.moved(state, cap.top) if 2 * cap.level_in(state) > cap.top else state
        probabilities[state] = probabilities.get(state, 0.0) + probability
    return probabilities


def _greatest(differences: Iterable[Difference]) -> Difference:
    amounts: dict[str, float] = {}
    moves = 0.0
    for each in differences:
        amounts |= {name: max(size, amounts.get(name, 0.0)) for name, size in each.amounts.items()}
        moves = max(moves, each.moves)
    return Difference(amounts, moves)


def is_better_beyond(problem: Problem, mdp: MDP, caps: Sequence[Cap]) -> bool:
    """Say whether a state beyond the caps of ``mdp`` has a better amount than any within them.

    A policy might then go there, although it has no reason to come near the caps. The gain is
    weighted by the best chance of getting that far, and by the discount.
    """
    layout, tops = layout_of(mdp), {cap.field: cap.top for cap in caps}
    reach = max(
        ((problem.discount * _best_chance_to_stay(layout, cap)) ** cap.top for cap in caps),
        default=0.0,
    )
    signs = {each.metric: each.sign for each in problem.constraints}
    signs[problem.metric] = problem.sign
    for metric in signs.keys() & layout.metrics.keys() if reach else ():
        costs = float(signs[metric]) * layout.metrics[metric]
        best = costs.argmin()
        enough = SETTLED * np.abs(costs).mean()
        for state in mdp.states.at(np.array([layout.parts.pair_state[best], mdp.n_states - 1])):
            steps = (step for _, step in steps_beyond(mdp, state, tops) if metric in step.amounts)
            gains = (costs[best] - signs[metric] * step.amounts[metric] for step in steps)
            if any(reach * gain > enough for gain in gains):
                return True
    return False


def _best_chance_to_stay(layout: Layout, cap: Cap) -> float:
    """Return the greatest probability with which the field would go on rising from its cap."""
    is_at_cap = cap.levels == cap.top
    pairs = spread_over(np.flatnonzero(is_at_cap[layout.parts.pair_state]), _PAIRS_EXAMINED)
    return min(float((layout.parts.transitions[pairs] @ is_at_cap).max()), 1.0)
