"""One point of a sweep, in a form that can travel to a worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aoilp._runtime import watch
from aoilp.errors import Infeasible, ModelTooLarge, SolverFailed
from aoilp.io import with_known_metrics
from aoilp.lp import Problem
from aoilp.mdp import Policy
from aoilp.models import Family
from aoilp.shared_queue import bytes_needed
from aoilp.solvers import solve
from aoilp.studies._comparison import long_run_rates, problem_from, score

Row = dict[str, Any]

OPTIMAL = "optimal"
# These depend on the machine and its limits, so a resumed sweep tries them again.
RETRIED = ("too_large", "failed")
OWN_COLUMNS = (
    "point",
    "policy",
    "objective",
    "status",
    "states",
    "gap",
    "meets_bounds",
    "note",
    "sweep",
)
_STATUS = {Infeasible: "infeasible", ModelTooLarge: "too_large"}
# A model of the user's cannot be sized before it is built.
_GUESSED_BYTES = 1e9
_LP_BYTES_PER_MODEL_BYTE, _MOST_LP_BYTES_UNDER_AUTO = 12, 6e8


@dataclass(frozen=True)
class Point:
    """``settings`` are the cells that describe the point, and ``options`` go to `solve`."""

    number: int
    family: Family
    parameters: Mapping[str, Any]
    options: Mapping[str, Any]
    settings: Mapping[str, Any]

    def bytes_needed(self) -> float:
        if not self.family.is_queue:
            return _GUESSED_BYTES
        model = bytes_needed(self.family.make(self.parameters))
        if self.options.get("method", "auto") == "auto":
            return model + min(_LP_BYTES_PER_MODEL_BYTE * model, _MOST_LP_BYTES_UNDER_AUTO)
        is_lp = self.options["method"] in ("dual", "primal")
        return model * (1 + is_lp * _LP_BYTES_PER_MODEL_BYTE)

    def run(self, memory_limit: float) -> list[Row]:
        with self.family.blamed(), watch.limited(self.options.get("time_limit")):
            try:
                mdp = self.family.build(self.parameters, memory_limit)
            except (ModelTooLarge, SolverFailed) as error:
                return self.failed(error)
            options = with_known_metrics(self.options, mdp)
            problem = problem_from(mdp, options)
            return [self._row(problem, name, options) for name in (OPTIMAL, *mdp.baselines)]

    def failed(self, error: Exception) -> list[Row]:
        names = (OPTIMAL, *self.family.baseline_names(self.parameters))
        return [self._bare(name) | _verdict(error) for name in names]

    def _bare(self, policy: str) -> Row:
        return {**self.settings, "policy": policy, "objective": None, "point": self.number}

    def _row(self, problem: Problem, name: str, options: Mapping[str, Any]) -> Row:
        mdp = problem.mdp
        row = self._bare(name) | {"status": "ok", "states": mdp.n_states}
        try:
            if name != OPTIMAL:
                return row | self._measures(problem, mdp.baselines[name])
            best = solve(mdp, **options)
            row |= self._measures(problem, best.policy)
        except (Infeasible, ModelTooLarge, SolverFailed) as error:
            return row | _verdict(error)
        if best.restriction:
            row["status"] = "lower_bound" if best.maximized else "upper_bound"
        prices = {f"price_{metric}": price for metric, price in best.prices.items()}
        return row | prices | {"gap": best.certificate.gap}

    def _measures(self, problem: Problem, policy: Policy) -> Row:
        result, taken = score(problem, policy), {*self.settings, *OWN_COLUMNS}
        row: Row = {"objective": result.objective}
        row |= {f"rate_{k}" if k in taken else k: rate for k, rate in result.rates.items()}
        long_run = result.rates if problem.discount == 1 else long_run_rates(policy)
        row |= {f"long_run_{metric}": rate for metric, rate in long_run.items()}
        return row | ({"meets_bounds": result.meets_bounds} if problem.bounds else {})


def _verdict(error: Exception) -> Row:
    return {"status": _STATUS.get(type(error), "failed"), "note": str(error)}
