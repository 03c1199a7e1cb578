"""Several policies under one problem's criterion, objective and bounds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoilp.chains import horizon, occupation_of
from aoilp.lp import SLACK, Problem, pose
from aoilp.mdp import MDP, Policy

PROBLEM_KEYS = ("discount", "average", "minimize", "maximize", "budgets", "floors")


def problem_from(mdp: MDP, options: Mapping[str, Any]) -> Problem:
    return pose(mdp, **{key: options[key] for key in PROBLEM_KEYS if key in options})


@dataclass(frozen=True)
class Score:
    objective: float
    rates: Mapping[str, float]
    meets_bounds: bool


def score(problem: Problem, policy: Policy) -> Score:
    occupation = occupation_of(problem.mdp, policy, problem.discount)
    rates = occupation.rates(problem.mdp)
    meets_bounds = bool(np.all(problem.excess(occupation) <= SLACK))
    return Score(rates[problem.metric] * horizon(problem.discount), rates, meets_bounds)


def long_run_rates(policy: Policy) -> dict[str, float]:
    return occupation_of(policy.mdp, policy, 1.0).rates(policy.mdp)


def baseline_scores(problem: Problem) -> Iterator[tuple[str, Score]]:
    return ((name, score(problem, policy)) for name, policy in problem.mdp.baselines.items())
