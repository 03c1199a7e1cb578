"""The experiments of the shared queue's paper (Stamatakis, Pappas and Traganitis, 2018)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aoilp.shared_queue import SharedQueue
from aoilp.simulation import Simulation, simulate
from aoilp.studies import Sweep, sweep

ARRIVALS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
SUCCESSES = (0.8, 0.6, 0.4, 0.2)
SAMPLERS = ("optimal", "zero_wait", "max_sampling")
TABLES = ("grid", "high_expensive_cost", "queue_size", "max_age")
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
        sweeps = (self.grid, self.costly, self.longer_queue, self.higher_cap)
        return dict(zip(TABLES, sweeps, strict=True))


def cell(result: Sweep, policy: str, **where: float) -> float:
    wanted = {"policy": policy, **where}.items()
    (row,) = (row for row in result.rows if all(row[name] == value for name, value in wanted))
    return float(row["objective"])
