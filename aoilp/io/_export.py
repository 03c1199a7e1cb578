"""Exporting a problem for other tools: an LP in MPS or LP format, or the MDP in Storm's DRN.

A file must mean the same to every solver. Solvers have absolute tolerances, so an objective or a
constraint in very small or very large units is multiplied by a power of ten. An MPS file always
minimises. Each such change is reported to the user, and in a comment at the top of the file.
"""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import checks, memory, watch
from aoilp._runtime.arrays import Floats, largest
from aoilp._runtime.tolerances import EXPORT_DROPPED, EXPORT_LARGE, EXPORT_REFUSED, EXPORT_SMALL
from aoilp.io._export_formats import Labels, write_drn, write_lp, write_mps
from aoilp.io._files import PathLike, ending, writing_text
from aoilp.lp import METHODS, Formulation, LinearProgram
from aoilp.mdp import MDP, label, origin_of, underlying
from aoilp.problems import Problem
from aoilp.reductions import criterion_in, finite_problem, first_build, pose, pose_any_objective

ENDINGS = (".mps", ".lp", ".drn")
_BYTES_PER_ENTRY, _BYTES_PER_NAME = 90, 130


@dataclass(frozen=True)
class Exported:
    """The objective is ``factor`` times the file's optimum. ``notes`` are for the user."""

    factor: float
    notes: list[str]


def export(
    mdp: MDP | Any,
    path: PathLike,
    discount: float | None = None,
    *,
    average: bool = False,
    horizon: int | None = None,
    total: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    per: str | None = None,
    method: str = "dual",
    time_limit: float | None = None,
) -> None:
    """Write the LP of what `solve` would solve (``path`` ends in .mps or .lp), or the MDP (.drn).

    The LP's optimum is the objective, unless a warning says otherwise: MPS can only minimise, and
    extreme units are rescaled. DRN holds every metric, but no criterion and no constraints.

    A model may stand in place of the MDP. If its rules have no cap, it gets the caps at which the
    optimum settles, and a warning names them.
    """
    criterion = {"discount": discount, "average": average, "horizon": horizon, "total": total}
    goal = {"minimize": minimize, "maximize": maximize, "budgets": budgets, "floors": floors}
    with watch.limited(time_limit):
        problem = finite_problem(pose_export(mdp, path, **criterion, per=per, **goal))
        notes = write_export(problem, path, method).notes
    if notes:
        warnings.warn(" ".join(notes), stacklevel=2)


def pose_export(source: Any, path: PathLike, **options: Any) -> Problem:
    """A DRN file needs an objective only to choose the caps of a model that has none."""
    if ending(path, ENDINGS) != ".drn":
        return pose(source, "export", **options)
    if not isinstance(source, MDP):
        source = first_build(source, criterion_in(options))
    problem = pose_any_objective(source, "export", "drn", **options)
    has_goal = any(options.get(key) for key in ("minimize", "maximize", "budgets", "floors"))
    return pose(source, "export", "drn", **options) if problem.blueprint or has_goal else problem


def write_export(problem: Problem, path: PathLike, method: str) -> Exported:
    mdp, kind = problem.mdp, ending(path, ENDINGS)
    if kind == ".drn":
        return _export_mdp(underlying(mdp), path)
    checks.one_of("method", method, METHODS)
    need = _BYTES_PER_ENTRY * (mdp.transitions.nnz + mdp.n_pairs)
    need += _BYTES_PER_NAME * (mdp.n_pairs + mdp.n_states)
    memory.require(need, what := f"the LP of {mdp.n_states:,} states")
    time_unit = _unit(mdp.metrics[problem.per]) if problem.per else 1.0
    formulation = Formulation(_in_units_of(problem, time_unit))
    if formulation.is_multichain:
        memory.require(2 * need, what)
    watch.checkpoint("Writing the LP")
    program, factor, notes = _rescaled(formulation.program(method), problem, method)
    if time_unit != 1:
        factor = float(f"{factor / time_unit:.0e}")
        notes.insert(0, f"The metric {_ascii(str(problem.per))} is in units of {time_unit:g}.")
    if kind == ".mps" and program.maximize:
        program, factor = replace(program, objective=-program.objective, maximize=False), -factor
        notes.append("MPS has no way to maximise that all solvers read, so the sign is changed.")
    if factor != 1:
        relation = "minus" if factor == -1 else f"{factor:g} times"
        goal = " per ".join(map(_ascii, filter(None, (problem.metric, problem.per))))
        notes.append(f"The optimal {goal} is {relation} the file's optimum.")
    notes += _range_warning(program)
    per_pair, per_row = _lp_names(formulation, method)
    columns, rows = (per_pair, per_row) if method == "dual" else (per_row, per_pair)
    labels = Labels(f"aoilp_{method}", _comments(mdp, notes), columns, rows)
    with writing_text(path) as file:
        (write_mps if kind == ".mps" else write_lp)(program, labels, file)
    return Exported(factor, notes)


def _comments(mdp: MDP, notes: list[str]) -> list[str]:
    caps = [f"{_ascii(k)} is capped at {cap}." for k, cap in origin_of(mdp).caps_by_name.items()]
    return ["Written by aoilp", *caps, *notes]


def _in_units_of(problem: Problem, unit: float) -> Problem:
    """Return the same problem, with the metric ``per`` measured in multiples of ``unit``."""
    if not problem.per or unit == 1:
        return problem
    name = f"{problem.per} in units of {unit}"
    mdp = problem.mdp.with_metric(name, problem.mdp.metrics[problem.per] / unit)
    constraints = tuple(replace(each, level=each.level * unit) for each in problem.constraints)
    criterion = replace(problem.criterion, per=name)
    return replace(problem, mdp=mdp, constraints=constraints, criterion=criterion)


