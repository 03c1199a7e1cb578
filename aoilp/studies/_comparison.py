"""Several policies under one problem's criterion, objective and bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aoilp.chains import occupation_of
from aoilp.lp import Problem, pose
from aoilp.mdp import MDP, Policy

PROBLEM_KEYS = ("discount", "average", "minimize", "maximize", "budgets", "floors", "per")


def problem_from(mdp: MDP, options: Mapping[str, Any]) -> Problem:
    return pose(mdp, **{key: options[key] for key in PROBLEM_KEYS if key in options})


@dataclass(frozen=True)
class Score:
    objective: float
    rates: Mapping[str, float]
    meets_bounds: bool


def score(problem: Problem, policy: Policy) -> Score:
    occupation = occupation_of(problem.mdp, policy, problem.discount)
    return Score(
        problem.objective(occupation), problem.rates(occupation), problem.meets_bounds(occupation)
    )


def long_run_rates(policy: Policy, per: str | None = None) -> dict[str, float]:
    any_metric = next(iter(policy.mdp.metrics))
    problem = pose(policy.mdp, average=True, minimize=any_metric, per=per)
    return problem.rates(occupation_of(policy.mdp, policy, 1.0))
