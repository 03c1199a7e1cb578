"""An MDP behind Gymnasium's interface."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp.errors import InvalidInput
from aoilp.mdp import Policy, layout_of
from aoilp.problems import Problem
from aoilp.reductions import observed_features


class Environment(gymnasium.Env):
    """Made by `aoilp.environment`.

    ``info`` has the ``state`` and its ``action_mask``. After a step it also has each metric's
    expected amount, the ``action`` that was taken, and whether the one asked for was ``forbidden``.

    Attributes:
        mdp: The MDP that it runs.
        actions: The MDP's action for each number.
        features: The name of each entry of an observation.
    """

    def __init__(self, _problem: Problem) -> None:
        self.mdp = mdp = _problem.mdp
        self._layout, self._rewards = layout_of(mdp), -_problem.cost + 0.0
        table = observed_features(mdp)
        self.actions, self.features = mdp.actions, tuple(table)
        self._observations = np.column_stack(list(table.values())).astype(np.float64)
        low, high = self._observations.min(axis=0), self._observations.max(axis=0)
        # Wrappers cannot rescale a Box of zero width.
        self.observation_space = gymnasium.spaces.Box(low, high + (low == high), dtype=np.float64)
        self.action_space = gymnasium.spaces.Discrete(len(mdp.actions))
        self._start = np.cumsum(mdp.start[self._layout.start_states])
        self._has_ended = _problem.criterion.final_states(mdp, self._rewards)
        self._is_last = _problem.criterion.last_pairs(mdp)
        self._state: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = int(self._layout.start_states[self._drawn(self._start)])
        return self._observations[self._state].copy(), self._info(self._state)

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        matrix, pair = self.mdp.transitions, self._pair(self._state, number := self._number(action))
        row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
        self._state = state = int(matrix.indices[row][self._drawn(matrix.data[row].cumsum())])
        taken = int(self.mdp.pair_action[pair])
        info: dict[str, Any] = {
            k: float(amounts[pair]) for k, amounts in self._layout.metrics.items()
        }
        info |= {"action": taken, "forbidden": taken != number, **self._info(state)}
        has_ended = bool(self._has_ended[state] or self._is_last[pair])
        return self._observations[state].copy(), float(self._rewards[pair]), has_ended, False, info

    def action_masks(self) -> NDArray[np.int8]:
        """Return 1 for each action that the present state allows, for agents that mask actions."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before action_masks")
        mask = np.zeros(len(self.actions), dtype=np.int8)
        mask[self.mdp.pair_action[self._layout.pairs_of(self._state)]] = 1
        return mask

    def policy(self, agent: Callable[[Floats], Any]) -> Policy:
        """Return what ``agent(observation)`` does in every state, as `step` would carry it out.

        The agent returns an action's number, or a probability for each action.
        """
        probabilities = np.zeros(self.mdp.n_pairs)
        for state, observation in enumerate(self._observations):
            watch.checkpoint()
            answer = np.asarray(agent(observation.copy())).ravel()
            if len(answer) == len(self.actions) and (len(answer) > 1 or answer.dtype.kind == "f"):
                # An agent's own probabilities often have single precision.
                shares = answer / (answer.sum(dtype=float) if np.isclose(answer.sum(), 1) else 1.0)
                for number, probability in enumerate(shares.tolist()):
                    probabilities[self._pair(state, number)] += probability
            else:
                probabilities[self._pair(state, self._number(answer))] = 1.0
        return Policy(self.mdp, probabilities)

    def _number(self, action: Any) -> int:
        given = np.asarray(action)
        if given.size != 1 or given.dtype.kind not in "biu" or not 0 <= given < len(self.actions):
            raise InvalidInput(
                f"an action must be an integer from 0 to {len(self.actions) - 1} (its index in "
                f"env.actions), not {action!r:.60}"
            )
        return int(given.item())

    def _pair(self, state: int, action: int) -> int:
        pairs = self._layout.pairs_of(state)
        return next((pair for pair in pairs if self.mdp.pair_action[pair] == action), pairs[0])

    def _drawn(self, cumulative: Floats) -> int:
        return int(np.searchsorted(cumulative[:-1], self.np_random.random(), side="right"))

    def _info(self, state: int) -> dict[str, Any]:
        return {"state": self.mdp.states[state], "action_mask": self.action_masks()}
