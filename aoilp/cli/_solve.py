"""The command that finds the optimal policy, and its report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

import click

import aoilp
from aoilp import reductions
from aoilp._runtime.tolerances import PRINTS_ALIKE
from aoilp.cli import _numbers as numbers, _report as report
from aoilp.cli._flags import SOLVE, command, plot_flag, top_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import SolverFailed, TimeLimitReached
from aoilp.io import ending

if TYPE_CHECKING:
    from aoilp.problems import Constraint, Problem, Score

_DATA = (
    "objective",
    "method",
    "backend",
    "solver",
    "warm_started",
    "prices",
    "binding",
    "full_knowledge",
)


@command(*SOLVE)
@click.option(
    "--out",
    multiple=True,
    metavar="FILE",
    help="Write the policy table (.csv) or the whole solution (.npz). Repeatable.",
)
@plot_flag
@top_flag
def solve(
    request: Request, output: Output, out: tuple[str, ...], plot: str | None, top: int | None
) -> None:
    """Find the optimal policy, and prove that it is optimal."""
    endings = {path: ending(path, (".csv", ".npz")) for path in out}
    report.figure_path(plot)
    if ".csv" in endings.values():
        request.posed("solve", "table")  # refuses before the work
    best, problem, is_proven = _best_found(request, output)
    steady = report.steady_state(output, problem, best.policy)
    baselines = report.baseline_scores(request, output)

    facts = {"Method": _method_text(best), **_result_facts(problem, best, is_proven)}
    report.introduce(output, problem, **facts, **_saving(problem, best, baselines))
    output.data |= {name: getattr(best, name) for name in _DATA}
    output.data |= {
        "certified": is_proven,
        "certificate": asdict(best.certificate),
        "baselines": {name: score.objective for name, score in baselines.items()},
    }
    report.rates(output, problem, best.rates, steady)
    for constraint in problem.constraints if is_proven else ():
        _explain(output, constraint, best, steady)
    if note := reductions.delay_note_of(best):
        output.say(note)
    report.randomized(output, best.policy)
    report.caps(output, best)
    if doubtful := [name for name, score in baselines.items() if score.cap_warning]:
        output.say(
            f"A cap may change the objective of {', '.join(doubtful)}; 'aoilp compare' has details."
        )
    report.most_visited(output, steady, top)

    writers = {".csv": partial(aoilp.write_policy, best.policy), ".npz": partial(aoilp.save, best)}
    for path, kind in endings.items():
        output.write(path, writers[kind])
    if not problem.criterion.long_run:
        output.write(plot, partial(report.draw_actions, best))
    else:
        output.write(plot, partial(report.draw_policy, steady))


def _best_found(request: Request, output: Output) -> tuple[aoilp.Solution, Problem, bool]:
    try:
        return request.solve(), request.problem, True
    except SolverFailed as error:
        if error.best is None:
            raise
        (output.cut_short if isinstance(error, TimeLimitReached) else output.fail)(error)
        return error.best, request.problem_on(error.best.mdp), False


def _method_text(best: aoilp.Solution) -> str:
    if best.method == "opi":
        return "opi: optimistic policy iteration"
    if best.full_knowledge is not None:
        return f"{best.method}: policy iteration on {best.mdp.n_states:,} beliefs"
    if not best.backend and best.horizon and not best.prices:
        return f"{best.method}: backward induction"
    if not best.backend:
        pricing = " and column generation" * bool(best.prices)
        return f"{best.method}: compiled policy iteration{pricing}"
    through = "" if best.backend == "highs" else f" through {best.backend}"
    start = "policy iteration's answer" if best.warm_started else "scratch"
    return f"{best.method} linear program on {best.solver}{through}, started from {start}"


def _result_facts(problem: Problem, best: aoilp.Solution, is_proven: bool) -> dict[str, str]:
    proof, value = best.certificate, numbers.number(best.objective)
    lower, upper = numbers.rounded_down(proof.lower), numbers.rounded_up(proof.upper)
    scope = " of the capped model" * bool(best.caps or best.cap_warning)
    scope += f" allowed by {best.restriction}" * bool(best.restriction)
    scope += " that meets the constraints" * bool(best.prices)
    bound = upper if best.maximized else lower
    gap = f"(relative gap {numbers.gap(proof.gap)})"
    if best.full_knowledge is not None:
        verdict = "" if is_proven else ", NOT within the tolerance"
        return {
            "Controller": f"{best.metric} {value}, evaluated exactly{verdict}",
            "Proof": f"no controller{scope} does better than {bound} {gap}",
            "Full knowledge": f"{best.metric} {numbers.number(best.full_knowledge)}, "
            "the optimum with nothing hidden",
        }
    if not is_proven:
        return {
            "Best found": f"{best.metric} {value}, which is NOT proven optimal",
            "Proof": f"the best policy{scope} has an objective from {lower} to {upper} {gap}",
        }
    result = (
        {"Bound": f"{value}, {report.restriction_text(problem)}"}
        if best.restriction
        else {"Optimum": f"{best.metric} {value}"}
    )
    return result | {"Proof": f"no policy{scope} does better than {bound} {gap}"}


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
        return (
            {"Saving": "not available, as no baseline meets the constraints"}
            if finite and problem.constraints
            else {}
        )
    name = min(comparable, key=lambda name: problem.sign * comparable[name])
    amount = numbers.difference(-problem.sign * best.objective, -problem.sign * comparable[name])
    which = " that meets the constraints" * bool(problem.constraints)
    which += " among those evaluated" * (len(baselines) < len(problem.mdp.baselines))
    theirs = numbers.number(comparable[name])
    return {"Saving": f"{amount} over {name} ({theirs}), the best baseline{which}"}


def _explain(
    output: Output, constraint: Constraint, best: aoilp.Solution, steady: aoilp.SteadyState | None
) -> None:
    """Say whether a constraint binds, and if so give its price (its Lagrange multiplier).

    If a metric has both a budget and a floor, only the one nearer to its rate can bind.
    """
    metric, level = constraint.metric, constraint.level
    levels = [kind[metric] for kind in (best.budgets, best.floors) if metric in kind]
    nearest = min(levels, key=lambda other: abs(other - best.rates[metric]))
    if metric in best.binding and level == nearest:
        output.say(
            f"{constraint} binds. Its price is {best.prices[metric]:.7g}: the objective improves "
            "by this much per unit of relaxation."
        )
    else:
        output.say(f"{constraint} does not bind.")
    if steady and best.discount is not None:
        rate = steady.rates[metric]
        is_beyond = constraint.sign * (rate - level) > 0
        if is_beyond and not math.isclose(rate, level, rel_tol=PRINTS_ALIKE):
            output.say(
                f"  It holds for the discounted rate, but the long-run rate is {rate:.6g}; "
                "use --average to constrain that."
            )


COMMANDS = (solve,)
