"""The result of `thresholds`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from textwrap import wrap
from typing import Any

from aoilp._runtime.display import html_table
from aoilp.mdp import Policy, label
from aoilp.rules._identifiers import printable

_MOST_ROWS = 20
_NARROWEST_TERMINAL = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Thresholds:
    """Whether an optimal policy takes ``action`` from some value of ``feature`` on.

    Attributes:
        holds: Whether it does. The result itself is true or false accordingly.
        rising: True for "from the threshold on", and false for "up to the threshold".
        everywhere: Whether the thresholds are optimal in every state, or only in those visited.
        by: The features on which the threshold depends.
        table: The threshold for each tuple of values of ``by``; infinite if it is never reached.
        chances: For the thresholds at which the policy randomises, the chance of the action there.
        policy: The optimal policy with these thresholds, or None.
        counterexample: If there is none, two visited states that agree in ``by``. The action is
            taken in the first, and not in the second, which is at least as far along.
    """

    feature: str
    action: Any
    holds: bool
    rising: bool
    everywhere: bool
    by: tuple[str, ...]
    table: Mapping[tuple[float, ...], float]
    chances: Mapping[tuple[float, ...], float]
    policy: Policy | None
    counterexample: tuple[Any, Any] | None

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        lines = wrap(verdict_of(self), _NARROWEST_TERMINAL)
        if self.holds:
            rows = [[printable(cell) for cell in row] for row in rows_of_table(self, _MOST_ROWS)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for *values, threshold in rows:
                cells = (value.rjust(width) for value, width in zip(values, widths, strict=False))
                lines.append("  " + "  ".join([*cells, threshold]))
        return "\n".join(lines + self._rest())

    def _repr_html_(self) -> str:
        header, *rows = rows_of_table(self, _MOST_ROWS)
        title = " ".join([verdict_of(self), *self._rest()])
        return html_table(title, rows, header if rows else ())

    def _rest(self) -> list[str]:
        more = len(self.table) - _MOST_ROWS
        return [f"The attribute 'table' has {more:,} more."] if more > 0 else []


def verdict_of(found: Thresholds) -> str:
    feature, action = printable(found.feature), printable(label(found.action))
    if found.counterexample:
        first, second = (printable(label(state)) for state in found.counterexample)
        return f"Not a threshold in {feature}: {action} is optimal at {first}, but not at {second}."
    scope = "every state" if found.everywhere else "the states that it visits"
    return f"A threshold policy in {feature} is optimal in {scope}."


def rows_of_table(found: Thresholds, most: int | None = None) -> list[list[str]]:
    """Return the header and the rows of the table, as text."""
    relation = ">=" if found.rising else "<="
    rows = [[*found.by, f"{label(found.action)} if {found.feature} {relation}"]]
    for key, threshold in islice(found.table.items(), most):
        text = "never" if math.isinf(threshold) else f"{threshold:.12g}"
        if key in found.chances:
            text += f" (at {text}, with probability {found.chances[key]:.6g})"
        rows.append([*(f"{value:.12g}" for value in key), text])
    return rows
