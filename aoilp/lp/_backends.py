"""The input and output of a back end, and the choice of one.

A back end is a module with two functions. ``solver_name(solver)`` checks a solver's name.
``solve(program, solver)`` translates the LP, runs the solver and reads the result. Back ends are
imported on first use, since importing one can take seconds.
"""

from dataclasses import dataclass, field
from enum import Enum
from importlib import import_module
from types import ModuleType

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Flags, Floats, Sparse
from aoilp.errors import InvalidInput

BACKENDS = ("highs", "pulp", "cvxpy")
# The options to try in turn for HiGHS within PuLP or CVXPY. Near a discount of 1, presolve and the
# interior-point method can call a feasible LP infeasible.
HIGHS_ALGORITHMS = ({"solver": "ipm"}, {"solver": "simplex", "presolve": "off"})


@dataclass(frozen=True)
class LinearProgram:
    """Optimise ``objective @ z`` subject to ``matrix @ z`` against ``rhs``.

    The first ``n_equalities`` rows are equalities and the others are <=. The first ``n_free``
    variables are free and the others are at least 0.
    """

    objective: Floats
    matrix: Sparse
    rhs: Floats
    n_equalities: int = 0
    n_free: int = 0
    maximize: bool = False


@dataclass(frozen=True)
class Basis:
    """Which variables, and which rows' slacks, are basic."""

    columns: Flags
    rows: Flags


class LPStatus(Enum):
    OPTIMAL = "optimal"
    NO_OPTIMUM = "infeasible or unbounded"
    STOPPED = "stopped at a limit"
    FAILED = "failed"


@dataclass(frozen=True)
class LPResult:
    """A solver's answer. ``duals`` are the optimum's derivatives in the right-hand sides."""

    status: LPStatus
    solver: str
    variables: Floats = field(default_factory=lambda: np.empty(0))
    duals: Floats = field(default_factory=lambda: np.empty(0))
    pivots: int | None = None


def load_backend(name: object) -> ModuleType:
    known = checks.one_of("backend", name, BACKENDS)
    try:
        return import_module(f"aoilp.lp._{known}")
    except ImportError as error:
        raise InvalidInput(
            f"backend {known!r} cannot be loaded ({error}); install it with pip, or choose from "
            + ", ".join(other for other in BACKENDS if other != known)
        ) from None


def match_solver(backend: str, wanted: object, installed: list[str]) -> str:
    for name in installed:
        if name.lower() == str(wanted).lower():
            return name
    raise InvalidInput(
        f"solver {wanted!r} is not installed for backend {backend!r}; "
        f"choose from {', '.join(installed)}"
    )
