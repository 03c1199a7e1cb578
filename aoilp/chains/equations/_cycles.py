"""The regenerative method: a discounted chain as cycles from an anchor state back to it.

By the renewal-reward theorem, the gain is a cycle's expected cost divided by its expected length.
A state's relative value is the expected sum of cost - gain until the anchor is reached. If the
anchor is visited often, both stay accurate for a discount near 1 and beside very large values.
"""

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import RARE_ANCHOR, VANISHING_LEAK
from aoilp.chains.equations._elimination import Factors
from aoilp.chains.equations._ordering import SymbolicFactorization


class Cycles:
    """A chain, given by its symbolic factorisation, that goes on with probability ``discount``.

    At a discount of 1, it still ends with a vanishing probability.

    Attributes:
        anchor: The given state. If that is rarely visited, the most visited state replaces it.
    """

    def __init__(
        self, symbolic: SymbolicFactorization, start: Floats, discount: float, anchor: int
    ) -> None:
        self._symbolic, self._start, self._discount = symbolic, start, discount
        self._leak = 1 - discount or VANISHING_LEAK
        self._factor(anchor)
        self._is_checked = False
        if self._shares[anchor] < RARE_ANCHOR * self._shares.max():
            self._check_anchor()

    def values(self, cost: Floats) -> tuple[float, Floats]:
        """Return the gain and h, where  gain + h = cost + discount P h  and h[anchor] = 0."""
        gain = float(np.einsum("i,i", self._shares, cost))
        excess = cost - gain
        excess[self.anchor] = 0.0
        h = self._factors.solve(excess)
        # If the cost from the start is far from the cycle's, the start may seldom reach the anchor.
        difference = self._leak * abs(float(np.einsum("i,i", self._start, h)))
        if difference > abs(gain) / 2 and self._check_anchor():
            return self.values(cost)
        return gain, h

    def distribution(self) -> Floats:
        """Return the discounted share of time in each state, from the start."""
        before = self._factors.solve(self._start, transposed=True)
        p_reached, before[self.anchor] = before[self.anchor], 0.0
        return self._leak * before + p_reached * self._shares

    def _check_anchor(self) -> bool:
        """Move the anchor if it is rarely visited, but only once; return whether it moved."""
        if self._is_checked:
            return False
        self._is_checked, shares = True, self.distribution()
        if is_rare := bool(shares[self.anchor] < RARE_ANCHOR * shares.max()):
            self._factor(int(shares.argmax()))
        return is_rare

    def _factor(self, anchor: int) -> None:
        matrix, size = self._symbolic.matrix, len(self._start)
        kept, leaks = np.full(size, self._discount), np.full(size, self._leak)
        kept[anchor], leaks[anchor] = 0.0, 1.0
        self.anchor, self._factors = anchor, Factors(self._symbolic, kept, leaks)
        row, after = slice(*matrix.indptr[anchor : anchor + 2]), np.zeros(size)
        np.add.at(after, matrix.indices[row], self._discount * matrix.data[row])
        visits = self._factors.solve(after, transposed=True)
        visits[anchor] = 1.0
        self._shares = visits / visits.sum()
