"""Solving one point of a sweep, and making its rows. A point can travel to a worker."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aoilp._runtime import watch
from aoilp.errors import Infeasible, ModelTooLarge, SolverFailed
from aoilp.io import with_known_metrics
from aoilp.lp import Problem
from aoilp.mdp import Policy
from aoilp.models import Family
from aoilp.solvers import Solution, solve
from aoilp.studies._comparison import long_run_rates, problem_from, score
from aoilp.studies._grow import grow_family

Row = dict[str, Any]

OPTIMAL = "optimal"
# These depend on the machine and its limits, so a resumed sweep tries them again.
RETRIED = ("too_large", "failed")
OWN_COLUMNS = (
    *("point", "policy", "objective", "status", "states"),
    *("gap", "meets_bounds", "note", "sweep"),
)
_STATUS = {Infeasible: "infeasible", ModelTooLarge: "too_large", MemoryError: "too_large"}
_VERDICTS = (Infeasible, ModelTooLarge, MemoryError, SolverFailed)
# For a model that offers no estimate of its size.
_GUESSED_BYTES = 5e8
_LP_BYTES_PER_MODEL_BYTE = 12


@dataclass(frozen=True)
class SweepPoint:
    """``settings`` are the cells that describe the point, and ``options`` go to `solve`."""

    number: int
    family: Family
    parameters: Mapping[str, Any]
    options: Mapping[str, Any]
    settings: Mapping[str, Any]
    grow: str | None = None

    def bytes_needed(self) -> float:
        with self.family.blamed():
            model = self.family.bytes_needed(self.parameters)
        if model is None or self.grow:
            return _GUESSED_BYTES
        is_lp = self.options.get("method") in ("dual", "primal")
        return model * (1 + is_lp * _LP_BYTES_PER_MODEL_BYTE)

    def packed(self) -> bytes:
        """Pack by value a model that the worker could not import."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self))

    @staticmethod
    def unpacked(packed: bytes) -> "SweepPoint":
        point: SweepPoint = pickle.loads(packed)  # from `packed`, never from a file
        return point

    def run(self) -> list[Row]:
        with self.family.blamed(), watch.limited(self.options.get("time_limit")):
            try:
                best = None
                if self.grow:
                    best = grow_family(self.family, self.parameters, self.grow, self.options)
                mdp = best.mdp if best else self.family.build(self.parameters)
            except _VERDICTS as error:
                return self.failed(error)
            options = with_known_metrics(self.options, mdp)
            problem = problem_from(mdp, options)
            return [self._row(problem, name, options, best) for name in (OPTIMAL, *mdp.baselines)]

    def failed(self, error: Exception) -> list[Row]:
        names = (OPTIMAL, *self.family.baseline_names(self.parameters))
        return [self._bare(name) | _verdict(error) for name in names]

    def _bare(self, policy: str) -> Row:
        return {**self.settings, "policy": policy, "objective": None, "point": self.number}

    def _row(
        self, problem: Problem, name: str, options: Mapping[str, Any], best: Solution | None
    ) -> Row:
        mdp = problem.mdp
        row = self._bare(name) | {"status": "ok", "states": mdp.n_states}
        if best and best.growth:
            row[f"grown_{self.grow}"] = best.growth.value
        try:
            if name != OPTIMAL:
                return row | self._measures(problem, mdp.baselines[name])
            best = best or solve(mdp, **options)
            row |= self._measures(problem, best.policy)
        except _VERDICTS as error:
            return row | _verdict(error)
        if best.restriction:
            row["status"] = "lower_bound" if best.maximized else "upper_bound"
        prices = {f"price_{metric}": price for metric, price in best.prices.items()}
        return row | prices | {"gap": best.certificate.gap}

    def _measures(self, problem: Problem, policy: Policy) -> Row:
        result, taken = score(problem, policy), {*self.settings, *OWN_COLUMNS}
        row: Row = {"objective": result.objective}
        row |= {f"rate_{k}" if k in taken else k: rate for k, rate in result.rates.items()}
        long_run = result.rates if problem.discount == 1 else long_run_rates(policy, problem.per)
        row |= {f"long_run_{metric}": rate for metric, rate in long_run.items()}
        return row | ({"meets_bounds": result.meets_bounds} if problem.bounds else {})


def _verdict(error: Exception) -> Row:
    status = next((name for kind, name in _STATUS.items() if isinstance(error, kind)), "failed")
    return {"status": status, "note": str(error) or "out of memory"}
