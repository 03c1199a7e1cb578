"""What the flags and the scenario ask for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import aoilp
from aoilp import mdp as mdps, models, reductions, studies
from aoilp.io import Scenario, with_known_metrics
from aoilp.models import Family

if TYPE_CHECKING:
    from aoilp.models import Built
    from aoilp.problems import Problem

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
    def built(self) -> Built:
        """The model, built at its initial caps."""
        memory_limit = self.given.get("memory_limit")
        blueprint = models.Blueprint.in_family(self.family, self.scenario.model, memory_limit)
        return studies.built_as_asked(blueprint, self.given)

    def posed(self, *work: str) -> Problem:
        """Return the problem at the initial caps, if ``work`` can be done on it."""
        return studies.posed(self.built, self.given, *work)

    @cached_property
    def problem(self) -> Problem:
        """The problem on the model's states, at caps that are high enough for its optimum."""
        problem = self.posed()
        return self.problem_on(self.solve().mdp) if problem.blueprint else problem

    def problem_on(self, mdp: aoilp.MDP) -> Problem:
        """Return the problem on the model's own MDP behind ``mdp``."""
        return self.posed().on(mdps.underlying(mdp))

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self.scenario.solve.items() if key in self.keys}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments for `solve` and similar functions, with metrics spelt as in the MDP."""
        given = {key: value for key, value in self.given.items() if key not in (*LIMITS, "grow")}
        return with_known_metrics(given, self.built.mdp)

    def solve(self) -> aoilp.Solution:
        return self._solution

    @cached_property
    def _solution(self) -> aoilp.Solution:
        return reductions.solve_posed(self.posed(), studies.method_in(self.given))
