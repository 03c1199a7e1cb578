"""Multichain semi-Markov decision processes, by Schweitzer's data transformation.

A run ends in one recurrent class and has that class's ratio of cost to time. So the objective is
the mean of the classes' ratios. Dinkelbach's method optimises the ratio of the means instead, which
is the same only if one class is enough.

If every step that can recur takes time, the data transformation (uniformisation; Puterman, "Markov
Decision Processes", section 11.4.3) gives an MDP whose long-run means are these ratios. Otherwise
each end component is solved separately, and a last MDP chooses the component to end in.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains import (
    EndComponents,
    LongRun,
    almost_surely_reaching,
    chain_of,
    end_components,
    with_pairs,
    within_states,
)
from aoilp.errors import InvalidInput, NoStationaryPolicy
from aoilp.lp import state_sums
from aoilp.mdp import Policy, layout_of, metric_of, unchecked_policy, with_parts
from aoilp.problems import Average, Problem
from aoilp.reductions._reduction import Equivalence
from aoilp.reductions.ratio._criterion import Ratio
from aoilp.solvers import Certificate, Frontier, Method, Solution, carried_over, occupation_in


class RatioReduction(Equivalence):
    """The solvers let steps take time, but only in one end component. This link treats several."""

    @staticmethod
    def accepts(problem: Problem) -> bool:
        return isinstance(problem.criterion, Ratio)

    def solve(self, method: Method) -> Solution:
        problem, takes_time = self.problem, self._times.all()
        if len(self._components.numbers) == 1:
            try:
                return self.rest(problem).solve(method)
            except NoStationaryPolicy:  # there may be one with several recurrent classes
                if not takes_time:
                    raise
        elif not (takes_time or problem.constraints):
            part = method.within(0.25)
            return _by_end_components(
                problem, self._components, lambda each: self.rest(each).solve(part)
            )
        return super().solve(method)

    def trace(self, tolerance: float) -> Frontier:
        if len(self._components.numbers) == 1:
            return self.rest(self.problem).trace(tolerance)
        return super().trace(tolerance)

    @cached_property
    def reduced(self) -> Problem:
        """The problem with steps of equal length, in which long steps get self-loops."""
        mdp, per, times = self.problem.mdp, self.problem.per, self._times
        for pair in np.flatnonzero(self._components.is_inside & (times == 0))[:1].tolist():
            raise InvalidInput(
                f"this model can end in separate recurrent classes, and {per} is 0 in a step "
                f"that can recur ({layout_of(mdp).describe(pair)}). aoilp cannot then constrain a "
                f"ratio; give such steps some {per}, or solve without constraints"
            )
        moving = times.min() / times
        staying = sparse.diags_array(1 - moving) @ state_sums(mdp).T
        transitions = sparse.csr_array(sparse.diags_array(moving) @ mdp.transitions + staying)
        transitions.eliminate_zeros()
        transitions.sort_indices()
        metrics = {name: amounts / times for name, amounts in mdp.metrics.items()}
        uniform = with_parts(mdp, transitions=transitions, metrics=metrics)
        asked = self.problem.stands_for or self.problem
        return replace(self.problem, mdp=uniform, criterion=Average(), stands_for=asked)

    def inverted_policy(self, policy: Policy) -> Policy:
        """A longer step must be chosen less often, to take the same share of the time."""
        mdp, weights = self.problem.mdp, policy.probabilities / self._times
        return unchecked_policy(mdp, weights / layout_of(mdp).per_state(weights)[mdp.pair_state])

    @cached_property
    def _components(self) -> EndComponents:
        return end_components(self.problem.mdp)

    @cached_property
    def _times(self) -> Floats:
        """Each step's length. That of a transient step does not matter, and is set to the least."""
        times, recurs = metric_of(self.problem.mdp, self.problem.per), self._components.is_inside
        return np.where(recurs, times, times[recurs].min())


def _by_end_components(
    ratio: Problem, components: EndComponents, solver: Callable[[Problem], Solution]
) -> Solution:
    """Optimise a ratio without constraints, where some steps take no time."""
    assert ratio.per
    mdp, groups = ratio.mdp, components.groups[ratio.mdp.pair_state]
    timed = np.unique(groups[components.is_inside & (mdp.metrics[ratio.per] > 0)])
    is_safe = _safe_pairs(ratio, np.isin(components.groups, timed))
    least = np.full(mdp.n_pairs, np.nan)
    widths, within = np.zeros((2, mdp.n_pairs))
    for number in timed.tolist():
        pairs = np.flatnonzero(components.is_inside & (groups == number))
        best = solver(replace(ratio, mdp=within_states(mdp, pairs)))
        ends = best.certificate.lower, best.certificate.upper
        low, high = sorted(ratio.sign * end for end in ends)
        least[pairs], widths[pairs], within[pairs] = low, high - low, best.policy.probabilities

    # Staying where no time passes must be worse than any way out.
    cost = np.nan_to_num(least, nan=2 * np.nanmax(np.abs(least)) + 1) * components.is_inside
    pairs = np.flatnonzero(is_safe)
    choosing = with_parts(with_pairs(mdp, pairs), metrics={"ratio": ratio.sign * cost[pairs]})
    ending = solver(Problem(choosing, Average(), "ratio", ratio.sign))
    probabilities = np.zeros(mdp.n_pairs)
    probabilities[pairs] = ending.policy.probabilities
    stays = np.isin(groups, components.groups[_recurrent(ending.policy)]) & np.isin(groups, timed)
    policy = unchecked_policy(mdp, np.where(stays, within, probabilities))

    proof, width = ending.certificate, 2 * occupation_in(ending).rate(widths[pairs])
    lower, upper = proof.lower - width * (ratio.sign < 0), proof.upper + width * (ratio.sign > 0)
    found = carried_over(ending, ratio, policy)
    occupation = occupation_in(found)
    objective = min(max(ratio.objective(occupation), lower), upper)
    certificate = Certificate(lower, upper, (upper - lower) / ratio.scale(occupation), objective)
    return replace(found, objective=objective, certificate=certificate)


def _recurrent(policy: Policy) -> Ints:
    chain = chain_of(policy.mdp, policy, everywhere=True)
    return chain.states[LongRun(chain.matrix).recurrent]


def _safe_pairs(ratio: Problem, is_timed: Flags) -> Flags:
    """Mark the pairs after which an ``is_timed`` state can still be reached with probability 1."""
    mdp, is_alive = ratio.mdp, np.zeros(ratio.mdp.n_states, dtype=bool)
    is_safe, alive = almost_surely_reaching(mdp, is_timed)
    is_alive[alive] = True
    if mdp.start[~is_alive].any():
        raise InvalidInput(
            f"under every policy the long-run rate of {ratio.per} is 0 in some runs, so their "
            "ratio is undefined; name another metric as per"
        )
    return is_safe | ~is_alive[mdp.pair_state]
