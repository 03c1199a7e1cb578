"""A decision rule: called on a state, printed for a person, or exported for a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from textwrap import wrap
from typing import Any

from aoilp._runtime.report import Report, Reported, attributes
from aoilp._runtime.text import counted
from aoilp.io import PathLike, ending, writing_text
from aoilp.mdp import MDP, display_name
from aoilp.rules._source import (
    INDENT,
    FlagNames,
    Language,
    Program,
    c_header,
    printable,
    python_module,
)
from aoilp.rules._tree import Fallback, Split, Tree, actions_of, leaf_for, leaves_of, nodes_of

_NARROWEST_TERMINAL = 60


class Rule(Reported):
    """A small decision tree over the features of a state. `simplify` makes one.

    ``rule(state)`` is an action or ``{action: probability}``, so `Policy.from_rule` takes it.

    Attributes:
        leaves: The number of leaves.
        features: The names of the features that it reads, in the order in which exports take them.
        objective: Its exact objective. This, ``loss`` and ``rates`` are None if the rule was only
            simulated.
        loss: How much worse the objective is than the optimum, as a share of the optimum. If the
            optimum is 0, it is the absolute difference.
        rates: Its exact rate of every metric.
        cap_warning: Why a cap on some field may change its objective or the optimum, or None.
        proven_best: Whether it is proven that no tree of the size asked for does better. The proof
            covers the trees that do not randomise and that test one feature in each condition.
        complete: False if the time limit stopped the search.
    """

    _prose_width = _NARROWEST_TERMINAL

    def __init__(
        self,
        tree: Tree,
        actions: Sequence[Any],
        features_of: Callable[[Any], Mapping[str, Any]],
        is_integer: Mapping[str, bool],
        *,
        fallbacks: Sequence[Fallback] = (),
        objective: float | None = None,
        loss: float | None = None,
        rates: Mapping[str, float] | None = None,
        summary: str = "",
        cap_warning: str | None = None,
        derived_mdp: MDP | None = None,
        complete: bool = True,
        proven_leaves: int = 0,
        is_optimal: bool = False,
        flags: FlagNames | None = None,
    ) -> None:
        """The constructor is private.

        Args:
            is_integer: For every feature, whether it is an integer.
            summary: The objective and the loss, as text for the rule's first line.
        """
        conditions = [node.condition for _, node in nodes_of(tree) if isinstance(node, Split)]
        conditions += [c for fallback in fallbacks for case in fallback.cases for c, _ in case]
        read = {name for condition in conditions for name in condition.quantity.features}
        taken = actions_of(tree) | {fallback.replacement for fallback in fallbacks}

        self.leaves = len(leaves_of(tree))
        self.features = tuple(name for name in is_integer if name in read)
        self.objective, self.loss, self.rates = objective, loss, rates
        self.cap_warning, self._derived_mdp = cap_warning, derived_mdp
        self._features_of, self._proven_leaves = features_of, proven_leaves
        self.complete, self.proven_best = complete, bool(proven_leaves) or is_optimal
        self._program = Program(
            tree,
            tuple(fallbacks),
            {name: is_integer[name] for name in self.features},
            {number: actions[number] for number in sorted(taken)},
            ", ".join(filter(None, [counted(self.leaves, "leaf", "leaves"), summary])),
            flags or {},
        )

    def __call__(self, state: Any) -> Any:
        program, features = self._program, self.inputs(state)
        probabilities: dict[Any, float] = {}
        for number, probability in leaf_for(program.tree, features).distribution:
            for fallback in program.fallbacks:
                if number == fallback.action and fallback.applies(features):
                    number = fallback.replacement
            action = program.actions[number]
            probabilities[action] = probabilities.get(action, 0.0) + probability
        return probabilities if len(probabilities) > 1 else next(iter(probabilities))

    def inputs(self, state: Any) -> dict[str, float]:
        """Return the features of ``state`` that the rule reads: the arguments of an export."""
        features = self._features_of(state)
        kinds = self._program.is_integer.items()
        return {name: (int if is_integer else float)(features[name]) for name, is_integer in kinds}

    def export(self, path: PathLike) -> None:
        """Write the rule as a C99 header (``.h``) or as a Python function (``.py``)."""
        is_c = ending(path, (".h", ".py")) == ".h"
        text = c_header(self._program, Path(path).stem) if is_c else python_module(self._program)
        with writing_text(path) as file:
            file.write(text)

    def _restate(
        self,
        objective: float,
        loss: float,
        rates: Mapping[str, float],
        summary: str,
        cap_warning: str | None,
    ) -> None:
        self.objective, self.loss, self.rates = objective, loss, rates
        self.cap_warning, self.proven_best, self._proven_leaves = cap_warning, False, 0
        size = counted(self.leaves, "leaf", "leaves")
        self._program = replace(self._program, summary=f"{size}, {summary}")

    def _report(self) -> Report:
        lines = _listing(self)
        data = attributes(self, "objective", "loss", "rates", "leaves", "features")
        return Report(
            f"Rule: {printable(self._program.summary)}",
            listing=lines,
            notes=[_search_note(self)],
            cap_warning=self.cap_warning,
            data=data | attributes(self, "proven_best", "complete") | {"rule": lines},
        )


def _search_note(rule: Rule) -> str | None:
    """Say that the search was stopped, or what it proved."""
    if not rule.complete:
        return "The time limit stopped the search. This is the best rule so far."
    if rule._proven_leaves and rule.loss:
        size = counted(rule._proven_leaves, "leaf", "leaves")
        return (
            f"Proven best among the trees of up to {size} that do not randomise and that test one "
            "feature at a time."
        )
    return None


def _listing(rule: Rule) -> list[str]:
    """Return the lines of a rule as a person reads it."""
    program = rule._program
    actions = {n: printable(display_name(action)) for n, action in program.actions.items()}
    text = Language({name: printable(name) for name in rule.features}, actions, program.flags)
    lines = list(text.tree(program.tree))
    if program.fallbacks:
        lines.append("Where an action is not allowed:")
    for fallback in program.fallbacks:
        change = f"{actions[fallback.action]} becomes {actions[fallback.replacement]}"
        lines += wrap(
            f"{change} if {text.cases(fallback)}",
            _NARROWEST_TERMINAL,
            initial_indent=INDENT,
            subsequent_indent=2 * INDENT,
            break_long_words=False,
        )
    return lines
