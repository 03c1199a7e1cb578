"""The exceptions that aoilp raises on purpose."""

from collections.abc import Mapping
from typing import Any

__all__ = [
    "AoilpError",
    "Infeasible",
    "InvalidInput",
    "ModelTooLarge",
    "NoStationaryPolicy",
    "SolverFailed",
    "TimeLimitReached",
]


class AoilpError(Exception):
    """The base class of every error that aoilp raises."""


class InvalidInput(AoilpError, ValueError):
    """An argument, a model or a file is invalid."""


class Infeasible(AoilpError):
    """No policy meets the budgets and floors.

    ``attainable`` maps each constrained metric to the best rate that it can reach on its own.
    ``conflict`` names the metrics of a minimal set of conflicting constraints.
    """

    def __init__(
        self,
        message: str,
        attainable: Mapping[str, float] | None = None,
        conflict: tuple[str, ...] = (),
    ) -> None:
        super().__init__(message)
        self.attainable = dict(attainable or {})
        self.conflict = conflict


class ModelTooLarge(AoilpError):
    """The model needs more memory, or has more states, than is allowed."""


class SolverFailed(AoilpError):
    """A solve ended without an answer that could be proven optimal.

    ``best`` is the `Solution` of the best policy found, or None. Its certificate is valid, but
    the gap between its bounds is larger than the tolerance.
    """

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


class TimeLimitReached(SolverFailed):
    """The work did not end within ``time_limit`` seconds."""


class NoStationaryPolicy(SolverFailed):
    """Only a policy that changes over time attains the constrained long-run optimum.

    ``objective`` is that optimum.
    """

    _mixture: Any = None  # the problem and its optimal occupation measure, to judge the caps by

    def __init__(self, message: str, objective: float | None = None) -> None:
        super().__init__(message)
        self.objective = objective
