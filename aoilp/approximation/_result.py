"""What `approximate` returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from aoilp._runtime import memory, numbers
from aoilp._runtime.report import Report, Reported, Table, as_dicts, attributes
from aoilp._runtime.text import criterion_text
from aoilp.approximation._thresholds import ThresholdRule
from aoilp.shared_queue import SharedQueue
from aoilp.simulation import CONFIDENCE, Estimate

_WIDE_GAP = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Approximation(Reported):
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
    _prose_width = 80

    def _report(self) -> Report:
        cost, rule = self.estimate, self.rule._report()
        facts = {
            "Goal": f"the least cost, {criterion_text(self.discount)}",
            "Bound": f"{numbers.rounded_down(self.bound)}, proven: no policy costs less",
            "Rule": f"{cost.mean:.6g}, simulated for {self.slots:,} slots "
            f"({CONFIDENCE:.0%} interval: {cost.low:.6g} to {cost.high:.6g})",
            "Gap": self._gap_text(),
        }
        data = attributes(self, "discount", "bound", "gap", "slots") | {
            "estimate": asdict(cost),
            "rates": as_dicts(self.rates),
            "baselines": as_dicts(self.baselines),
            "baseline_rates": {name: as_dicts(each) for name, each in self.baseline_rates.items()},
        }
        return Report(
            "Approximation",
            facts,
            tables=rule.tables | {"baselines": self._comparison()},
            notes=[advice(self)],
            data=data | rule.data,
        )

    def _gap_text(self) -> str:
        text = numbers.percent(self.gap)
        if self.estimate.mean < self.bound:
            text = "none measured, as sampling noise put the estimate below the bound"
        if self.bound:
            widest = numbers.percent(max(self.estimate.high / self.bound - 1, 0))
            text += f"; {widest} at the upper end of the interval"
        return text

    def _comparison(self) -> Table:
        costs = [f"{cost.mean:.5g}" for cost in (self.estimate, *self.baselines.values())]
        rates = [self.rates, *self.baseline_rates.values()]
        rows = [["Objective", *costs], ["Rates per slot:"]]
        rows += [[f"  {name}", *(f"{r[name].mean:.4g}" for r in rates)] for name in self.rates]
        named = ", ".join(map("{} {}".format, self.baselines, costs[1:]))
        brief = {"Baselines": f"{named} (simulated)"}
        return Table(["Simulated", "rule", *self.baselines], rows, brief=brief)


def advice(near: Approximation, solve: str = "aoilp.solve") -> str:
    """Return a note on what a wide gap means, or "" if the gap is narrow."""
    if near.gap <= _WIDE_GAP:
        return ""
    text = "The gap is wide: the optimum may lie anywhere between the bound and the rule's cost."
    if (near.model.bytes_needed() or 0) <= memory.available():
        text += f" This queue fits in memory, so {solve} gives the exact optimum."
    return text
