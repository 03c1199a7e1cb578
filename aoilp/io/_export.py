"""Writing a problem for other tools: either LP as MPS or LP, or the MDP in Storm's DRN."""

import re
from collections.abc import Iterable, Mapping
from typing import TextIO

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, ending, replacing, writing_text
from aoilp.lp import METHODS, Formulation, Problem, pose
from aoilp.mdp import MDP, label, layout_of
from aoilp.solvers import require_memory

ENDINGS = (".mps", ".lp", ".drn")


def export(
    mdp: MDP,
    path: PathLike,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    method: str = "dual",
) -> None:
    """Write the LP of what `solve` would solve (``path`` ends in .mps or .lp), or the MDP (.drn).

    The LP's optimum is the objective. DRN holds every metric, but no criterion and no bound.
    """
    if ending(path, ENDINGS) != ".drn":
        problem = pose(mdp, discount, average, minimize, maximize, budgets, floors)
        _write_lp(problem, checks.one_of("method", method, METHODS), path)
    elif budgets or floors:
        raise InvalidInput(
            "DRN cannot hold budgets or floors; leave them out, or write .mps or .lp"
        )
    else:
        with writing_text(path) as file:
            _write_drn(mdp, file)


def _safe_names(names: Iterable[object]) -> list[str]:
    """Return distinct names of ASCII letters, digits and underscores."""
    safe: dict[str, None] = {}
    for number, name in enumerate(names):
        text = re.sub(r"[^A-Za-z0-9_]", "_", label(name))[:40] or "_"
        while text in safe:
            text += f"_{number}"
        safe[text] = None
    return list(safe)


def _write_lp(problem: Problem, method: str, path: PathLike) -> None:
    import highspy

    from aoilp.lp import translate

    require_memory(problem.mdp, "highs")
    watch.checkpoint("Writing the LP")
    formulation = Formulation(problem)
    highs = translate(formulation.program(method))
    per_pair, per_row = _lp_names(formulation, method)
    columns, rows = (per_pair, per_row) if method == "dual" else (per_row, per_pair)
    model = highs.getLp()
    model.model_name_, model.col_names_, model.row_names_ = f"aoilp_{method}", columns, rows
    highs.passModel(model)
    with replacing(path) as draft:
        status = watch.interruptibly(lambda: highs.writeModel(str(draft)))
        # HiGHS does not notice a full disk.
        with draft.open("rb") as written:
            written.seek(max(draft.stat().st_size - 10, 0))
            is_whole = written.read().lower().strip().endswith((b"end", b"endata"))
        if status == highspy.HighsStatus.kError or not is_whole:
            raise OSError("HiGHS did not finish the file")


def _lp_names(formulation: Formulation, method: str) -> tuple[list[str], list[str]]:
    """Return names for the dual LP's columns and rows, which are the primal's rows and columns."""
    problem, mdp = formulation.problem, formulation.problem.mdp
    actions, states = _safe_names(mdp.actions), range(mdp.n_states)
    pairs = [
        f"{s}_{actions[a]}"
        for s, a in zip(mdp.pair_state.tolist(), mdp.pair_action.tolist(), strict=True)
    ]
    x, y, v, g = ("x", "y", "flow", "mass") if method == "dual" else ("q", "reach", "v", "gain")
    per_pair, per_row = [f"{x}_{pair}" for pair in pairs], [f"{v}_{state}" for state in states]
    if formulation.is_multichain:
        per_pair += [f"{y}_{pair}" for pair in pairs]
        per_row += [f"{g}_{state}" for state in states]
    elif formulation.is_average:
        per_row.append(g)
    bounds = (f"{'budget' if b.sign > 0 else 'floor'}_{b.metric}" for b in problem.bounds)
    return per_pair, per_row + _safe_names(bounds)


def _write_drn(mdp: MDP, file: TextIO) -> None:
    starts = layout_of(mdp).start_states.tolist()
    # DRN has no start distribution, so one more state draws the first.
    extra = int(len(starts) > 1)
    actions, nothing = _safe_names(mdp.actions), ", ".join("0" * len(mdp.metrics))
    file.write(
        "// Written by aoilp\n@type: MDP\n@parameters\n\n"
        f"@reward_models\n{' '.join(_safe_names(mdp.metrics))}\n"
        f"@nr_states\n{mdp.n_states + extra}\n@nr_choices\n{mdp.n_pairs + extra}\n@model\n"
    )
    rewards, matrix = list(mdp.metrics.values()), mdp.transitions
    for state in range(mdp.n_states):
        if state % 4096 == 0:
            watch.checkpoint(f"Writing: {state / mdp.n_states:.0%}")
        file.write(f"state {state} [{nothing}]{' init' if [state] == starts else ''}\n")
        for pair in layout_of(mdp).pairs_of(state):
            amounts = ", ".join(str(float(reward[pair])) for reward in rewards)
            file.write(f"\taction {actions[mdp.pair_action[pair]]} [{amounts}]\n")
            entries = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
            file.write(_successors(matrix.indices[entries].tolist(), matrix.data[entries]))
    if extra:
        file.write(f"state {mdp.n_states} [{nothing}] init\n\taction start [{nothing}]\n")
        file.write(_successors(starts, mdp.start[starts]))


def _successors(states: list[int], chances: Floats) -> str:
    return "".join(f"\t\t{s} : {p}\n" for s, p in zip(states, chances.tolist(), strict=True))
