"""What the flags and the scenario ask for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import aoilp
from aoilp._runtime import checks
from aoilp.io import Scenario, with_known_metrics
from aoilp.models import Family

if TYPE_CHECKING:
    from aoilp.lp import Problem

FIGURES = (".png", ".pdf", ".svg")
METHOD = ("method", "backend", "solver", "warm_start", "tolerance", "max_iterations")
LIMITS = ("time_limit", "memory_limit")


@dataclass
class Request:
    """``keys`` are the keys of the scenario's [solve] that the command uses."""

    family: Family
    scenario: Scenario
    keys: tuple[str, ...]

    @cached_property
    def mdp(self) -> aoilp.MDP:
        given = self.given
        checks.criterion(given.get("discount"), given.get("average", False))  # before a long build
        if given.get("grow"):
            return self._grown.mdp
        return self.family.build(self.scenario.model, given.get("memory_limit"))

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self.scenario.solve.items() if key in self.keys}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments for `solve` and its kin, with each metric spelt as the MDP spells it."""
        return with_known_metrics(self._solve_arguments, self.mdp)

    @cached_property
    def problem(self) -> Problem:
        options = self.options  # a refusal should not wait for the solvers to load
        from aoilp.studies import problem_from

        return problem_from(self.mdp, options)

    def solve(self) -> aoilp.Solution:
        if self.given.get("grow"):
            return self._grown
        problem = self.problem
        from aoilp.solvers import solve_problem

        return solve_problem(problem, **{k: v for k, v in self.given.items() if k in METHOD})

    @property
    def _solve_arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self.given.items() if key not in (*LIMITS, "grow")}

    @cached_property
    def _grown(self) -> aoilp.Solution:
        from aoilp.studies import grow_family

        cap, memory = self.given["grow"], self.given.get("memory_limit")
        return grow_family(self.family, self.scenario.model, cap, self._solve_arguments, memory)
