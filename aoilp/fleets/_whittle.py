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
from aoilp.errors import SolverFailed
from aoilp.fleets._arm import Arm, LostAccuracy
from aoilp.fleets._indices import Indices
from aoilp.fleets._lines_by_elimination import LinesByElimination
from aoilp.fleets._lines_by_updates import LinesByUpdates
from aoilp.mdp import MDP, metric_of
from aoilp.reductions import finite_problem, pose

# If a factorisation takes at most this much work, refactorising is as fast as a rank-one update.
_QUICK_WORK_PER_STATE, _QUICK_WORK = 200, 20_000
_MOST_SWITCHES_PER_STATE = 50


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
            they get the caps at which the optimum settles, and a warning names them.
        metric: What the sources compete for. The action that uses more of it is the active one.

    The other arguments are those of `solve`.

    Raises:
        SolverFailed: If parts of the chain are too weakly connected for double precision.
    """
    options = {"discount": discount, "average": average, "minimize": minimize, "maximize": maximize}
    with watch.limited(time_limit):
        problem = finite_problem(pose(mdp, "whittle", **options))
        mdp = problem.mdp
        arm = Arm.of(mdp, problem.cost, metric_of(mdp, metric), problem.discount)
        arm.require_a_choice(metric)
        indices, not_indexable = indices_of(arm)
    first = min(not_indexable, default=None)
    return Indices(
        frozen(indices),
        first is None,
        None if first is None else mdp.states[first],
        mdp,
        metric,
        problem.discount if problem.discount < 1 else None,
        () if first is None else not_indexable[first],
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
