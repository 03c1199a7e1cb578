"""The command that finds the optimal policy, and its report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import aoilp
from aoilp import solvers
from aoilp._runtime import numbers
from aoilp._runtime.report import Report
from aoilp._runtime.tolerances import PRINTS_ALIKE
from aoilp.cli import _report as parts
from aoilp.cli._flags import SOLVE, command, file_flag, plot_flag, top_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import SolverFailed, TimeLimitReached

if TYPE_CHECKING:
    from aoilp.problems import Problem, Score


@command(*SOLVE)
@file_flag(
    "--out",
    [".csv", ".npz"],
    "Write the policy table (.csv) or the whole solution (.npz). Repeatable.",
    multiple=True,
)
@plot_flag
@top_flag
def solve(
    request: Request, output: Output, out: tuple[str, ...], plot: str | None, top: int | None
) -> None:
    """Find the optimal policy, and prove that it is optimal."""
    endings = {path: Path(path).suffix.lower() for path in out if path}
    if ".csv" in endings.values():
        request.posed("solve", "table")  # refuses before the work
    best, problem, is_proven = _best_found(request, output)
    steady = parts.steady_state(output, problem, best.policy)
    baselines = parts.baseline_scores(request, output)

    report = (best if is_proven else solvers.uncertified(best))._report()
    report.facts |= _saving(problem, best, baselines)
    report.data["baselines"] = {name: score.objective for name, score in baselines.items()}
    if is_proven and steady and best.discount is not None:
        _add_long_run_excess(report, problem, best, steady)
    parts.add_long_run(report, problem, steady)
    parts.add_randomized(report, best.policy)
    if doubtful := [name for name, score in baselines.items() if score.cap_warning]:
        report.notes.append(
            f"A cap may change the objective of {', '.join(doubtful)}; 'aoilp compare' has details."
        )
    parts.show(output, problem, report)
    parts.most_visited(output, steady, top)

    writers = {".csv": partial(aoilp.write_policy, best.policy), ".npz": partial(aoilp.save, best)}
    for path, kind in endings.items():
        output.write(path, writers[kind])
    if steady:
        output.write(plot, partial(parts.draw_policy, steady))
    else:
        output.write(plot, partial(parts.draw_actions, best))


def _best_found(request: Request, output: Output) -> tuple[aoilp.Solution, Problem, bool]:
    try:
        return request.solve(), request.problem, True
    except SolverFailed as error:
        if error.best is None:
            raise
        (output.cut_short if isinstance(error, TimeLimitReached) else output.fail)(error)
        return error.best, request.problem_on(error.best.mdp), False


def _saving(
    problem: Problem, best: aoilp.Solution, baselines: Mapping[str, Score]
) -> dict[str, str]:
    finite = {name: score for name, score in baselines.items() if math.isfinite(score.objective)}
    comparable = {
        name: score.objective
        for name, score in finite.items()
        if score.meets_constraints and not score.unfair
    }
    if not comparable:
        excuse = "not available, as no baseline meets the constraints"
        return {"Saving": excuse} if finite and problem.constraints else {}
    name = min(comparable, key=lambda name: problem.sign * comparable[name])
    amount = numbers.difference(-problem.sign * best.objective, -problem.sign * comparable[name])
    which = " that meets the constraints" * bool(problem.constraints)
    which += " among those evaluated" * (len(baselines) < len(problem.mdp.baselines))
    theirs = numbers.number(comparable[name])
    return {"Saving": f"{amount} over {name} ({theirs}), the best baseline{which}"}


def _add_long_run_excess(
    report: Report, problem: Problem, best: aoilp.Solution, steady: aoilp.SteadyState
) -> None:
    """Below the note on each discounted constraint, say if the long-run rate breaks it."""
    for constraint in problem.constraints:
        rate, level = steady.rates[constraint.metric], constraint.level
        is_beyond = constraint.sign * (rate - level) > 0
        if is_beyond and not math.isclose(rate, level, rel_tol=PRINTS_ALIKE):
            report.notes.insert(
                report.notes.index(best._binding_note(constraint)) + 1,
                f"  It holds for the discounted rate, but the long-run rate is {rate:.6g}; "
                "use --average to constrain that.",
            )
