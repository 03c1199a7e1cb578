"""Solving one point of a sweep, and making its rows. A point can be sent to a worker."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from aoilp._runtime import watch
from aoilp.errors import Infeasible, ModelTooLarge, SolverFailed
from aoilp.mdp import origin_of, underlying
from aoilp.models import Blueprint, Family
from aoilp.problems import Problem, Score
from aoilp.reductions import (
    Baseline,
    DoesNotSettle,
    in_the_long_run,
    long_run_note,
    score,
    size_of,
    solve_posed,
    with_full_knowledge,
)
from aoilp.solvers import Solution, score_of
from aoilp.studies._grow import built_as_asked, method_in, posed

Row = dict[str, Any]

OPTIMAL, FULL_KNOWLEDGE = "optimal", "full_knowledge"
# These depend on the machine and its limits, so a resumed sweep tries them again.
RETRIED = ("too_large", "failed")
OWN_COLUMNS = (
    *("point", "policy", "objective", "status", "states"),
    *("gap", "meets_bounds", "note", "rates_note", "sweep"),
)
_STATUS = {
    Infeasible: "infeasible",
    ModelTooLarge: "too_large",
    MemoryError: "too_large",
    DoesNotSettle: "unsettled",
}
_RECORDED_ERRORS = (Infeasible, ModelTooLarge, MemoryError, SolverFailed)
# For a model that offers no estimate of its size.
_GUESSED_BYTES = 5e8
# The baselines are quick, so they get this long even if the optimum has used up the time limit.
_SECONDS_FOR_BASELINES = 3.0
_LP_BYTES_PER_MODEL_BYTE = 12


@dataclass(frozen=True)
class SweepPoint:
    """``settings`` are the cells that describe the point, and ``options`` go to `solve`."""

    number: int
    family: Family
    parameters: Mapping[str, Any]
    options: Mapping[str, Any]
    settings: Mapping[str, Any]

    def bytes_needed(self) -> float:
        with self.family.locating_errors():
            model = self.family.bytes_needed(self.parameters)
        if model is None or self.options.get("grow"):
            return _GUESSED_BYTES
        is_lp = self.options.get("method") in ("dual", "primal")
        return model * (1 + is_lp * _LP_BYTES_PER_MODEL_BYTE)

    def packed(self) -> bytes:
        """Pickle the point, with the model's code if the worker could not import it."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self))

    @staticmethod
    def unpacked(packed: bytes) -> "SweepPoint":
        point: SweepPoint = pickle.loads(packed)  # from `packed`, never from a file
        return point

    def run(self) -> list[Row]:
        with self.family.locating_errors(), watch.limited(self.options.get("time_limit")):
            try:
                blueprint = Blueprint.in_family(self.family, self.parameters)
                problem = posed(built_as_asked(blueprint, self.options), self.options)
            except _RECORDED_ERRORS as error:
                return self.failed(error)
            rows = [self._row(OPTIMAL, problem, partial(self._optimal, problem))]
            if seen := with_full_knowledge(problem):
                rows.append(self._row(FULL_KNOWLEDGE, problem, partial(self._optimal, seen)))
            with watch.at_least(_SECONDS_FOR_BASELINES):
                for name in problem.mdp.baselines:
                    rows.append(self._row(name, problem, partial(self._baseline, problem, name)))
            return rows

    def failed(self, error: Exception) -> list[Row]:
        names = (OPTIMAL, *self.family.baseline_names(self.parameters))
        return [self._empty_row(name) | _error_cells(error) for name in names]

    def _empty_row(self, policy: str) -> Row:
        return {**self.settings, "policy": policy, "objective": None, "point": self.number}

    def _row(self, name: str, problem: Problem, cells: Callable[[], Row]) -> Row:
        row = self._empty_row(name) | {"status": "ok", "states": problem.mdp.n_states}
        try:
            return row | cells()
        except _RECORDED_ERRORS as error:
            return row | _error_cells(error)

    def _optimal(self, problem: Problem) -> Row:
        best = solve_posed(problem, method_in(self.options))
        row = self._cells(best, score_of(best)) | self._meets(problem, True)
        if best.restriction:
            row["status"] = "lower_bound" if best.maximized else "upper_bound"
        prices = {f"price_{metric}": price for metric, price in best.prices.items()}
        return row | prices | {"gap": best.certificate.gap}

    def _baseline(self, problem: Problem, name: str) -> Row:
        found = score(problem, Baseline(name))
        row = self._cells(found, found)
        row |= {"status": "sees_hidden_state"} if found.unfair else {}
        return row | self._meets(problem, found.meets_constraints)

    @staticmethod
    def _meets(problem: Problem, meets_constraints: bool) -> Row:
        return {"meets_bounds": meets_constraints} if problem.constraints else {}

    def _cells(self, result: Solution | Score, as_run: Score) -> Row:
        mdp = as_run.problem.on(underlying(as_run.problem.mdp)).mdp
        taken, origin = {*self.settings, *OWN_COLUMNS}, origin_of(mdp)
        row: Row = {"objective": result.objective, "states": mdp.n_states}
        row |= {f"cap_{field}": cap for field, cap in origin.caps_by_name.items()}
        for name, value in origin.parameters.items():
            first = self.parameters.get(name, value)
            if name in origin.named_caps or size_of(value) != size_of(first):
                row[f"grown_{name}"] = size_of(value)
        row |= {f"rate_{k}" if k in taken else k: rate for k, rate in result.rates.items()}
        if long_run := in_the_long_run(as_run):
            row |= {f"long_run_{metric}": rate for metric, rate in long_run.rates.items()}
        if result.cap_warning:
            row["note"] = result.cap_warning
        elif long_run and (note := long_run_note(long_run)):
            row["rates_note"] = note
        return row


def _error_cells(error: Exception) -> Row:
    status = next((name for kind, name in _STATUS.items() if isinstance(error, kind)), "failed")
    return {"status": status, "note": str(error) or "out of memory"}
