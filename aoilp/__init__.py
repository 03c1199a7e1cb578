"""Exactly optimal status-update policies, by linear programming.

The public interface is the names in ``__all__`` and the module `aoilp.plots`. Each is imported
when first used, so that ``import aoilp`` loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aoilp import plots
    from aoilp.chains._evaluate import Evaluation, evaluate
    from aoilp.chains._steady_state import RecurrentClass, SteadyState, steady_state
    from aoilp.io._export import export
    from aoilp.io._policy_table import read_policy, write_policy
    from aoilp.io._solution_file import load, save
    from aoilp.mdp._explore import explore
    from aoilp.mdp._mdp import MDP
    from aoilp.mdp._policy import Policy
    from aoilp.models._shared_queue import QueueState, SharedQueue
    from aoilp.models._simulation import Estimate, Simulation, simulate
    from aoilp.solvers._certificate import Certificate
    from aoilp.solvers._frontier import Frontier, frontier
    from aoilp.solvers._live import LiveLP, formulate
    from aoilp.solvers._solution import Solution
    from aoilp.solvers._solve import solve
    from aoilp.studies._sweep import Sweep, sweep

from aoilp.errors import (
    AoilpError,
    Infeasible,
    InvalidInput,
    ModelTooLarge,
    NoStationaryPolicy,
    SolverFailed,
    TimeLimitReached,
)

__version__ = "0.1.0"

_HOMES = {
    "chains._evaluate": ("Evaluation", "evaluate"),
    "chains._steady_state": ("RecurrentClass", "SteadyState", "steady_state"),
    "io._export": ("export",),
    "io._policy_table": ("read_policy", "write_policy"),
    "io._solution_file": ("load", "save"),
    "mdp._explore": ("explore",),
    "mdp._mdp": ("MDP",),
    "mdp._policy": ("Policy",),
    "models._shared_queue": ("QueueState", "SharedQueue"),
    "models._simulation": ("Estimate", "Simulation", "simulate"),
    "solvers._certificate": ("Certificate",),
    "solvers._frontier": ("Frontier", "frontier"),
    "solvers._live": ("LiveLP", "formulate"),
    "solvers._solution": ("Solution",),
    "solvers._solve": ("solve",),
    "studies._sweep": ("Sweep", "sweep"),
}

__all__ = [
    "MDP", "AoilpError", "Certificate", "Estimate", "Evaluation", "Frontier", "Infeasible",
    "InvalidInput", "LiveLP", "ModelTooLarge", "NoStationaryPolicy", "Policy", "QueueState",
    "RecurrentClass", "SharedQueue", "Simulation", "Solution", "SolverFailed", "SteadyState",
    "Sweep", "TimeLimitReached", "evaluate", "explore", "export", "formulate", "frontier", "load",
    "plots", "read_policy", "save", "simulate", "solve", "steady_state", "sweep", "write_policy",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("aoilp.plots")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"aoilp.{home}"), name)
            return value
    raise AttributeError(f"module 'aoilp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
