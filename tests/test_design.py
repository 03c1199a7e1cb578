"""Few files ask which criterion, or which kind of MDP, they have. The others call its methods."""

import ast
from pathlib import Path

import aoilp
from aoilp.reductions._table import REFUSALS

SOURCE = Path(aoilp.__file__).parent
MEMBERS = {"horizon", "total", "depth", "long_run", "observations", "full_knowledge"}
CLASSES = {"Horizon", "Total", "TimedMDP", "Clock", "BeliefMDP", "Beliefs", "ClosedLoop"}
CLASSES |= {"LoopStates", "ControllerSolution", "HiddenStateReduction"}


def conditions(tree):
    """Yield each expression that decides something."""
    for node in ast.walk(tree):
        match node:
            case ast.If() | ast.IfExp() | ast.While() | ast.Assert():
                yield node.test
            case ast.comprehension():
                yield from node.ifs
            case ast.BoolOp() | ast.Compare() | ast.UnaryOp(op=ast.Not()) | ast.MatchClass():
                yield node
            case ast.Call(func=ast.Name(id="isinstance" | "hasattr" | "bool")):
                yield node


def asks(code):
    if not any(word in code for word in MEMBERS | CLASSES):
        return False
    return any(
        (isinstance(node, ast.Attribute) and node.attr in MEMBERS | CLASSES)
        or (isinstance(node, ast.Name) and node.id in {*CLASSES, "with_full_knowledge"})
        for condition in conditions(ast.parse(code))
        for node in ast.walk(condition)
    )


def test_what_counts_as_asking():
    assert asks("if best.horizon: pass")
    assert asks("is_timed = isinstance(mdp, reductions.TimedMDP)")
    assert asks("is_hidden = origin.observations is not None")
    assert not asks("print(best.horizon, TimedMDP(mdp, 3))")


def test_at_most_20_files_ask():
    asking = [
        str(path.relative_to(SOURCE))
        for path in sorted(SOURCE.rglob("*.py"))
        if asks(path.read_text(encoding="utf-8"))
    ]
    assert len(asking) <= 20, "\n".join(asking)


def test_the_manual_lists_the_refusals():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text()
    section = page.partition("## What cannot be combined")[2].partition("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("|")][2:]
    assert rows == [f"| {r.subject} | {'; '.join(r.refused)} | {r.reason} |" for r in REFUSALS]
