"""Howard's policy iteration in decimal arithmetic, multichain models included.

It reads only the arrays of an MDP, with each row of transitions divided by its sum. Everything is
a rate: a long-run mean, or a discounted sum times 1 - discount.

The iteration is not trusted. Whatever values h and gains g it ends with, the optimal rate differs
from theirs by at most the largest residual of the optimality equation, and that is the error
reported. Where the gain differs between states, this takes P g >= g, which is checked to the
working precision only.
"""

from decimal import Decimal, getcontext
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from evidence.elimination import ONE, ZERO, EliminatedChain, decimals

# The last digits of a long elimination are rounding, so differences there count as ties.
GUARD_DIGITS = 12
# Values measured from a root that is visited more rarely than this lose too many digits.
LONGEST_RETURN = 10**7
MOST_IMPROVEMENTS = 2000
MOST_SWEEPS, QUIET_SWEEPS = 20_000, 100


class Unsettled(Exception):
    """The iteration did not end at this precision."""


class Optimum(NamedTuple):
    rate: Decimal
    error: Decimal
    choice: np.ndarray
    chain: EliminatedChain


def rounding() -> Decimal:
    return ONE.scaleb(GUARD_DIGITS - getcontext().prec)


class DecimalMDP:
    """An MDP at the precision of the current decimal context; a discount of 1 is the average."""

    def __init__(self, mdp, discount: float) -> None:
        self.mdp, self.discount, self.leak = mdp, discount, ONE - Decimal(discount)
        self.owner = np.asarray(mdp.pair_state, dtype=int)
        if np.any(np.diff(self.owner) < 0):
            raise ValueError("the oracle needs the pairs in the order of their states")
        self.first = np.searchsorted(self.owner, np.arange(mdp.n_states))
        self.ends, self.successors = mdp.transitions.indptr, mdp.transitions.indices
        chances = decimals(mdp.transitions.data)
        factors = Decimal(discount) / np.add.reduceat(chances, self.ends[:-1])
        self.weights = chances * np.repeat(factors, np.diff(self.ends))
        self.starts = np.flatnonzero(mdp.start)
        self.start = decimals(mdp.start[self.starts])
        self.roots = set(self.starts.tolist())

    def from_start(self, values: np.ndarray) -> Decimal:
        return self.start @ values[self.starts] / self.start.sum()

    def first_guess(self, cost: np.ndarray) -> np.ndarray:
        """Return a pair for each state by value iteration in doubles, which only saves time."""
        cost = (cost / (abs(cost).max() or ONE)).astype(float)
        values, choice = np.zeros(self.mdp.n_states), None
        for sweep in range(MOST_SWEEPS):
            worth = cost + self.discount * (self.mdp.transitions @ values)
            values += 0.9 * (np.minimum.reduceat(worth, self.first) - values)
            if sweep % QUIET_SWEEPS == 0:
                before, choice = choice, self._best(worth)
                if np.array_equal(before, choice) or sweep > 3 * QUIET_SWEEPS + 1e8 / len(cost):
                    break
                if sweep > 10 * len(values):  # only ties still change
                    break
        return choice

    def minimize(self, cost: np.ndarray, choice: np.ndarray) -> Optimum:
        """Improve on ``choice``, which holds a pair for each state, until it is optimal."""
        for _ in range(MOST_IMPROVEMENTS):
            chain, allowed = self._chain(choice), np.ones(len(cost), dtype=bool)
            gains = np.full(chain.size, ZERO) if self.leak else chain.rates(cost[choice])
            if len(chain.roots) > 1:
                onward, tie = self._expected(gains), rounding() * abs(gains).max()
                if (better := self._improved(choice, onward, tie)) is not None:
                    choice = better
                    continue
                allowed = onward <= gains[self.owner] + tie
            values = chain.totals(cost[choice] - gains)
            residuals = cost + self._expected(values) - (values + gains)[self.owner]
            residuals[~allowed] = Decimal("Infinity")
            tie = rounding() * max(abs(values).max(), abs(cost[choice]).max())
            tie += 2 * abs(residuals[choice]).max()
            if (better := self._improved(choice, residuals, tie)) is None:
                error = max(-residuals.min(), residuals[choice].max()) + tie
                return Optimum(self.from_start(gains + self.leak * values), error, choice, chain)
            choice = better
        raise Unsettled

    def rates_of(self, probabilities: np.ndarray, metrics: list[np.ndarray]) -> list[Decimal]:
        """Return the rates from the start of a policy that may randomise."""
        used = np.flatnonzero(probabilities)
        takes = sparse.csr_array(
            (np.ones(len(used)), (self.owner[used], used)), shape=self.mdp.transitions.shape[::-1]
        )
        graph = sparse.csr_matrix(takes @ self.mdp.transitions).astype(bool)
        graph.indices, graph.indptr = graph.indices.astype("i4"), graph.indptr.astype("i4")
        is_reached = np.isfinite(dijkstra(graph, indices=self.starts, min_only=True))
        number, used = (np.cumsum(is_reached) - 1).tolist(), used[is_reached[self.owner[used]]]
        first = np.flatnonzero(np.diff(self.owner[used], prepend=-1))
        shares = decimals(probabilities[used])
        shares /= np.repeat(np.add.reduceat(shares, first), np.diff(first, append=len(used)))
        rows = [{} for _ in first]
        for pair, share in zip(used, shares, strict=True):
            row = rows[number[self.owner[pair]]]
            for successor, weight in self._row(pair).items():
                row[number[successor]] = row.get(number[successor], ZERO) + share * weight
        chain, rates = EliminatedChain(rows, self.leak), []
        for metric in metrics:
            values = np.full(len(number), ZERO)
            values[is_reached] = chain.rates(
                np.add.reduceat(shares * decimals(metric[used]), first)
            )
            rates.append(self.from_start(values))
        return rates

    def _row(self, pair: int) -> dict:
        span = slice(self.ends[pair], self.ends[pair + 1])
        return dict(zip(self.successors[span].tolist(), self.weights[span].tolist(), strict=True))

    def _chain(self, choice: np.ndarray) -> EliminatedChain:
        """A class that stays keeps its root, without which the iteration could cycle."""
        chain = EliminatedChain(list(map(self._row, choice)), self.leak, self.roots)
        if any(chain.return_times[root] > LONGEST_RETURN for root in chain.roots):
            chain = EliminatedChain(list(map(self._row, choice)), self.leak, chain.most_visited())
        self.roots = set(chain.roots)
        return chain

    def _expected(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.weights * values[self.successors], self.ends[:-1])

    def _best(self, worth: np.ndarray) -> np.ndarray:
        is_best = worth == np.minimum.reduceat(worth, self.first)[self.owner]
        return np.maximum.reduceat(np.where(is_best, np.arange(len(worth)), 0), self.first)

    def _improved(self, choice: np.ndarray, worth: np.ndarray, tie: Decimal) -> np.ndarray | None:
        best = self._best(worth)
        is_better = worth[best] < worth[choice] - tie
        return np.where(is_better, best, choice) if is_better.any() else None
