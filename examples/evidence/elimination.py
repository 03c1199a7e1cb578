"""The values of a Markov chain, by eliminating one state after another in decimal arithmetic.

With W the transitions times the discount, and a leak of 1 - discount from every state, this solves
x = b + W x. Eliminating a state sends its inflows straight on to its successors. As Grassmann,
Taksar and Heyman showed, the pivot 1 - W[k, k] is the sum of the state's outflows, so nothing is
subtracted, and a chance of 1e-1000 keeps all its digits. A state left with no outflow at all is
the last of a recurrent class, its *root*.
"""

import heapq
from decimal import Decimal

import numpy as np

ZERO, ONE = Decimal(0), Decimal(1)


def decimals(values) -> np.ndarray:
    """Return doubles as an array of decimals, without rounding."""
    distinct, places = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    return np.array([Decimal(value) for value in distinct.tolist()], dtype=object)[places]


class EliminatedChain:
    """``rows[i]`` maps j to W[i, j], and is used up. The states in ``last`` go after the others."""

    def __init__(self, rows: list[dict], leak: Decimal, last=frozenset()) -> None:
        self.size, self.leak = len(rows), leak
        self.steps, self.roots = [], []
        leaks, sources = [leak] * self.size, [set() for _ in rows]
        for state, row in enumerate(rows):
            row.pop(state, None)
            for successor in row:
                sources[successor].add(state)

        def rank(state):  # Markowitz's order, which keeps the fill small
            return state in last, len(rows[state]) * len(sources[state]), -state

        waiting = sorted(map(rank, range(self.size)))
        while waiting:
            ranked = heapq.heappop(waiting)
            state = -ranked[-1]
            if (fresh := rank(state)) > ranked:
                heapq.heappush(waiting, fresh)
                continue
            row = rows[state]
            pivot = sum(row.values(), leaks[state])
            if not pivot:
                self.roots.append(state)
                continue
            shares = {source: rows[source].pop(state) / pivot for source in sources[state]}
            for source, share in shares.items():
                leaks[source] += share * leaks[state]
                onward = rows[source]
                for successor, chance in row.items():
                    if successor in onward:
                        onward[successor] += share * chance
                    elif successor != source:
                        onward[successor] = share * chance
                        sources[successor].add(source)
            for successor in row:
                sources[successor].remove(state)
            self.steps.append((state, pivot, row, shares))
        self.return_times = self._gathered([ONE] * self.size) if self.roots else []

    def rates(self, amounts) -> np.ndarray:
        """Return the discounted or long-run mean of ``amounts`` from each state."""
        if self.leak:
            return self.totals(amounts) * self.leak
        per_cycle = self._gathered(amounts)
        gains = {root: per_cycle[root] / self.return_times[root] for root in self.roots}
        if len(gains) == 1:
            return np.full(self.size, *gains.values(), dtype=object)
        return self._substituted([ZERO] * self.size, gains)

    def totals(self, amounts) -> np.ndarray:
        """Return the expected sum of ``amounts`` from each state, up to the arrival at a root."""
        return self._substituted(self._gathered(amounts), dict.fromkeys(self.roots, ZERO))

    def most_visited(self) -> set[int]:
        """Return the most visited state of each recurrent class."""
        visits, root_of = dict.fromkeys(self.roots, ONE), {root: root for root in self.roots}
        best = dict(root_of)
        for state, _, _, shares in reversed(self.steps):
            if recurrent := [source for source in shares if source in visits]:
                visits[state] = sum(visits[source] * shares[source] for source in recurrent)
                root = root_of[state] = root_of[recurrent[0]]
                best[root] = max(best[root], state, key=visits.get)
        return set(best.values())

    def _gathered(self, amounts) -> list:
        amounts = list(amounts)
        for state, _, _, shares in self.steps:
            if amount := amounts[state]:
                for source, share in shares.items():
                    amounts[source] += share * amount
        return amounts

    def _substituted(self, values: list, at_roots: dict) -> np.ndarray:
        for root, value in at_roots.items():
            values[root] = value
        for state, pivot, row, _ in reversed(self.steps):
            total = values[state]
            for successor, chance in row.items():
                total += chance * values[successor]
            values[state] = total / pivot
        return np.array(values, dtype=object)
