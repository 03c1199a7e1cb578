"""Whittle's indices by the parametric simplex method, with a test of indexability.

The index is from Whittle, "Restless bandits: activity allocation in a changing world" (1988). A
source pays its cost plus a price (a Lagrange multiplier) for each unit of a metric. Of a state's
two actions, the one that uses more is *active* and the other *passive*. Under a fixed policy, the
extra cost of the active action in each state is a line,  a + b * price.  As the price rises, the
policy stays optimal until one of these lines crosses zero, and that state then switches its action.
The source is *indexable* if no state ever switches back to active. A state's index is then the
price at which it turns passive.

Under the average criterion the index is the limit of the discounted one as the discount tends to 1.
This exists however many recurrent classes a policy has.
"""

from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, frozen
from aoilp._runtime.compiled import compiled
from aoilp._runtime.failures import attempt
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import DEFAULT_GAP, SETTLED
from aoilp.errors import SolverFailed
from aoilp.fleets._arm import Arm, LostAccuracy
from aoilp.fleets._indices import Indices
from aoilp.fleets._lines_by_elimination import LinesByElimination
from aoilp.fleets._lines_by_updates import LinesByUpdates
from aoilp.mdp import MDP, metric_of, origin_of
from aoilp.problems import Problem, problem_of
from aoilp.reductions import (
    cap_parameters,
    caps_text,
    numbers_in,
    pose,
    solve_posed,
    with_higher_own_caps,
    with_other_chosen_caps,
)

# If a factorisation takes at most this much work, refactorising is as fast as a rank-one update.
_QUICK_WORK_PER_STATE, _QUICK_WORK = 200, 20_000
_MOST_SWITCHES_PER_STATE = 50
# The work grows with the square of the states, so a larger source is not tried at higher caps.
_MOST_STATES_RAISED = 1_000


class AdvantageLines(Protocol):
    """Each state's advantage of active over passive,  a + b * price,  as the policy changes.

    Attributes:
        active: Whether the policy is active in each state.
        lines: Shape (S, 4): a and b in each state, and the rounding error of each.
        may_jump: Whether a switch at a tie, to or from this policy, may change the value of some
            line at the current price. That can happen only under the average criterion.
    """

    active: Flags
    lines: Floats
    may_jump: bool

    def switch(self, state: int) -> None: ...

    def confirm(self) -> None: ...


def whittle(
    mdp: MDP | Any,
    metric: str,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    time_limit: float | None = None,
) -> Indices:
    """Return Whittle's index of every state, and whether the source is indexable.

    Args:
        mdp: An MDP or a model, with at most two actions in each state. If the rules have no cap,
            they get the caps at which the optimum settles. An index that differs at other caps
            is then NaN, and ``cap_warning`` says where those begin.
        metric: What the sources compete for. The action that uses more of it is the active one.

    The other arguments are those of `solve`.

    Raises:
        SolverFailed: If parts of the chain are too weakly connected for double precision.
    """
    options = {"discount": discount, "average": average, "minimize": minimize, "maximize": maximize}
    with watch.limited(time_limit):
        problem = pose(mdp, "whittle", **options)
        if problem.blueprint:
            problem = problem_of(solve_posed(problem))
        indices, not_indexable = _indices_in(problem, metric)
        note = None
        if other := with_other_chosen_caps(problem, _MOST_STATES_RAISED):
            is_settled = _agree(indices, problem, other, metric)
            indices[~is_settled] = np.nan
            not_indexable = {k: prices for k, prices in not_indexable.items() if is_settled[k]}
            note = _settled_note(problem.mdp, is_settled)
    first = min(not_indexable, default=None)
    return Indices(
        indices=frozen(indices),
        indexable=first is None,
        counterexample=None if first is None else problem.mdp.states[first],
        mdp=problem.mdp,
        metric=metric,
        discount=problem.criterion.options.get("discount"),
        _turning_prices=() if first is None else not_indexable[first],
        _cap_warning=Lazy.of(note)
        if note
        else Lazy(_warning_on_own_caps, indices, problem, metric),
    )


def _indices_in(problem: Problem, metric: str) -> tuple[Floats, dict[int, tuple[float, float]]]:
    arm = Arm.of(problem.mdp, problem.cost, metric_of(problem.mdp, metric), problem.discount)
    arm.require_a_choice(metric)
    return indices_of(arm)


def _agree(indices: Floats, problem: Problem, other: Problem, metric: str) -> Flags:
    """Mark the states whose indices are the same in the problem at ``other`` caps."""
    numbers = numbers_in(other.mdp, problem.mdp)
    theirs = _indices_in(other, metric)[0][numbers]
    typical = np.median(np.abs(np.append(indices[np.isfinite(indices)], 0.0)))
    return (numbers >= 0) & np.isclose(
        indices, theirs, SETTLED, DEFAULT_GAP * typical, equal_nan=True
    )


