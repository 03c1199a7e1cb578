"""What `approximate` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from textwrap import wrap

from aoilp._runtime import memory
from aoilp._runtime.display import html_table
from aoilp._runtime.text import criterion_text
from aoilp.approximation._estimate import CONFIDENCE
from aoilp.approximation._thresholds import ThresholdRule
from aoilp.shared_queue import SharedQueue
from aoilp.simulation import Estimate

_WIDE_GAP = 0.01
_WIDTH = 76


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """A rule for a shared queue, and how far from the optimum it can be.

    Attributes:
        bound: Proven: no policy costs less.
        estimate: Simulated: the rule's cost, with its 95% interval.
        gap: How far the estimate lies above the bound, as a share of the bound.
        rule: A table of thresholds. `Policy.from_rule` takes it, and it exports as other rules do.
        rates: Simulated: the rule's rate of each metric, under the criterion.
        baselines: Simulated: each baseline's cost.
        baseline_rates: Simulated: each baseline's rates.
        discount: None under the average criterion.
        slots: The length of the rule's simulation.
    """

    bound: float
    estimate: Estimate
    gap: float
    rule: ThresholdRule
    rates: Mapping[str, Estimate]
    baselines: Mapping[str, Estimate]
    baseline_rates: Mapping[str, Mapping[str, Estimate]]
    model: SharedQueue
    discount: float | None
    slots: int

    def __repr__(self) -> str:
        lines = [self._title, *(f"  {name}: {text}" for name, text in self._facts())]
        return "\n".join([*lines, repr(self.rule), *wrap(advice(self), _WIDTH)])

    def _repr_html_(self) -> str:
        note = f"<p>{text}</p>" if (text := advice(self)) else ""
        return html_table(self._title, self._facts()) + self.rule._repr_html_() + note

    @property
    def _title(self) -> str:
        return f"Approximation of the least cost, {criterion_text(self.discount)}"

    def _facts(self) -> list[tuple[str, str]]:
        mean, low, high = self.estimate.mean, self.estimate.low, self.estimate.high
        return [
            ("bound", f"{float(Context(6, ROUND_FLOOR).create_decimal(self.bound)):.6g}, proven"),
            ("estimate", f"{mean:.6g}, simulated ({CONFIDENCE:.0%}: {low:.6g} to {high:.6g})"),
            ("gap", f"{self.gap:.2%}"),
            *((name, f"{cost.mean:.4g}, simulated") for name, cost in self.baselines.items()),
        ]


def advice(near: Approximation, solve: str = "aoilp.solve") -> str:
    """Return a note on what a wide gap means, or "" if the gap is narrow."""
    if near.gap <= _WIDE_GAP:
        return ""
    text = "The gap is wide: the optimum may lie anywhere between the bound and the rule's cost."
    if (near.model.bytes_needed() or 0) <= memory.available():
        text += f" This queue fits in memory, so {solve} gives the exact optimum."
    return text
