"""Making the small model's values hold at the cap, where ``preempt`` may gain more than it costs.

Let V be the small model's value plus the worth of the forgotten layers. At the real age x, the
point of the real primal LP is V less a *rebate* w_x, which depends on the summary. The small model
has charged at most the *floor* of the summary: the reach, or its own age if that is more. So each
slot that ends above the floor leaves the surplus x - floor, and the constraints hold if

    w_cap >= the most that V exceeds the cost of ``preempt`` and the value after it,
    w_x   >= P y_(x+1) - slack,  at each pair of ``wait`` and ``sample``,
    y_x   >= discount w_x - (x - floor),  and y never falls as x rises, since the age may fall.

At and below the floor there is no rebate. The amount by which these lines ask for one there is the
*violation*, and lowering the gain by the greatest violation makes the point feasible.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.compiled import compiled
from aoilp._runtime.tolerances import IN_ORDER
from aoilp.approximation._small_model import SmallModel, Solved
from aoilp.approximation._summary import SAMPLE

# Raising y to keep it in order converges geometrically, so a few passes do.
_MOST_PASSES, _MOST_HOLDS = 8, 60


class Rebates:
    """The rebates that some values need, if only ``share`` of each slot's surplus may be used."""

    def __init__(self, model: SmallModel, solved: Solved, reach: int, share: float = 1.0) -> None:
        self._model, self._share = model, share
        self._cap = model.queue.max_age
        self._floor = np.maximum(model.states.age, reach).astype(np.float64)
        self._lowest, self._highest = reach, int(self._floor.max())

        self._slack = np.where(model.pair_action <= SAMPLE, solved.slack, np.inf)
        self._at_cap = _gain_from_preempt(model, solved, reach)

        # y at each real age, left out where it is 0.
        self._carried = {self._cap: self._held_at_cap()}
        self.violations = self._descend()

    def at(self, age: int) -> Floats:
        """Return the rebate of each summary at a real age."""
        return np.where(self._floor < age, self._needed(age), 0.0)

    def settle(self, give_up_above: float = np.inf) -> float:
        """Put y in order, and return the greatest violation, or infinity on giving up."""
        for _ in range(_MOST_PASSES):
            if self.violations.max() > give_up_above:
                return np.inf
            if self._put_in_order() <= IN_ORDER:
                break
            self.violations = self._descend()
        return float(self.violations.max()) + self._disorder()

    def _descend(self) -> Floats:
        """Work out y from the cap down, never lowering it, and return each state's violation."""
        violations = np.zeros(len(self._floor))
        age = self._cap
        while age >= self._lowest:
            watch.checkpoint("Checking the bound at the cap")
            needed = self._needed(age)
            violations = np.where(self._floor == age, needed, violations)
            carried = np.maximum(self._carry(needed, age), self._carried.get(age, 0.0))
            if carried.any():
                self._carried[age] = carried
            elif age > self._highest + 1 and min(self._carried) >= age:
                age = self._highest + 1  # all ages between need still less
            age -= 1
        return violations

    def _needed(self, age: int) -> Floats:
        if age == self._cap:
            return np.maximum(self._at_cap, 0)
        return self._one_slot_before(self._carried.get(age + 1))

    def _one_slot_before(self, carried: Floats | None) -> Floats:
        mdp, needed = self._model.mdp, np.zeros(len(self._floor))
        matrix, carried = mdp.transitions, np.zeros_like(needed) if carried is None else carried
        rows = (matrix.indptr, matrix.indices, matrix.data)
        _raise_to_pairs(needed, mdp.pair_state, *rows, self._slack, carried)
        return needed

    def _carry(self, needed: Floats, age: int, share: float = 1.0) -> Floats:
        surplus = share * self._share * (age - self._floor)
        return np.where(surplus > 0, np.maximum(self._model.discount * needed - surplus, 0), 0.0)

    def _held_at_cap(self) -> Floats:
        """Return y at the cap, raised so far that little is left to put in order below it."""
        carried = self._carry(self._needed(self._cap), self._cap)
        for _ in range(_MOST_HOLDS):
            held = self._carry(self._one_slot_before(carried), self._cap - 1, share=0.5)
            if (held - carried).max() <= IN_ORDER:
                break
            carried = np.maximum(carried, held)
        return carried

    def _disorder(self) -> float:
        """Return the most by which y at some age exceeds y at a higher one."""
        highest, most = np.zeros(len(self._floor)), 0.0
        for age in range(min(self._carried), self._cap + 1):
            carried = self._carried.get(age, 0.0)
            highest = np.maximum(highest, carried)
            most = max(most, float((highest - carried).max()))
        return most

    def _put_in_order(self) -> float:
        disorder = self._disorder()
        if disorder > IN_ORDER:
            for age in range(min(self._carried), self._cap):
                above = self._carried.get(age + 1, 0.0)
                self._carried[age + 1] = np.maximum(self._carried[age], above)
        return disorder


@compiled
def _raise_to_pairs(
    needed: Floats,
    owners: Ints,
    first: Ints,
    reached: Ints,
    chances: Floats,
    slack: Floats,
    carried: Floats,
) -> None:
    """Raise each state's need to the most that  P carried - slack  is at any of its pairs."""
    for pair in range(len(owners)):
        if slack[pair] < np.inf:
            total = -slack[pair]
            for entry in range(first[pair], first[pair + 1]):
                total += chances[entry] * carried[reached[entry]]
            needed[owners[pair]] = max(needed[owners[pair]], total)


def _gain_from_preempt(model: SmallModel, solved: Solved, reach: int) -> Floats:
    """Return the most by which each summary's V can break the constraint of ``preempt``."""
    dynamics = model.dynamics
    outcomes = dynamics.after_preempt(np.arange(model.scope.packets + 1))
    after = np.sum([o.chance * solved.relative[model.index(o.state)] for o in outcomes], axis=0)
    least = np.minimum.accumulate(after[::-1])[::-1][dynamics.fewest_after_preempt(model.states)]
    before = solved.gain + solved.relative + model.most_forgotten(reach)
    return before - model.queue.expensive_cost - model.discount * least
