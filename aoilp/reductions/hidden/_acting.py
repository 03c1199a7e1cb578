"""Running a finite-state controller one slot at a time, on the observations alone."""

from typing import Any

import numpy as np

from aoilp.mdp import Policy, layout_of, origin_of
from aoilp.problems import Criterion
from aoilp.reductions.hidden._beliefs import beliefs_of
from aoilp.reductions.hidden._closed_loop import ControllerTransitions
from aoilp.solvers import Controller


class BeliefController(Controller):
    def __init__(self, _policy: Policy, _criterion: Criterion, _seed: int) -> None:
        super().__init__(_policy, _criterion, _seed)
        self._moves = ControllerTransitions(_policy.mdp)
        self._pair, self._number = -1, -1
        self._outcomes: dict[tuple[int, int], tuple[list[tuple[int, int]], list[float]]] = {}

    @property
    def belief(self) -> Any:
        return self._policy.mdp.states[self._number] if self._number >= 0 else None

    def __call__(self, observation: Any) -> Any:
        beliefs = beliefs_of(self._policy.mdp)
        seen = beliefs.observations.number(observation, bool(origin_of(beliefs.truth).caps))
        if (key := (self._pair, seen)) not in self._outcomes:
            self._outcomes[key] = self._listed(seen)
        self._number, self._pair = self._drawn(*self._outcomes[key])
        return layout_of(self._policy.mdp).action_of(self._pair)

    def _listed(self, seen: int) -> tuple[list[tuple[int, int]], list[float]]:
        """Return the possible (next belief, pair) outcomes, and their cumulative probabilities."""
        row = self._moves.matrix[self._moves.rows(np.array([self._pair]), np.array([seen]))]
        probabilities = {
            (number, pair): probability * own
            for number, probability in zip(row.indices.tolist(), row.data.tolist(), strict=True)
            for pair in layout_of(self._policy.mdp).pairs_of(number)
            if (own := self._policy.probabilities[pair])
        }
        return list(probabilities), np.cumsum(list(probabilities.values())).tolist()
