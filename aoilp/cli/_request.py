"""What the flags and the scenario ask for."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import aoilp
from aoilp._runtime import checks, watch
from aoilp.io import Scenario, with_known_metrics
from aoilp.models import Family

if TYPE_CHECKING:
    from aoilp.lp import Problem

FIGURES = (".png", ".pdf", ".svg")


@dataclass
class Request:
    """``keys`` are the keys of the scenario's [solve] that the command uses."""

    family: Family
    scenario: Scenario
    keys: tuple[str, ...]

    @cached_property
    def mdp(self) -> aoilp.MDP:
        given = self.scenario.solve
        checks.criterion(given.get("discount"), given.get("average", False))  # before a long build
        return self.family.build(self.scenario.model, given.get("memory_limit"))

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self.scenario.solve.items() if key in self.keys}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments for `solve` and its kin, without the limits, which hold for the command."""
        options = {k: v for k, v in self.given.items() if k not in ("time_limit", "memory_limit")}
        return with_known_metrics(options, self.mdp)

    @cached_property
    def problem(self) -> Problem:
        options = self.options
        from aoilp.studies import problem_from

        return problem_from(self.mdp, options)

    def limited(self) -> AbstractContextManager[None]:
        return watch.limited(self.scenario.solve.get("time_limit"))

    def solve(self) -> aoilp.Solution:
        mdp = self.mdp  # a refusal should not wait for the solvers to load
        return aoilp.solve(mdp, **self.options)
