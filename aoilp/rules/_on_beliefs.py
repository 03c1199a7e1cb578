"""Rules for models with hidden state: searched on the belief MDP, evaluated on the true model."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from aoilp._runtime import watch
from aoilp.errors import Infeasible, SolverFailed
from aoilp.problems import Constraint, problem_of
from aoilp.reductions import score
from aoilp.rules._optimum import Optimum
from aoilp.rules._rule import Rule
from aoilp.solvers import Solution

_MOST_SHIFTS = 4


def on_the_true_model(
    solution: Solution,
    relaxed: Optimum,
    simplified: Callable[[Optimum, float | None], Rule],
    loss: float | None,
) -> Rule:
    """Return a rule that meets the constraints and ``loss`` on the true model.

    The belief MDP only approximates that model. So if a rule fails there, the search is repeated.
    Each constraint's level is shifted by the difference between the rule's two rates, plus a
    growing margin. If the loss was too large, the next search aims at half the last rule's loss.
    """
    problem, search_loss = problem_of(solution), loss
    for shift in range(_MOST_SHIFTS):
        rule = simplified(relaxed, search_loss)
        assert rule.rates is not None
        with nullcontext() if rule.complete else watch.unlimited():
            found = score(problem, rule)
            objective, rates, warning = found.objective, found.rates, found.cap_warning
        true_loss = problem.sign * (objective - solution.objective)
        true_loss = max(true_loss, 0.0) / (1.0 if relaxed.is_zero else abs(solution.objective))
        if found.meets_constraints and (loss is None or true_loss <= loss or not rule.complete):
            hidden = [name for name in rule.features if name in problem.mdp.states.hidden]
            summary = (
                f"{problem.criterion} {problem.metric} {objective:.7g}, loss "
                f"{relaxed.loss_text(true_loss)}"
            ) + f"; it reads the expected {', '.join(hidden)}" * bool(hidden)
            rule._restate(objective, true_loss, rates, summary, warning)
            return rule
        shifted: list[Constraint] = []
        for constraint in problem.constraints:
            excess = constraint.sign * (rates[constraint.metric] - constraint.level)
            step = excess + max(excess, 0.0) * 2**shift / 4
            shifted.append(
                replace(constraint, level=rule.rates[constraint.metric] - constraint.sign * step)
            )
        relaxed.problem = replace(relaxed.problem, constraints=tuple(shifted))
        search_loss = search_loss if loss is None or true_loss <= loss else (rule.loss or 0.0) / 2
    if not found.meets_constraints:
        raise Infeasible(
            "found no rule that meets the constraints on the true model; allow more leaves, or "
            "solve with a smaller tolerance",
            conflict=tuple(dict.fromkeys(constraint.metric for constraint in problem.constraints)),
        )
    raise SolverFailed(
        f"found no rule within a loss of {loss:g} on the true model; the last one tried has a "
        f"loss of {true_loss:.3g}, so accept that loss or solve with a smaller tolerance"
    )
