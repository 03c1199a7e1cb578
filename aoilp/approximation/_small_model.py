"""The small model as an MDP: every summary that can occur, with costs that can be varied."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import SMALL_MODEL_GAP
from aoilp.approximation._layers import Band
from aoilp.approximation._summary import Scope, Summary, SummaryDynamics
from aoilp.mdp import MDP
from aoilp.shared_queue import PREEMPT, SharedQueue
from aoilp.solvers import PolicyIteration

RESTART = PREEMPT + 1


class Solved(NamedTuple):
    """A solution of the small model:  gain + relative = cost + discount P relative - slack."""

    gain: float
    relative: Floats
    slack: Floats
    choice: Ints


class SmallModel:
    """The MDP whose states are summaries. State 0 is the start.

    Besides the real actions, each state can *restart*: pay a cost and go to the start. Pair i is
    the restart of state i. A lower cost lowers that state's value, and keeps the values feasible.
    """

    def __init__(self, queue: SharedQueue, scope: Scope, discount: float) -> None:
        self.queue, self.scope, self.discount = queue, scope, discount
        self.dynamics = SummaryDynamics(queue, scope, discount)
        self._keys = self._reachable()
        self.states = self._states_of(self._keys)
        self._build()
        self._solver = PolicyIteration(self.mdp, discount)

    def index(self, states: Summary) -> Ints:
        return np.searchsorted(self._keys, self._key(states))

    def costs(self, reach: int) -> Floats:
        """Return each pair's cost, with forgotten layers charged up to the age ``reach``.

        A restart costs as much as waiting for the cap and then preempting.
        """
        costs = self._layers_paid + self.per_pair(self.charge(self.forgotten, reach))
        costs[self.pair_action == PREEMPT] = self.queue.expensive_cost
        ages = min(self.queue.max_age, 10 * self.scope.age)
        costs[self.pair_action == RESTART] = self.queue.expensive_cost + ages * (ages + 1) / 2
        return costs

    def charge(self, bands: Band, reach: int) -> Floats:
        """Return what layers cost in the slot in which they are forgotten, and in all after it."""
        now = np.minimum(bands.older, reach) - np.minimum(bands.newer, reach)
        return now + self.discount * self.dynamics.layers.worth(bands, reach)

    def per_pair(self, per_band: Floats) -> Floats:
        """Return each pair's expected total of an amount given for each band in ``forgotten``."""
        totals = np.bincount(self._band_pair, self._band_probability * per_band, self.mdp.n_pairs)
        return totals.astype(np.float64)

    def most_forgotten(self, reach: int) -> Floats:
        """Return the most that the forgotten layers of each state can still cost."""
        states = self.states
        place = np.where((states.place > 0) & (states.behind == 0), states.place, states.packets)
        return self.dynamics.layers.most_worth(states.layers, place, states.failures, reach)

    def solve(self, costs: Floats) -> Solved:
        """Minimise ``costs``, starting from the last solve."""
        self._solver.minimize(costs, SMALL_MODEL_GAP)
        values = self._solver.values
        gain, relative = float(np.min(values.gain)), values.relative.copy()
        slack = costs + self.discount * (self.mdp.transitions @ relative)
        slack -= gain + relative[self.mdp.pair_state]
        return Solved(gain, relative, slack, self._solver.choice.copy())

    def _key(self, states: Summary) -> Ints:
        return np.ravel_multi_index(states, self.dynamics.shape)

    def _states_of(self, keys: Ints) -> Summary:
        fields = np.unravel_index(keys, self.dynamics.shape)
        return Summary(*(field.astype(np.int32) for field in fields))

    def _reachable(self) -> Ints:
        """Return the sorted keys of the summaries reachable from the start or a ``preempt``."""
        seeds = self.dynamics.after_preempt(np.arange(self.scope.packets + 1))
        known = fresh = np.unique(np.concatenate([[0], *(self._key(o.state) for o in seeds)]))
        while len(fresh):
            watch.checkpoint(f"Listing the small model: {len(known):,} states")
            states = self._states_of(fresh)
            reached = [
                self._key(outcome.state)
                for move, rows in self.dynamics.moves(states)
                if len(rows)
                for outcome in self.dynamics.outcomes(states.take(rows), move)
            ]
            fresh = np.unique(np.concatenate(reached))
            at = np.searchsorted(known, fresh)
            is_new = known[np.minimum(at, len(known) - 1)] != fresh
            known, fresh = np.insert(known, at[is_new], fresh[is_new]), fresh[is_new]
        return known

    def _build(self) -> None:
        n_states = len(self._keys)
        everywhere: Ints = np.arange(n_states)
        owners, actions = [everywhere], [np.full(n_states, RESTART)]
        entries: list[tuple[Ints, Ints, Floats]] = []
        entries.append((everywhere, np.zeros_like(everywhere), np.ones(n_states)))
        bands = []
        for move, rows in self.dynamics.moves(self.states):
            watch.checkpoint()
            pairs = sum(map(len, owners)) + np.arange(len(rows))
            owners.append(rows)
            actions.append(np.full(len(rows), move.action))
            outcomes = self.dynamics.outcomes(self.states.take(rows), move)
            for probability, state, forgotten in outcomes:
                probabilities = np.full(len(rows), probability)
                entries.append((pairs, self.index(state), probabilities))
                for band in forgotten:
                    is_real = band.older > band.newer
                    bands.append([part[is_real] for part in (pairs, probabilities, *band)])

        self.pair_action = np.concatenate(actions)
        pairs, reached, probabilities = map(np.concatenate, zip(*entries, strict=True))
        shape = len(self.pair_action), n_states
        matrix = sparse.csr_array((probabilities, (pairs, reached)), shape)
        self._layers_paid = matrix @ self.states.layers.astype(np.float64)
        columns = [np.concatenate(column) for column in zip(*bands, strict=True)]
        self._band_pair, self._band_probability = columns[:2]
        self.forgotten = Band(*columns[2:])
        self.mdp = MDP.from_pairs(np.concatenate(owners), matrix, {"age": self._layers_paid})
