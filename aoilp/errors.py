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
    """The root of every error that aoilp raises."""


class InvalidInput(AoilpError, ValueError):
    """An argument, a model or a file is not what it must be."""


class Infeasible(AoilpError):
    """No policy meets the budgets and floors.

    ``attainable`` maps each bounded metric to the best rate that it can reach alone.
    ``conflict`` names metrics whose bounds cannot all hold, with none to spare.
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
    """The model exceeds the memory or the number of states allowed."""


class SolverFailed(AoilpError):
    """A solve ended without an answer that could be certified.

    ``best`` is the `Solution` of the best policy found, or None. Its certificate holds, but its
    bounds are further apart than the tolerance.
    """

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


class TimeLimitReached(SolverFailed):
    """The work did not end within ``time_limit`` seconds."""


class NoStationaryPolicy(SolverFailed):
    """The bounded long-run optimum, ``objective``, takes a policy that changes over time."""

    def __init__(self, message: str, objective: float | None = None) -> None:
        super().__init__(message)
        self.objective = objective
