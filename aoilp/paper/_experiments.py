"""The experiments of the paper: running them, drawing them and writing them to a folder."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoilp.io import write_table
from aoilp.shared_queue import SharedQueue
from aoilp.simulation import Simulation, simulate
from aoilp.studies import Sweep, sweep

ARRIVALS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
SUCCESSES = (0.8, 0.6, 0.4, 0.2)
SAMPLERS = ("optimal", "zero_wait", "max_sampling")
_TRACE_SLOTS = 45


@dataclass(frozen=True)
class Experiments:
    never_sample: Simulation
    grid: Sweep
    costly: Sweep
    longer_queue: Sweep
    higher_cap: Sweep

    @classmethod
    def run(cls, options: Mapping[str, Any]) -> "Experiments":
        def over(model: SharedQueue, **vary: Any) -> Sweep:
            # Starting processes would take longer than all these solves.
            return sweep(model, vary, workers=1, **options)

        cheap, costly = SharedQueue(expensive_cost=20).build(), SharedQueue(expensive_cost=1000)
        return cls(
            never_sample=simulate(cheap, cheap.baselines["never_sample"], _TRACE_SLOTS),
            grid=over(SharedQueue(), p_arrival=ARRIVALS, p_success=SUCCESSES),
            costly=over(costly, p_arrival=ARRIVALS),
            longer_queue=over(costly, queue_size=(4, 8)),
            higher_cap=over(costly, max_age=(10, 20)),
        )

    @property
    def tables(self) -> dict[str, Sweep]:
        return {
            "grid": self.grid,
            "high_expensive_cost": self.costly,
            "queue_size": self.longer_queue,
            "max_age": self.higher_cap,
        }

    def write_data(self, folder: Path) -> None:
        for name, result in self.tables.items():
            write_table(folder / f"{name}.csv", result.rows)
        trace = self.never_sample.trace
        slots = enumerate(zip(trace["age"].tolist(), trace["cost"].tolist(), strict=True), 1)
        rows = [{"slot": slot, "age": age, "cost": cost} for slot, (age, cost) in slots]
        write_table(folder / "never_sample.csv", rows)

    def write_figures(self, folder: Path, ending: str) -> None:
        from aoilp import plots
        from aoilp.plots import panels, save

        over_time = panels(2, size=(6, 2.4), sharex=True)
        for ax, metric in zip(over_time, ("age", "cost"), strict=True):
            plots.trace(self.never_sample, ax, metric=metric)
        over_time[0].set(title="never_sample, expensive_cost = 20", ylabel="Age")
        expensive = plots.sweep_panels(self.grid, "long_run_expensive")
        for ax in expensive[::2]:
            ax.set_ylabel(r"Use of the expensive channel, $\pi_e$")
        costly = plots.sweep_panels(self.costly)[0]
        costly.set_title("p_success = 0.8, expensive_cost = 1000")
        figures = {
            "never_sample": over_time[0],
            "grid_cost": plots.sweep_panels(self.grid)[0],
            "grid_expensive": expensive[0],
            "high_expensive_cost": costly,
            "queue_size": _bars(self.longer_queue),
            "max_age": _bars(self.higher_cap),
        }
        for name, ax in figures.items():
            save(ax, folder / f"{name}{ending}")


def cell(result: Sweep, policy: str, column: str = "objective", **where: float) -> float:
    wanted = {"policy": policy, **where}.items()
    (row,) = (row for row in result.rows if all(row[name] == value for name, value in wanted))
    return float(row[column])


def _bars(result: Sweep) -> Any:
    from aoilp.plots import axes_or_new, panels

    ax = axes_or_new(panels(1)[0])
    ((axis, (before, after)),) = result.axes.items()
    for shift, value, colour in ((-0.2, before, "0.8"), (0.2, after, "#0072B2")):
        heights = [cell(result, policy, **{axis: value}) for policy in SAMPLERS]
        places = [number + shift for number in range(len(SAMPLERS))]
        bars = ax.bar(
            places, heights, 0.4, label=f"{axis} = {value}", edgecolor="black", color=colour
        )
        ax.bar_label(bars, fmt="%.0f")
    ax.set_xticks(range(len(SAMPLERS)), SAMPLERS)
    ax.set(xlabel="Policy", ylabel="Discounted cost")
    ax.set_title("p_arrival = 0.4, p_success = 0.8, expensive_cost = 1000")
    ax.margins(y=0.1)
    ax.legend(loc="upper left")
    return ax