def _export_mdp(mdp: MDP, path: PathLike) -> Exported:
    metrics = _safe_names(mdp.metrics, before_digit="_")
    notes = [
        f"The metric {_ascii(name)} is named {safe} in the file."
        for name, safe in zip(mdp.metrics, metrics, strict=True)
        if name != safe
    ]
    with writing_text(path) as file:
        write_drn(mdp, metrics, _safe_names(mdp.actions), _comments(mdp, notes), file)
    return Exported(1.0, notes)


def _rescaled(
    program: LinearProgram, problem: Problem, method: str
) -> tuple[LinearProgram, float, list[str]]:
    """Return the LP with costs and constraints scaled near 1, the optimum's factor, and notes."""
    # The primal LP is the dual's transpose, so the costs and the levels swap places.
    is_dual = method == "dual"
    costs, levels = (program.objective, program.rhs)[:: 1 if is_dual else -1]
    by_row = sparse.csr_array(program.matrix if is_dual else program.matrix.T)
    cost_unit, units, notes = _unit(costs), np.ones(len(levels)), []
    factor, first_constraint = cost_unit, len(levels) - len(problem.constraints)
    if cost_unit != 1:
        notes.append("The objective is rescaled, as solvers lose such small or large numbers.")
    for row, constraint in enumerate(problem.constraints, first_constraint):
        units[row] = _constraint_unit(by_row[[row]].data, levels[row])
        if units[row] != 1:
            name = _ascii(constraint.metric)
            notes.append(f"The constraint on {name} is in units of {units[row]:g}.")
    if notes:
        by_row = sparse.diags_array(1 / units) @ by_row
    objective, rhs = (costs / cost_unit, levels / units)[:: 1 if is_dual else -1]
    matrix = by_row if is_dual else by_row.T
    return replace(program, objective=objective, matrix=matrix, rhs=rhs), factor, notes


def _unit(amounts: Floats) -> float:
    """Return a power of ten, or 1 unless all amounts are extreme: a few may never occur."""
    sizes = np.abs(amounts[amounts != 0])
    if len(sizes) and sizes.max() < EXPORT_SMALL:
        return _power_of_ten(max(np.median(sizes), sizes.max() / EXPORT_LARGE))
    return _power_of_ten(sizes.min()) if len(sizes) and sizes.min() > EXPORT_LARGE else 1.0


def _constraint_unit(amounts: Floats, level: float) -> float:
    sizes = np.abs(amounts[amounts != 0])
    if not len(sizes):
        return _power_of_ten(abs(level)) if 0 < abs(level) < EXPORT_SMALL else 1.0
    size = min(abs(level) or sizes.max(), np.median(sizes))
    size = max(size, sizes.max() / EXPORT_LARGE) if size < EXPORT_SMALL else size
    return 1.0 if EXPORT_SMALL <= size <= EXPORT_LARGE else _power_of_ten(size)


def _power_of_ten(size: float) -> float:
    return float(f"1e{max(round(math.log10(size)), -300)}")


def _range_warning(program: LinearProgram) -> list[str]:
    sizes = np.abs(program.matrix.data)
    least = sizes.min(where=sizes > 0, initial=1.0)
    most = max(map(largest, (sizes, program.objective, program.rhs)))
    if least >= EXPORT_DROPPED and most <= EXPORT_REFUSED:
        return []
    return [
        f"The LP's numbers range from {least:.0e} to {most:.0e}; solvers may drop those below "
        f"{EXPORT_DROPPED:g}, or refuse those above {EXPORT_REFUSED:g}."
    ]


def _ascii(name: str) -> str:
    """Return a name that is safe, and short enough, in any reader's comment."""
    return name if re.fullmatch(r"\w{1,40}", name, re.ASCII) else ascii(name[:40])[:80]


def _safe_names(names: Iterable[object], before_digit: str = "") -> list[str]:
    """Return distinct names of ASCII letters, digits and underscores, keeping those that are."""
    texts = list(map(label, names))
    safe = [re.sub(r"[^A-Za-z0-9_]", "_", text)[:40] or "_" for text in texts]
    safe = [before_digit * name[0].isdigit() + name for name in safe]
    taken: set[str] = set()
    for number in sorted(range(len(safe)), key=lambda number: safe[number] != texts[number]):
        while safe[number] in taken:
            safe[number] += f"_{number}"
        taken.add(safe[number])
    return safe


def _lp_names(formulation: Formulation, method: str) -> tuple[list[str], list[str]]:
    """Return names for the dual LP's columns and rows, which are the primal's rows and columns."""
    problem, mdp = formulation.problem, formulation.problem.mdp
    actions, states = _safe_names(mdp.actions), range(mdp.n_states)

    def of_pairs(letter: str) -> list[str]:
        pairs = zip(map(int, mdp.pair_state), mdp.pair_action, strict=True)
        return [f"{letter}_{state}_{actions[action]}" for state, action in pairs]

    x, y, v, g = ("x", "y", "flow", "mass") if method == "dual" else ("q", "reach", "v", "gain")
    per_pair, per_row = of_pairs(x), [f"{v}_{state}" for state in states]
    if formulation.is_multichain:
        per_pair += of_pairs(y)
        per_row += [f"{g}_{state}" for state in states]
    elif formulation.is_average:
        per_row.append(g)
    per_pair += [f"stop_{state}" for state in formulation.stops.tolist()]
    constraints = (f"{'budget' if c.sign > 0 else 'floor'}_{c.metric}" for c in problem.constraints)
    return per_pair, per_row + _safe_names(constraints)
