"""The points of a sweep, and the digest that identifies them.

Each point is made when it is needed. It can be sent to a worker, and makes its own rows.
"""

import hashlib
import json
import math
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from aoilp._runtime import checks, watch
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.errors import Infeasible, InvalidInput, ModelTooLarge, SolverFailed
from aoilp.io import CONSTRAINT_KEYS, encode, what_grows
from aoilp.mdp import origin_of, underlying
from aoilp.models import Blueprint, Family
from aoilp.problems import Problem, Score
from aoilp.reductions import (
    Baseline,
    DoesNotSettle,
    criterion_in,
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
# A grid of up to this many points is validated in full before the work starts. In a larger grid,
# about this many values of each axis are.
_MOST_CHECKED = 2_000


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


class Grid:
    """All combinations of the axes' values, numbered with the last axis changing fastest."""

    def __init__(
        self, family: Family, axes: Mapping[str, list[Any]], options: Mapping[str, Any]
    ) -> None:
        for name in set(family.parameters) & set(OWN_COLUMNS):
            raise InvalidInput(
                f"a sweep reserves the column name {name!r}; rename the model's parameter"
            )
        for kind in CONSTRAINT_KEYS:
            if not isinstance(options.get(kind, {}), Mapping):
                raise InvalidInput(f"{kind} must map metrics to rates, as in {{'sent': 0.1}}")
        self._family, self._axes, self._options = family, axes, dict(options)
        self._options["grow"] = what_grows(options.get("grow", False), family) or None
        self.size = math.prod(map(len, axes.values()))
        for number in self._checked_numbers():
            watch.checkpoint()
            family.make(self[number].parameters)  # a bad value ends the sweep now, not hours later

    def __getitem__(self, number: int) -> SweepPoint:
        chosen, stride = {}, self.size
        for name, values in self._axes.items():
            stride //= len(values)
            chosen[name] = values[number // stride % len(values)]
        parameters, shared = self._family.complete(chosen), self._options
        options = {**shared, **{kind: dict(shared.get(kind, {})) for kind in CONSTRAINT_KEYS}}
        for name in chosen.keys() - parameters.keys():
            if name in ("discount", "horizon"):
                options[name] = chosen[name]
            else:
                kind, _, metric = name.partition(".")
                options[f"{kind}s"][metric] = chosen[name]
        asked = criterion_in(options).options
        fixed = {"discount": asked.get("discount"), "horizon": asked.get("horizon"), **parameters}
        for kind in CONSTRAINT_KEYS:
            for metric, level in sorted(options[kind].items()):
                name = f"the {kind[:-1]} on {metric}"
                fixed[f"{kind[:-1]}.{metric}"] = checks.finite(name, level)
        settings = chosen | {k: v for k, v in fixed.items() if v is not None and k not in chosen}
        return SweepPoint(number, self._family, parameters, options, settings)

    def identity(self) -> str:
        """Return a digest of all that determines the results. Saved tables need it unchanged."""
        options, code = self._options, b""
        with suppress(OSError):  # a built-in model has no file
            code = Path(self._family.file).read_bytes()
        facts = [
            self._family.name,
            {name: encode(value) for name, value in self[0].settings.items()},
            [[name, _encoded(values)] for name, values in self._axes.items()],
            options.get("maximize") or [options.get("minimize", "cost")],
            options.get("tolerance", DEFAULT_GAP),
        ]
        if options.get("per") or options["grow"]:
            facts.append([options.get("per"), options["grow"]])
        if options.get("horizon") or options.get("total"):
            facts.append([options.get("horizon"), bool(options.get("total"))])
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode() + code).hexdigest()[:12]

    def _checked_numbers(self) -> Iterator[int]:
        if self.size <= _MOST_CHECKED:
            yield from range(self.size)
            return
        stride = self.size
        for values in self._axes.values():
            stride //= len(values)
            step, last = math.ceil(len(values) / _MOST_CHECKED), len(values) - 1
            yield from (place * stride for place in (*range(0, len(values), step), last))
        yield self.size - 1


def _encoded(values: list[Any]) -> Any:
    """Plain numbers stay as they are, so a million of them need not be encoded one by one."""
    return {"list": values} if set(map(type, values)) <= {int, float} else encode(values)
