"""Running a policy one slot at a time, in a user's own simulator or device."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoilp._runtime import checks
from aoilp.mdp import Policy
from aoilp.problems import Criterion


class Controller:
    """``act(observation)`` returns an action. Call it once in each slot, from the first.

    Where nothing is hidden, the observation is the state.

    Attributes:
        belief: With hidden state, the belief on which the last action was based.
    """

    belief: Any = None

    def __init__(self, _policy: Policy, _criterion: Criterion, _seed: int) -> None:
        self._policy, self._criterion, self._slot = _policy, _criterion, 0
        self._random = np.random.default_rng(checks.integer("seed", _seed, least=0))

    def __call__(self, observation: Any) -> Any:
        probabilities = self._policy[self._criterion.state_in_slot(self._slot, observation)]
        self._slot += 1
        return self._drawn(list(probabilities), np.cumsum(list(probabilities.values())).tolist())

    def _drawn(self, outcomes: Sequence[Any], cumulative: list[float]) -> Any:
        return outcomes[bisect(cumulative, self._random.random(), hi=len(outcomes) - 1)]
