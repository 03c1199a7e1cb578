"""Adaptive state-space truncation for the occupation measures of a series of similar policies.

Most states of a model, such as those with an age of 300, can be reached but have a negligible
probability. So the chain is truncated to the states that the last occupation measure suggests, and
transitions out of that region go to its most visited state. The region is enlarged until the flow
out of it is too small to affect any rate.

This is a heuristic: after a very long time, a policy may end in states that were cut off. A caller
must check its final result on the whole chain.
"""

from collections.abc import Collection

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest, unsigned
from aoilp._runtime.compiled import in_place
from aoilp._runtime.tolerances import IMPROBABLE, LEFT_OUT
from aoilp.chains._chain import Region, chain_in
from aoilp.chains._evaluation import Occupation
from aoilp.chains.equations._evaluators import EvaluatorChooser
from aoilp.chains.equations._linear import unconfirmed_distribution
from aoilp.mdp import MDP, layout_of


class ProbableStates:
    """Finds occupation measures that are accurate enough for the rates of ``metrics``.

    Attributes:
        region: The probable states of the last policy.
    """

    def __init__(self, mdp: MDP, discount: float, metrics: Collection[str]) -> None:
        self._mdp, self._discount = mdp, discount
        amounts = (layout_of(mdp).metrics[name] for name in metrics)
        self._amounts = [(each, top) for each in amounts if (top := largest(each))]
        self._shares = mdp.start.copy()
        self._chooser = EvaluatorChooser(mdp.transitions, mdp.pair_state, insists=False)
        self._least_mean = 1.0
        self._last: tuple[Ints, Occupation] | None = None
        self.region: Region | None = None

    def occupation(self, choice: Ints) -> Occupation:
        """Return the measure of ``choice``; raise `SolverFailed` if it needs a costly evaluator."""
        if self._last and np.array_equal(choice[self._last[0]], self._last[1].pairs):
            return self._last[1]
        mdp, widening = self._mdp, IMPROBABLE
        while True:
            region, probabilities = self._region(choice, widening * LEFT_OUT * self._least_mean)
            chain = chain_in(mdp, choice, region)
            absolute_amounts = [np.abs(each[chain.pairs]) / top for each, top in self._amounts]
            known = self._shares[chain.states]
            guess = np.where(known > 0, known, probabilities[chain.states])
            shares = unconfirmed_distribution(
                chain, self._discount, absolute_amounts, guess, self._chooser
            )
            self._shares = chain.spread(shares, mdp.n_states)
            # At worst, the flow that leaves the region incurs each metric's greatest amount.
            self._least_mean = min(
                (float(np.einsum("i,i", shares, s)) for s in absolute_amounts), default=1.0
            )
            leaving = mdp.transitions[chain.pairs] @ (1.0 - region.is_inside)
            if np.einsum("i,i", shares, leaving) <= LEFT_OUT * self._least_mean or not widening:
                self.region, self._last = region, (chain.states, Occupation.on(chain, shares))
                return self._last[1]
            widening *= widening

    def _region(self, choice: Ints, least: float) -> tuple[Region, Floats]:
        """Return the states whose estimated probability reaches ``least``, and the estimates."""
        layout, most_visited = layout_of(self._mdp), int(self._shares.argmax())
        seeds = layout.start_states if self._discount < 1 else unsigned(np.array([most_visited]))
        is_inside, waiting = np.zeros(len(choice), np.uint8), np.empty(len(choice), np.uint32)
        probabilities, starts = self._shares.copy(), layout.start_states
        if self._discount < 1:
            probabilities[starts] = np.maximum(probabilities[starts], self._mdp.start[starts])
        indptr, indices, data = layout.kernel_arrays[2:]
        count = _grow_region(
            indptr, indices, data, unsigned(choice), seeds, least, probabilities, is_inside, waiting
        )
        inside = waiting[:count]
        return Region(is_inside, int(inside[self._shares[inside].argmax()])), probabilities


@in_place
def _grow_region(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    choice: Ints,
    seeds: Ints,
    least: float,
    probabilities: Floats,
    is_inside: Ints,
    waiting: Ints,
) -> int:
    """Search breadth first through the probable states, and return how many were found.

    Args:
        indptr, indices, data: The MDP's transitions in CSR form.
        choice: The pair that the policy uses in each state.
        seeds: The states to start from.
        least: The estimated probability that a state needs to join the region.
        probabilities: Each state's estimate, which is raised to the largest single flow into it.
        is_inside, waiting: Outputs: a mark for each state found, and the list of those states.
    """
    count = done = 0
    for state in seeds:
        waiting[count], is_inside[state] = state, 1
        count += 1
    while done < count:
        state = waiting[done]
        done += 1
        for entry in range(indptr[choice[state]], indptr[choice[state] + 1]):
            other = indices[entry]
            probabilities[other] = max(probabilities[other], probabilities[state] * data[entry])
            if not is_inside[other] and probabilities[other] >= least:
                waiting[count], is_inside[other] = other, 1
                count += 1
    return count
