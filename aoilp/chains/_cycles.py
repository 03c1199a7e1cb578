"""A discounted chain as cycles from an anchor state back to it.

The gain is a cycle's cost over its length, and a state's relative value is the cost, less the
gain, until the anchor is reached. With an anchor that is visited often, neither loses digits to a
discount near 1 or to the size of values elsewhere.
"""

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import RARE_ANCHOR
from aoilp.chains._elimination import Factors
from aoilp.chains._ordering import Plan


class Cycles:
    """The chain of ``plan``, which ends with probability ``leak`` in each slot.

    Attributes:
        anchor: The given one, unless that is rarely visited from ``start``.
        distribution: The discounted share of time in each state, from ``start``.
    """

    def __init__(self, plan: Plan, start: Floats, discount: float, leak: float, anchor: int):
        self._factor(plan, start, discount, leak, anchor)
        if self.distribution[anchor] < RARE_ANCHOR * self.distribution.max():
            self._factor(plan, start, discount, leak, int(self.distribution.argmax()))

    def values(self, cost: Floats) -> tuple[float, Floats]:
        """Return the gain and h, where  gain + h = cost + discount P h  and h[anchor] = 0."""
        gain = float((self._shares * cost).sum())
        return gain, self.until_anchor(cost - gain)

    def until_anchor(self, amounts: Floats) -> Floats:
        """Return the expected discounted sum of ``amounts``, which it overwrites."""
        amounts[self.anchor] = 0.0
        return self._factors.solve(amounts)

    def _factor(self, plan: Plan, start: Floats, discount: float, leak: float, anchor: int) -> None:
        kept, leaks, after = np.zeros((3, len(start)))
        kept[:], leaks[:] = discount, leak
        kept[anchor], leaks[anchor] = 0.0, 1.0
        self.anchor, self._factors = anchor, Factors(plan, kept, leaks)
        row = slice(*plan.matrix.indptr[anchor : anchor + 2])
        np.add.at(after, plan.matrix.indices[row], discount * plan.matrix.data[row])
        visits = self._factors.solve(after, transposed=True)
        visits[anchor] = 1.0
        self._shares = visits / visits.sum()
        before = self._factors.solve(start, transposed=True)
        p_reached, before[anchor] = before[anchor], 0.0
        self.distribution: Floats = leak * before + p_reached * self._shares
