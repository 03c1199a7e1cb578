"""The command for queues too large to list."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from aoilp._runtime.text import criterion_text
from aoilp._runtime.tolerances import DEFAULT_PRECISION
from aoilp.cli import _report as report
from aoilp.cli._flags import LIMITS, PROBLEM, command, share
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import ending

if TYPE_CHECKING:
    from aoilp.approximation import Approximation
    from aoilp.simulation import Estimate


@command(*PROBLEM, *LIMITS)
@click.option(
    "--precision",
    default=DEFAULT_PRECISION,
    type=share,
    metavar="X",
    show_default=True,
    help="Simulate until the interval is within this share of the estimate.",
)
@click.option("--seed", default=0, metavar="N", show_default=True, help="Seeds the simulation.")
@click.option("--out", metavar="FILE", help="Write the rule as a C header (.h) or Python (.py).")
def approximate(
    request: Request, output: Output, precision: float, seed: int, out: str | None
) -> None:
    """Find a near-optimal rule for a queue too large to list.

    It comes with a proven lower bound on the optimal cost. Only the shared queue and its cost are
    covered, with no budget or floor.
    """
    from aoilp import approximation
    from aoilp.rules import ENDINGS

    if out:
        ending(out, ENDINGS)
    model = request.family.make(request.scenario.model)
    options = {key: value for key, value in request.given.items() if key not in LIMITS}
    near = approximation.approximate(model, precision=precision, seed=seed, **options)

    _headline(output, near)
    output.say()
    output.say(approximation.LEGEND)
    header, *rows = approximation.table_of(near.rule)
    output.table(header, rows)
    _beside_baselines(output, near)
    if advice := approximation.advice(near, "'aoilp solve'"):
        output.say()
        output.say(advice)
    output.data |= _data(near) | {"seed": seed}
    output.write(out, near.rule.export)


def _headline(output: Output, near: Approximation) -> None:
    parameters = {name: value for name, value in asdict(near.model).items() if value is not None}
    shown = ", ".join(
        f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in parameters.items()
    )
    cost = near.estimate
    gap = report.percent(near.gap)
    if cost.mean < near.bound:
        gap = "none seen, as the estimate fell below the bound by chance"
    if near.bound:
        gap += f"; to the top of the interval, {report.percent(max(cost.high / near.bound - 1, 0))}"
    output.facts(
        {
            "Model": f"SharedQueue({shown})",
            "Goal": f"the least cost, {criterion_text(near.discount)}",
            "Bound": f"{report.rounded_down(near.bound)}, proven: no policy costs less",
            "Rule": f"{cost.mean:.6g}, simulated for {near.slots:,} slots "
            f"(95% interval: {cost.low:.6g} to {cost.high:.6g})",
            "Gap": gap,
        }
    )


def _beside_baselines(output: Output, near: Approximation) -> None:
    costs = [near.estimate, *near.baselines.values()]
    rates = [near.rates, *near.baseline_rates.values()]
    rows = [["Objective", *(f"{cost.mean:.5g}" for cost in costs)], ["Rates per slot:"]]
    rows += [[f"  {name}", *(f"{each[name].mean:.4g}" for each in rates)] for name in near.rates]
    output.table(["Simulated", "rule", *near.baselines], rows)


def _data(near: Approximation) -> dict[str, object]:
    def plain(estimates: Mapping[str, Estimate]) -> dict[str, object]:
        return {name: asdict(estimate) for name, estimate in estimates.items()}

    return {
        "model": "SharedQueue",
        "parameters": asdict(near.model),
        "discount": near.discount,
        "bound": near.bound,
        "estimate": asdict(near.estimate),
        "gap": near.gap,
        "thresholds": [
            {"packets": packets, "threshold": age, "last_attempt": near.rule.last_attempt[packets]}
            for packets, age in near.rule.thresholds.items()
        ],
        "rates": plain(near.rates),
        "baselines": plain(near.baselines),
        "baseline_rates": {name: plain(rates) for name, rates in near.baseline_rates.items()},
        "slots": near.slots,
    }


COMMANDS: tuple[click.Command, ...] = (approximate,)
