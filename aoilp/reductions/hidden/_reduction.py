"""The link for a model with an observation, whose policies are controllers."""

from dataclasses import replace
from typing import Any

import numpy as np

from aoilp._runtime.tolerances import DEFAULT_HIDDEN_GAP
from aoilp.errors import Infeasible, ModelTooLarge, NoStationaryPolicy, SolverFailed
from aoilp.mdp import (
    MDP,
    Columns,
    Policy,
    features_of,
    first_mismatch,
    mdp_in,
    origin_of,
    policy_for,
    same_observation,
    underlying,
    with_parts,
)
from aoilp.problems import Problem, Score
from aoilp.reductions._reduction import Reduction
from aoilp.reductions.hidden._beliefs import BeliefMDP
from aoilp.reductions.hidden._closed_loop import ClosedLoop, closed_loop
from aoilp.reductions.hidden._search import ControllerSearch
from aoilp.solvers import Method, Solution, uncertified


class HiddenStateReduction(Reduction):
    """The problem's MDP is the true one, or one of beliefs from an earlier solution."""

    @staticmethod
    def accepts(problem: Problem) -> bool:
        return origin_of(problem.mdp).observations is not None

    def finite(self) -> Problem:
        mdp = self.problem.mdp
        return self.problem.on(underlying(mdp)) if isinstance(mdp, BeliefMDP) else self.problem

    def solve(self, method: Method) -> Solution:
        search = ControllerSearch(self.finite(), method.tolerance or DEFAULT_HIDDEN_GAP)
        try:
            return search.run()
        except (SolverFailed, ModelTooLarge) as error:
            if isinstance(error, ModelTooLarge) and not search.best:
                raise
            if isinstance(error, NoStationaryPolicy):
                error._mixture = None  # it is one of beliefs, and shows nothing about the caps
            failure = error if isinstance(error, SolverFailed) else search.stalled(str(error))
            failure.best = search.best and uncertified(search.best)
            raise failure from None
        except Infeasible as error:
            error.args = (
                f"{error}. These rates assume more knowledge than the controller has, so the best "
                "that it can attain may be worse",
            )
            raise

    def score(self, policy: Any) -> Score:
        """A controller runs in a closed loop with the true model. Any other policy sees all."""
        mdp = self.problem.mdp
        beliefs = mdp if isinstance(mdp, BeliefMDP) else mdp_in(policy)
        if not isinstance(beliefs, BeliefMDP):
            score = super().score(policy)
            return replace(score, unfair=hidden_state_warning(score.policy))
        controller = policy_for(beliefs, policy)
        loop = closed_loop(controller, underlying(mdp))
        score = self.rest(self.problem.on(loop.mdp)).score(loop)
        assert isinstance(loop.mdp, ClosedLoop)
        as_given = (controller, loop.mdp.states.beliefs) if mdp is beliefs else None
        return replace(score, as_given=as_given)


def with_full_knowledge(problem: Problem) -> Problem | None:
    """Return the problem with nothing hidden, or None if nothing is."""
    if not HiddenStateReduction.accepts(problem):
        return None
    blueprint = problem.blueprint and replace(problem.blueprint, finish=without_observations)
    return replace(problem.on(without_observations(underlying(problem.mdp))), blueprint=blueprint)


def hidden_state_warning(policy: Policy) -> str | None:
    """Return a warning if a policy of the true states uses more than the observation, or None."""
    seen = origin_of(policy.mdp).observations
    if (state := first_mismatch(policy.mdp, seen, policy.probabilities)) is None:
        return None
    return (
        f"This policy sees the hidden state: {same_observation(policy.mdp, seen, state)}, "
        "but the policy acts differently in them."
    )


def observed_features(mdp: MDP) -> Columns:
    """Return what a controller sees of each state, as at least one column of numbers."""
    if seen := origin_of(mdp).observations:
        return seen.table() or {"observed": seen.of_state}
    return features_of(mdp).table() or {"state": np.arange(mdp.n_states)}


def without_observations(mdp: MDP) -> MDP:
    return with_parts(mdp, origin=replace(origin_of(mdp), observations=None))