def _settled_note(mdp: MDP, is_settled: Flags) -> str | None:
    if is_settled.all():
        return None
    caps, first = origin_of(mdp).caps_by_name, mdp.states.label_of(int(is_settled.argmin()))
    return (
        f"With {caps_text(caps, mdp)}, the indices of {is_settled.sum():,} states are the same as "
        f"at other caps. The others have not settled, and are NaN; the first is state {first}."
    )


def _warning_on_own_caps(indices: Floats, problem: Problem, metric: str) -> str | None:
    mdp, higher = problem.mdp, with_higher_own_caps(problem, _MOST_STATES_RAISED)
    is_same = attempt(_agree, indices, problem, higher, metric) if higher else None
    if is_same is None or is_same.all():
        return None
    return (
        f"With a higher {' and '.join(cap_parameters(mdp))}, the indices of {(~is_same).sum():,} "
        f"states would change; the first is state {mdp.states.label_of(int(is_same.argmin()))}."
    )


def indices_of(arm: Arm) -> tuple[Floats, dict[int, tuple[float, float]]]:
    """Return the indices, and the first two switching prices of each state that has no index."""
    indices = np.where(arm.amounts[1::2, 1] > arm.amounts[:, 1].min(), np.inf, -np.inf)
    indices[arm.differs] = np.inf
    not_indexable = {}
    ordered, numbers = arm.in_fill_reducing_order()
    for place, prices in _switching_prices(ordered).items():
        state = int(numbers[place])
        if prices and arm.differs[state]:
            indices[state] = prices[0][0] + 0.0 if len(prices) == 1 else np.nan
            if len(prices) > 1:
                not_indexable[state] = (prices[0][0], prices[1][0])
    return indices, not_indexable


def _switching_prices(arm: Arm) -> dict[int, list[tuple[float, float]]]:
    lines = LinesByElimination.within(arm, _QUICK_WORK_PER_STATE * arm.size + _QUICK_WORK)
    if lines is None:
        with suppress(LostAccuracy):
            return _parametric_simplex(LinesByUpdates(arm))
        lines = LinesByElimination.within(arm, np.inf)
        assert lines is not None
    try:
        return _parametric_simplex(lines)
    except LostAccuracy:
        raise SolverFailed(
            "rounding hides which action is better in some states, so the indices cannot be found; "
            "use a discount further from 1, or fewer states"
        ) from None


def _parametric_simplex(policy: AdvantageLines) -> dict[int, list[tuple[float, float]]]:
    """Raise the price from -inf; return each state's switching prices, each with its error."""
    size = len(policy.active)
    switches: dict[int, list[tuple[float, float]]] = {}
    price, price_error, has_jumped = -np.inf, 0.0, True
    for count in range(_MOST_SWITCHES_PER_STATE * size):
        if count % 64 == 0:
            watch.checkpoint(f"Finding indices: {len(switches):,} of {size:,} states")
        state, crossing, margin = _next_switch(policy.lines, policy.active, price, has_jumped)
        if state < 0:
            policy.confirm()
            return switches
        if crossing > price + price_error + margin:
            has_jumped = False
        if crossing > price:
            price, price_error = crossing, margin
        own = switches.setdefault(state, [])
        if own and price <= own[-1][0] + own[-1][1] + price_error + margin:
            own.pop()  # two switches at the same price cancel
        else:
            own.append((price, price_error + margin))
        has_jumped |= policy.may_jump
        policy.switch(state)
        has_jumped |= policy.may_jump
    raise LostAccuracy


@compiled
def _next_switch(
    lines: Floats, active: Flags, price: float, has_jumped: bool
) -> tuple[int, float, float]:
    """Return the state that switches next, or -1; the price at which it does; and its error."""
    found, least, margin = -1, np.inf, 0.0
    for state in range(len(active)):
        sign = 1.0 if active[state] else -1.0
        loss, slope = sign * lines[state, 0], sign * lines[state, 1]
        loss_noise, slope_noise = lines[state, 2], lines[state, 3]
        if has_jumped:  # after a jump, the state's current action may already be the worse one
            if abs(slope) <= slope_noise:
                is_worse = loss > loss_noise
            elif price == -np.inf:
                is_worse = slope < 0
            else:
                is_worse = loss + slope * price > loss_noise + abs(price) * slope_noise
            if is_worse:
                return state, price, 0.0
        if slope > slope_noise and -loss < (least + margin) * slope:
            # Compare upper ends, so that an inaccurate crossing does not precede an accurate one.
            crossing = -loss / slope
            error = (loss_noise + abs(crossing) * slope_noise) / (slope - slope_noise)
            if crossing + error < least + margin:
                found, least, margin = state, crossing, error
    return found, least, margin
