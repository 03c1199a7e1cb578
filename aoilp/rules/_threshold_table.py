"""The result of `thresholds`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from aoilp._runtime.report import Report, Reported, Table, attributes
from aoilp._runtime.text import counted
from aoilp.mdp import Policy, display_name, label
from aoilp.rules._source import printable

_MOST_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Thresholds(Reported):
    """Whether an optimal policy takes ``action`` once ``feature`` reaches a threshold.

    Attributes:
        rising: True if the action is taken at and above the threshold, false if at and below it.
        everywhere: Whether the thresholds are optimal in every state, or only in those visited.
        by: The features on which the threshold depends.
        table: The threshold for each tuple of values of ``by``; infinite if it is never reached.
        always: The keys of ``table`` at which the action is taken in every state.
        chances: For each threshold at which the policy randomises, the action's probability there.
        up_to: For a row that never takes the action, or always takes it, the value of the
            feature up to which that is known, if a cap hides the rest.
        unsettled: The keys that are left out, because their thresholds change with the caps.
        cap_warning: Why a cap may change the table, or None.
        policy: The optimal policy with these thresholds, or None.
        counterexample: If there is no such policy, two visited states that agree in ``by``. The
            action is taken in the first but not in the second, although any threshold that takes
            it in the first would take it in the second too.
    """

    feature: str
    action: Any
    rising: bool
    by: tuple[str, ...]
    everywhere: bool = False
    table: Mapping[tuple[float, ...], float] = field(default_factory=dict)
    chances: Mapping[tuple[float, ...], float] = field(default_factory=dict)
    always: frozenset[tuple[float, ...]] = frozenset()
    up_to: Mapping[tuple[float, ...], float] = field(default_factory=dict)
    unsettled: frozenset[tuple[float, ...]] = frozenset()
    policy: Policy | None = None
    counterexample: tuple[Any, Any] | None = None
    cap_warning: str | None = None

    _prose_width = 60

    @property
    def holds(self) -> bool:
        """Whether there is such a policy. The result itself is true or false accordingly."""
        return self.policy is not None

    def __bool__(self) -> bool:
        return self.holds

    def _report(self) -> Report:
        report = Report(f"Thresholds in {self.feature}", data={"thresholds": self._data()})
        if self.holds:
            (header, *rows), keys = _rows(self), len(self.by)
            report.tables["thresholds"] = Table(header, rows, (keys,), keys, _verdict(self))
        else:
            report.notes = [_verdict(self)]
        report.notes += _notes_on_caps(self)
        report.cap_warning = self.cap_warning
        return report

    def _data(self) -> dict[str, Any]:
        def where(key: tuple[float, ...]) -> dict[str, float]:
            return dict(zip(self.by, key, strict=True))

        return attributes(self, "feature", "holds", "rising", "everywhere") | {
            "action": label(self.action),
            "table": (
                {"where": where(key), "threshold": value, "chance": self.chances.get(key, 1.0)}
                | ({"up_to": self.up_to[key]} if key in self.up_to else {})
                for key, value in self.table.items()
            ),
            "always": (where(key) for key in sorted(self.always)),
            "unsettled": (where(key) for key in sorted(self.unsettled)),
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
    limit = ", as far as the caps show" if found.up_to or found.unsettled else ""
    return f"A threshold policy in {feature} is optimal in {scope}{limit}."


def _notes_on_caps(found: Thresholds) -> Iterator[str]:
    if found.up_to:
        yield f"A cap hides the values of {printable(found.feature)} beyond 'up to'."
    if found.unsettled:
        first = zip(map(printable, found.by), min(found.unsettled), strict=True)
        where = ", ".join(f"{name} {value:.12g}" for name, value in first)
        count = counted(len(found.unsettled), "threshold")
        yield f"Left out because they change with the caps: {count}" + (
            f", the first at {where}." if where else "."
        )


def _rows(found: Thresholds) -> list[list[str]]:
    """Return the header and the rows as text, with a run of equal thresholds in one row."""

    def shared(key: tuple[float, ...]) -> tuple[tuple[float, ...], str]:
        threshold = found.table[key]
        if key in found.up_to:
            kind = "always" if key in found.always else "none"
            return key[:-1], f"{kind} up to {found.up_to[key]:.12g}"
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
