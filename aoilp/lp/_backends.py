"""Choosing a back end.

Each is a module with ``solver_name(solver)``, which checks the name, and ``solve(program,
solver)``, which translates, runs and reads back. They are imported on use, as that takes seconds.
"""

from importlib import import_module
from types import ModuleType

from aoilp._runtime import checks
from aoilp.errors import InvalidInput

BACKENDS = ("highs", "pulp", "cvxpy")
# For HiGHS within PuLP or CVXPY, in turn. Near a discount of 1, presolve and interior points can
# call a sound LP infeasible.
HIGHS_ALGORITHMS = ({"solver": "ipm"}, {"solver": "simplex", "presolve": "off"})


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
