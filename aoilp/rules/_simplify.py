"""`simplify`: from an optimal policy to a small rule, with what the rule loses."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from aoilp._runtime import checks, watch
from aoilp._runtime.text import counted
from aoilp.errors import Infeasible, SolverFailed, TimeLimitReached
from aoilp.mdp import MDP, features_of, underlying
from aoilp.problems import problem_of
from aoilp.reductions import score
from aoilp.rules._fallbacks import fallbacks_of
from aoilp.rules._optimum import Optimum
from aoilp.rules._rule import Rule
from aoilp.rules._search import TreeSearch
from aoilp.rules._space import EvaluatedTree, RuleSpace
from aoilp.rules._tree import Leaf, Table, Tree, is_integer, leaves_of, with_subtree
from aoilp.solvers import Solution

_USUAL_LEAVES, _MOST_LEAVES = 8, 256
# The search ends when this many more leaves have brought no improvement.
_IDLE_LEAVES = 16
_MOST_SHIFTS = 4


def simplify(
    solution: Solution,
    leaves: int | None = None,
    *,
    loss: float | None = None,
    time_limit: float | None = None,
) -> Rule:
    """Return a small decision tree that does nearly as well as the solution's policy.

    The rule uses the solution's criterion and objective, and meets its budgets and floors. Its
    objective is exact. It is the best tree that the search found. ``proven_best`` tells whether no
    other tree of that size is better.

    Args:
        leaves: The largest number of leaves, at most 256. The default is 8, or 256 with ``loss``.
        loss: Stop at the first size that loses at most this share of the optimum, such as 0.001.
        time_limit: In seconds. At this limit the best rule so far is returned, with ``complete``
            false.

    Raises:
        Infeasible: If no rule of that size was found that meets the constraints.
        SolverFailed: If none was found within ``loss``.

    >>> import aoilp
    >>> rule = aoilp.simplify(aoilp.solve(aoilp.SharedQueue().build()), leaves=8)
    >>> rule.leaves, rule.loss < 0.001
    (8, True)
    """
    optimum = Optimum(solution)
    if leaves is None:
        leaves = _USUAL_LEAVES if loss is None else _MOST_LEAVES
    leaves = min(checks.integer("leaves", leaves), _MOST_LEAVES)
    loss = None if loss is None else checks.finite("loss", loss, least=0)

    with watch.limited(time_limit):
        if optimum.is_relaxed:
            return _on_the_true_model(solution, optimum, partial(_simplified, leaves=leaves), loss)
        return _simplified(optimum, loss, leaves)


def _simplified(optimum: Optimum, loss: float | None, leaves: int) -> Rule:
    watch.checkpoint("Reading the features")
    space = RuleSpace(optimum.problem, optimum.occupation)
    search = TreeSearch(space, optimum)

    def is_enough(found: EvaluatedTree) -> bool:
        return not found.violation and optimum.loss(found.occupation) <= (loss or 0.0)

    try:
        last, improved_at = None, 0
        for size, found in enumerate(search.trees(), start=1):
            if found is not last:
                last, improved_at = found, size
            if is_enough(found) or size in (leaves, improved_at + _IDLE_LEAVES):
                break
        if not is_enough(found):
            search.finish(size)
        assert search.best
        found, pruned = search.best.evaluated, search.without_rare_leaves()
    except TimeLimitReached:
        if search.best is None or search.best.evaluated.violation:
            raise
        return _rule(space, search.best.evaluated, optimum, complete=False)

    can_grow = size == leaves < _MOST_LEAVES
    remedy = "allow more leaves" if can_grow else "give the model more features"
    if found.violation:
        raise _failure(space, found, size, remedy)
    if loss is not None and not is_enough(found):
        raise SolverFailed(
            f"found no rule of up to {counted(size, 'leaf', 'leaves')} within a loss of "
            f"{loss:g}; the best one has {counted(len(leaves_of(found.tree)), 'leaf', 'leaves')} "
            f"and a loss of {optimum.loss(found.occupation):.3g}, so accept that loss or {remedy}"
        )
    if pruned is not found and leaves > 2 and (loss is None or is_enough(pruned)):
        return _rule(space, pruned, optimum)
    # Under constraints the best tree may randomise, and branch and bound does not cover those.
    is_covered = space.has_all_actions and not optimum.problem.constraints and optimum.is_exact
    is_proven = is_covered and search.proven_leaves >= size
    return _rule(space, found, optimum, proven_leaves=size if is_proven else 0)


def _summary(optimum: Optimum, evaluated: EvaluatedTree) -> str:
    problem, criterion = optimum.problem, optimum.problem.criterion
    objective = problem.objective(evaluated.occupation)
    result = f"{criterion} {criterion.with_unit(problem.metric)} {objective:.7g}"
    return f"{result}, loss {optimum.loss_text(optimum.loss(evaluated.occupation))}"


@watch.unlimited()  # what was found within the time limit must not be lost now
def _rule(
    space: RuleSpace,
    evaluated: EvaluatedTree,
    optimum: Optimum,
    complete: bool = True,
    proven_leaves: int = 0,
) -> Rule:
    mdp, tree = space.problem.mdp, space.naming_actions_taken(evaluated.tree)
    fallbacks, inputs = fallbacks_of(space, tree)
    kinds = {name: is_integer(column) for name, column in space.cells.table.items()}
    rule = Rule(
        _with_actions_of_mdp(space, tree),
        space.problem.mdp.actions,
        inputs,
        kinds | dict.fromkeys(inputs.flags, True),
        fallbacks=fallbacks,
        objective=optimum.problem.objective(evaluated.occupation),
        loss=optimum.loss(evaluated.occupation),
        rates=evaluated.rates,
        summary=_summary(optimum, evaluated),
        derived_mdp=None if underlying(mdp) is mdp else mdp,
        complete=complete,
        proven_leaves=proven_leaves,
        is_optimal=optimum.is_exact and not optimum.loss(evaluated.occupation),
        flags=_flags(mdp, space.cells.table) | dict.fromkeys(inputs.flags),
    )
    if not optimum.is_relaxed:
        rule.cap_warning = optimum.solution.cap_warning or score(space.problem, rule).cap_warning
    return rule


def _flags(mdp: MDP, table: Table) -> dict[str, tuple[str, str] | None]:
    categories = features_of(mdp).categories
    return {
        name: categories.get(name)
        for name, column in table.items()
        if is_integer(column) and (column.min(), column.max()) == (0, 1)
    }


def _with_actions_of_mdp(space: RuleSpace, tree: Tree) -> Tree:
    for path, leaf in leaves_of(tree).items():
        distribution = tuple((int(space.actions[named]), p) for named, p in leaf.distribution)
        tree = with_subtree(tree, path, Leaf(distribution))
    return tree


def _failure(space: RuleSpace, nearest: EvaluatedTree, size: int, remedy: str) -> Exception:
    found = f"found no rule of up to {counted(size, 'leaf', 'leaves')}"
    if not nearest.rates:
        return SolverFailed(f"{found} whose objective could be evaluated; {remedy}")
    constraints = space.problem.constraints
    overruns = zip(constraints, nearest.overruns, strict=True)
    broken = dict.fromkeys(constraint.metric for constraint, overrun in overruns if overrun > 0)
    return Infeasible(
        f"{found} that meets {' and '.join(map(str, constraints))}; the nearest rule has "
        f"{', '.join(f'{metric} {nearest.rates[metric]:.6g}' for metric in broken)}, so {remedy} "
        "or relax the constraints",
        conflict=tuple(dict.fromkeys(constraint.metric for constraint in constraints)),
    )


def _on_the_true_model(
    solution: Solution,
    relaxed: Optimum,
    simplified: Callable[[Optimum, float | None], Rule],
    loss: float | None,
) -> Rule:
    """With hidden state, return a rule that meets the constraints and ``loss`` on the true model.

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
        shifted = []
        for constraint in problem.constraints:
            excess = constraint.sign * (rates[constraint.metric] - constraint.level)
            step = excess + max(excess, 0.0) * 2**shift / 4
            level = rule.rates[constraint.metric] - constraint.sign * step
            shifted.append(replace(constraint, level=level))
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
