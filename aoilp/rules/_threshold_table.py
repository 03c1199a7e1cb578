"""The result of `thresholds`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from aoilp._runtime.report import Report, Reported, Table, attributes
from aoilp.mdp import Policy, display_name, label
from aoilp.rules._identifiers import printable

_MOST_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Thresholds(Reported):
    """Whether an optimal policy takes ``action`` once ``feature`` reaches a threshold.

    Attributes:
        holds: Whether it does. The result itself is true or false accordingly.
        rising: True if the action is taken at and above the threshold, false if at and below it.
        everywhere: Whether the thresholds are optimal in every state, or only in those visited.
        by: The features on which the threshold depends.
        table: The threshold for each tuple of values of ``by``; infinite if it is never reached.
        always: The keys of ``table`` at which the action is taken in every state.
        chances: For each threshold at which the policy randomises, the action's probability there.
        policy: The optimal policy with these thresholds, or None.
        counterexample: If there is no such policy, two visited states that agree in ``by``. The
            action is taken in the first but not in the second, although any threshold that takes
            it in the first would take it in the second too.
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
    always: frozenset[tuple[float, ...]] = frozenset()
    _prose_width = 60

    def __bool__(self) -> bool:
        return self.holds

    def _report(self) -> Report:
        report = Report(f"Thresholds in {self.feature}", data={"thresholds": self._data()})
        if self.holds:
            (header, *rows), keys = _rows(self), len(self.by)
            report.tables["thresholds"] = Table(header, rows, (keys,), keys, _verdict(self))
        else:
            report.notes = [_verdict(self)]
        return report

    def _data(self) -> dict[str, Any]:
        def where(key: tuple[float, ...]) -> dict[str, float]:
            return dict(zip(self.by, key, strict=True))

        return attributes(self, "feature", "holds", "rising", "everywhere") | {
            "action": label(self.action),
            "table": (
                {"where": where(key), "threshold": value, "chance": self.chances.get(key, 1.0)}
                for key, value in self.table.items()
            ),
            "always": (where(key) for key in sorted(self.always)),
            "counterexample": self.counterexample and list(map(label, self.counterexample)),
        }


def _verdict(found: Thresholds) -> str:
    feature, action = printable(found.feature), printable(display_name(found.action))
    if found.counterexample:
        first, second = (printable(label(state)) for state in found.counterexample)
        direction, relation = ("rising", ">=") if found.rising else ("falling", "<=")
        return (
            f"Not a threshold in {feature}, in either direction. The policy is closer to a "
            f"{direction} threshold ({action} if {feature} {relation} some value): it takes "
            f"{action} at {first}, but not at {second}."
        )
    scope = "every state" if found.everywhere else "the states that it visits"
    return f"A threshold policy in {feature} is optimal in {scope}."


def _rows(found: Thresholds) -> list[list[str]]:
    """Return the header and the rows as text, with a run of equal thresholds in one row."""

    def shared(key: tuple[float, ...]) -> tuple[tuple[float, ...], str]:
        threshold = found.table[key]
        if key in found.always:
            return key[:-1], "always"
        text = "never" if math.isinf(threshold) else f"{threshold:.12g}"
        if key in found.chances:
            text += f" (at {text}, with probability {found.chances[key]:.6g})"
        return key[:-1], text

    relation = ">=" if found.rising else "<="
    header = [*found.by, f"{display_name(found.action)} if {found.feature} {relation}"]
    rows = [list(map(printable, header))]
    for (_, text), run in groupby(found.table, shared):
        if len(rows) > _MOST_ROWS:
            return [*rows, ["..."] * len(header)]
        first, *others = run
        values = [f"{value:.12g}" for value in first]
        if others:
            values[-1] += f" to {others[-1][-1]:.12g}"
        rows.append([*values, text])
    return rows
