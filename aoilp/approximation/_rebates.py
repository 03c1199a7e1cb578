"""The rebates, which make the small model's values feasible for ``preempt`` at the cap.

They are found by backward induction over the real age x; see "The rebate" in
docs/large-queue-proof.md. Let V be the small model's value plus the worth of the forgotten layers.
The point of the real primal LP is V minus a *rebate* w_x, which depends on the summary. In a slot,
V charges at most the summary's *charged age* m, the greater of the reach and the summary's own age.
So a slot that ends at x > m leaves the surplus x - m, and the constraints hold if

    w_cap >= the most by which V exceeds the cost of ``preempt`` plus the value after it,
    w_x   >= P q_(x+1) - slack,  at each pair of ``wait`` and ``sample``,
    q_x   >= discount w_x - (x - m),  where q >= 0 is *carried* back to the slot before,

and if q is nondecreasing in x, which is needed because the age may fall. There is no rebate at
x <= m. What these lines require at x = m is the *violation*, and lowering the gain by the greatest
violation makes the point feasible.
"""

import math

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import IN_ORDER
from aoilp.approximation._small_model import SmallModel, Solved
from aoilp.shared_queue import SAMPLE

# Raising q to make it monotone converges geometrically, so a few passes are enough.
_MOST_PASSES, _MOST_CAP_PASSES = 8, 60


class Rebates:
    """The rebates that ``solved`` needs, if only ``share`` of each slot's surplus may be used."""

    def __init__(self, model: SmallModel, solved: Solved, reach: int, share: float = 1.0) -> None:
        self._model, self._share = model, share
        self._cap = model.queue.max_age
        self._charged_age = np.maximum(model.states.age, reach).astype(np.float64)
        self._lowest = reach

        self._slack = np.where(model.pair_action <= SAMPLE, solved.slack, np.inf)
        self._at_cap = _gain_from_preempt(model, solved, reach)

        # The small model is solved only to a gap, so some slack is negative. Above the age
        # `_highest`, the surplus of a single slot pays for that.
        self._negative_slack = self._one_slot_before(None)
        self._highest = int(self._charged_age.max()) + math.ceil(self._negative_slack.max() / share)

        # q at each real age, left out where it is 0.
        self._carried = {self._cap: self._carried_at_cap()}
        self.violations = self._induct_backwards()

    def at(self, age: int) -> Floats:
        """Return the rebate of each summary at a real age."""
        return np.where(self._charged_age < age, self._needed(age), 0.0)

    def settle(self, give_up_above: float = np.inf) -> float:
        """Make q monotone in the age, and return the amount to subtract from the gain.

        Return infinity instead as soon as a violation exceeds ``give_up_above``.
        """
        for _ in range(_MOST_PASSES):
            if self.violations.max() > give_up_above:
                return np.inf
            if self._make_monotone() <= IN_ORDER:
                break
            self.violations = self._induct_backwards()
        return float(self.violations.max()) + self._greatest_decrease()

    def _induct_backwards(self) -> Floats:
        """Compute q from the cap down, never lowering it, and return each state's violation."""
        violations = np.zeros(len(self._charged_age))
        age = self._cap
        while age >= self._lowest:
            watch.checkpoint("Checking the bound at the cap")
            needed = self._needed(age)
            violations = np.where(self._charged_age == age, needed, violations)
            carried = np.maximum(self._carry(needed, age), self._carried.get(age, 0.0))
            if carried.any():
                self._carried[age] = carried
            elif age > self._highest + 1 and min(self._carried) >= age:
                age = self._highest + 1  # q is 0 at all ages in between
            age -= 1
        return np.maximum(violations, self._negative_slack)

    def _needed(self, age: int) -> Floats:
        if age == self._cap:
            return np.maximum(self._at_cap, 0)
        return self._one_slot_before(self._carried.get(age + 1))

    def _one_slot_before(self, carried: Floats | None) -> Floats:
        """Return in each state the largest  P carried - slack  among its pairs, and at least 0."""
        mdp, needed = self._model.mdp, np.zeros(len(self._charged_age))
        ahead = 0.0 if carried is None else mdp.transitions @ carried
        np.maximum.at(needed, mdp.pair_state, ahead - self._slack)
        return needed

    def _carry(self, needed: Floats, age: int, share: float = 1.0) -> Floats:
        surplus = share * self._share * (age - self._charged_age)
        return np.where(surplus > 0, np.maximum(self._model.discount * needed - surplus, 0), 0.0)

    def _carried_at_cap(self) -> Floats:
        """Return q at the cap, raised in advance so that q is nearly monotone below it."""
        carried = self._carry(self._needed(self._cap), self._cap)
        for _ in range(_MOST_CAP_PASSES):
            held = self._carry(self._one_slot_before(carried), self._cap - 1, share=0.5)
            if (held - carried).max() <= IN_ORDER:
                break
            carried = np.maximum(carried, held)
        return carried

    def _greatest_decrease(self) -> float:
        """Return the most by which q at some age exceeds q at a higher one."""
        highest, most = np.zeros(len(self._charged_age)), 0.0
        for age in range(min(self._carried), self._cap + 1):
            carried = self._carried.get(age, 0.0)
            highest = np.maximum(highest, carried)
            most = max(most, float((highest - carried).max()))
        return most

    def _make_monotone(self) -> float:
        decrease = self._greatest_decrease()
        if decrease > IN_ORDER:
            for age in range(min(self._carried), self._cap):
                above = self._carried.get(age + 1, 0.0)
                self._carried[age + 1] = np.maximum(self._carried[age], above)
        return decrease


def _gain_from_preempt(model: SmallModel, solved: Solved, reach: int) -> Floats:
    """Return the most by which each summary's V can violate the constraint of ``preempt``."""
    dynamics = model.dynamics
    outcomes = dynamics.after_preempt(np.arange(model.scope.packets + 1))
    after = np.sum([p * solved.relative[model.index(state)] for p, state, _ in outcomes], axis=0)
    least = np.minimum.accumulate(after[::-1])[::-1][dynamics.fewest_after_preempt(model.states)]
    before = solved.gain + solved.relative + model.most_forgotten(reach)
    return before - model.queue.expensive_cost - model.discount * least
